"""Check the user's values, and fill in defaults."""

import math
import numbers
import sys
from collections.abc import Callable, Mapping
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np
import sympy

from markovseries._base.errors import InputError, unknown
from markovseries._base.types import ParameterValue, Scalar, Scalars, Values
from markovseries._model.chain import Chain
from markovseries._model.model import Model, name_of
from markovseries._model.variables import as_fraction
from .formulas.trees import Node, Scope, names_read
from .preparation import Prepared

_MOST_DIGITS = 100_000


def number(value: object, what: str, exact: bool, symbol: Callable[[Any], Any] | None = None) -> Any:
    """An int if whole, else a Fraction or a float. In exact arithmetic 0.1 is one tenth."""
    if symbol and isinstance(value, sympy.Expr) and not value.is_Number:
        return symbol(value)
    try:
        if isinstance(value, numbers.Rational):
            ratio = Fraction(int(value.numerator), int(value.denominator))
        elif isinstance(value, str | Decimal):
            ratio = _parsed(str(value))
        else:
            ratio = _read(value)
        approximate = 0.0 if exact else float(ratio)
    except OverflowError:
        raise _out_of_range(what, value, exact) from None
    except (TypeError, ValueError, ArithmeticError):
        raise InputError(f"{what} must be a finite number, not {value!r}.") from None
    if not exact and ratio and abs(approximate) < sys.float_info.min:
        raise _out_of_range(what, value, exact)
    return ratio.numerator if ratio.denominator == 1 else ratio if exact else approximate


def _parsed(text: str) -> Fraction:
    if "/" not in text and abs(Decimal(text).adjusted()) > _MOST_DIGITS:
        raise OverflowError  # Expanding such an exponent would take minutes.
    return Fraction(text)


def _read(value: Any) -> Fraction:
    if isinstance(value, complex):
        raise TypeError
    if isinstance(value, sympy.Float) and 0 < abs(float(value)) < math.inf:
        return as_fraction(value)
    if isinstance(value, sympy.Float | np.longdouble) and value != 0 and float(value) in (0, math.inf):
        return _parsed(str(value))
    return Fraction(repr(float(value)))


def _out_of_range(what: str, value: object, exact: bool) -> InputError:
    shown = f", not {value}" if isinstance(value, str) else ""
    if exact:
        return InputError(f"{what} must be a finite number of at most {_MOST_DIGITS:,} digits{shown}.")
    return InputError(
        f"{what} must be a finite number in the range of floats, 1e-307 to 1e308{shown}. "
        "Use exact arithmetic, or another unit of time."
    )


def _per_site(value: object, name: str, exact: bool, symbol: Any) -> Scalar | Scalars:
    if isinstance(value, Mapping | set):
        raise InputError(f"Parameter '{name}' takes one number, or a list in the order of the sites.")
    if isinstance(value, np.ndarray) and value.dtype.kind == "f" and not exact and np.isfinite(value).all():
        return value.astype(float) if value.ndim else float(value)
    given = np.array(value, dtype=object)
    if given.ndim == 0:
        return number(given.item(), f"Parameter '{name}'", exact, symbol)
    if not exact and all(type(entry) is float and math.isfinite(entry) for entry in given.flat):
        return given.astype(float)
    entries = [
        number(entry, f"Entry {k + 1} of '{name}'", exact, symbol) for k, entry in enumerate(given.flat)
    ]
    return np.array(entries, dtype=object if exact else float).reshape(given.shape)


def named(model: Model | Chain, values: Values | None) -> dict[str, ParameterValue]:
    """`values` by name, with every name checked. A Chain shows its parameters only as it is explored."""
    if not isinstance(values, Mapping | None):
        raise InputError(f"`values` must map parameters to numbers, as in {{'beta': 1}}, not {values!r}.")
    given = {name_of(key): value for key, value in (values or {}).items()}
    if isinstance(model, Chain):
        return given
    for name in given.keys() - set(model.parameters):
        parts = (*model.rules, *model.structure.observables.values())
        if any(name in model.structure.indices(part) for part in parts):
            raise InputError(f"'{name}' is a site index. To make it a parameter, list it in `defaults`.")
        raise unknown("parameter", name, model.parameters)
    return given


def resolve(
    model: Model,
    prepared: Prepared,
    values: Values | None,
    *,
    exact: bool,
    expanded: bool,
    symbol: Callable[[str], Any] | None = None,
) -> dict[str, Any]:
    """A value for every parameter in use. With `symbol`, rates that are not given stay symbolic."""
    given = named(model, values)
    found: dict[str, Any] = {}

    def need(name: str, chain: tuple[str, ...]) -> Any:
        if name in found:
            return found[name]
        if name in chain:
            raise InputError(f"The default of '{name}' depends on itself. Give it a value.")
        value = given.get(name, prepared.defaults.get(name))
        sources = names_read(value)
        implied = any(source in given and source not in model.structure.used for source in sources)
        if symbol and name not in given and name not in prepared.structural and not implied:
            found[name] = symbol(name)
            return found[name]
        if value is None:
            raise InputError(
                f"Parameter '{name}' has no value. Give one in `values`, or with --set {name}=..."
            )
        if isinstance(value, Node):
            if expanded and model.small in sources:
                raise InputError(f"The default of '{name}' depends on the small parameter. Give it a value.")
            scope = Scope({source: need(source, (*chain, name)) for source in sources}, exact)
            require()
            with np.errstate(all="ignore"):
                try:
                    value = scope.evaluate(value)
                except ZeroDivisionError:
                    value = math.inf
            if symbol and not isinstance(value, numbers.Real):
                found[name] = value
                return value
        if name in model.structure.per_site:
            found[name] = _per_site(value, name, exact, symbol)
        elif np.ndim(np.array(value, dtype=object)):
            raise InputError(f"Parameter '{name}' takes one number, not a list.")
        else:
            origin = f" (from {', '.join(dict.fromkeys(sources))})" if sources else ""
            as_formula = None if name in prepared.structural else symbol
            found[name] = number(value, f"Parameter '{name}'{origin}", exact, as_formula)
        return found[name]

    def require() -> None:
        for text, test in prepared.requires:
            names = names_read(test)
            known = all(isinstance(found.get(name), numbers.Real) for name in names)
            if known and not Scope(found, exact).evaluate(test):
                shown = ", ".join(f"{name} = {found[name]}" for name in dict.fromkeys(names))
                raise InputError(f"The model requires {text}, but {shown}. Choose a value in that range.")

    used = model.structure.used - ({model.small} if expanded else set())
    for name in sorted(used, key=lambda name: (name not in prepared.structural, name)):
        need(name, ())
    if model.small is not None and (
        model.small in given or (not symbol and prepared.defaults.get(model.small) is not None)
    ):
        need(model.small, ())
    for name in given.keys() - found.keys():
        rivals = [key for key in given if name in names_read(prepared.defaults.get(key))]
        raise InputError(f"'{name}' only sets the default of '{', '.join(rivals)}'. Give one or the other.")
    require()
    if model.small and is_negative(found.get(model.small)):
        raise InputError(
            f"The small parameter '{model.small}' is {found[model.small]}. It must be 0 or more."
        )
    return found


def is_negative(value: object) -> bool:
    """Whether it is a negative number. The sign of a formula is not known."""
    return isinstance(value, int | float | Fraction) and value < 0
