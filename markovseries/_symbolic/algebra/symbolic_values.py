"""Put values that are formulas into expressions, into one another, and into a model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TypeVar

import numpy as np
import sympy

from markovseries._base.errors import InputError
from markovseries._base.types import Expression, ParameterValue
from markovseries._compile.values import number
from markovseries._model.combinations import Combination
from markovseries._model.model import Model
from markovseries._model.rules import Flux, Mean, Rule
from markovseries._model.variables import as_rational, by_name, names_in

Value = TypeVar("Value", bound=ParameterValue)


def substituted(expr: Expression, values: Mapping[str, Expression]) -> Expression:
    """`expr` with `values` put in, in rationals, and with a fresh index for each Sum and Product."""

    def renamed(loop: Expression) -> Expression:
        result = loop.function
        for index, low, high in loop.limits:
            fresh = sympy.Dummy(index.name)
            result = loop.func(result.xreplace({index: fresh}), (fresh, low, high))
        return result

    expr = expr.xreplace({each: as_rational(each) for each in expr.atoms(sympy.Float)})
    expr = by_name(expr).replace(lambda part: isinstance(part, sympy.Sum | sympy.Product), renamed)
    return _put_in(expr, values)


def _put_in(expr: Expression, values: Mapping[str, Expression]) -> Expression:
    lists = {item: values[item.base.name] for item in expr.atoms(sympy.Indexed) if item.base.name in values}
    symbols = (symbol for symbol in expr.atoms(sympy.Symbol) if not isinstance(symbol, sympy.Dummy))
    return expr.xreplace({symbol: values[symbol.name] for symbol in symbols if symbol.name in values} | lists)


def as_formula(name: str, value: ParameterValue) -> Expression:
    if isinstance(value, sympy.Expr):
        return value
    if isinstance(value, list | tuple | np.ndarray):
        raise InputError(f"'{name}' is a list, which fits one size only. Give one value, or none.")
    return sympy.Rational(number(value, f"Parameter '{name}'", exact=True))


def in_one_another(values: Mapping[str, ParameterValue]) -> dict[str, ParameterValue]:
    """`values` with each put into the formulas of the others. A formula's own name stays a symbol."""

    def resolved(value: ParameterValue, chain: tuple[str, ...]) -> ParameterValue:
        if isinstance(value, list | tuple):
            return [resolved(entry, chain) for entry in value]
        if not isinstance(value, sympy.Expr):
            return value
        others = names_in(value) & values.keys() - {chain[-1]}
        for name in others & set(chain):
            raise InputError(f"The values of '{name}' and '{chain[-1]}' depend on each other. Drop one.")
        inner = {name: as_formula(name, resolved(values[name], (*chain, name))) for name in others}
        return _put_in(value, inner)

    return {name: resolved(value, (name,)) for name, value in values.items()}


def with_small_in_rules(model: Model, values: Mapping[str, Value]) -> tuple[Model, dict[str, Value]]:
    """The model with each value that holds the small parameter put in, and the values still needed."""

    def holds_small(value: object) -> bool:
        if isinstance(value, list | tuple):
            return any(map(holds_small, value))
        return isinstance(value, sympy.Expr) and model.small in names_in(value)

    moved = {
        name: as_formula(name, value)
        for name, value in values.items()
        if name != model.small and holds_small(value)
    }
    if not moved:
        return model, dict(values)
    rules = [
        Rule(rule.name, rule.change, _put_in(rule.rate, moved), _put_in(rule.when, moved), over=rule.over)
        for rule in model.rules
    ]

    def with_values(each: Mean | Flux) -> Mean | Flux:
        return replace(each, quantity=_put_in(each.quantity, moved)) if isinstance(each, Mean) else each

    observables = {
        name: each.mapped(with_values) if isinstance(each, Combination) else with_values(each)
        for name, each in model.observables.items()
    }
    changed = model.variant(replace=rules, observables=observables)
    return changed, {name: value for name, value in values.items() if name in changed.parameters}
