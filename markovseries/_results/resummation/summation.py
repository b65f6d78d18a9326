"""From a series and a value of the small parameter to numbers: plain sums, and resummed ones with errors."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from markovseries._base.arguments import checked_order
from markovseries._base.errors import InputError
from markovseries._base.types import Floats, Number
from markovseries._compile.values import number
from markovseries._results.arithmetic import combine_values, undefined
from markovseries._results.records import AnySeries, Coefficients, Value, as_value
from . import approximants, error_estimate

UNTRUSTED = 0.1  # the relative error from which a warning is given


class Resummed(NamedTuple):
    values: dict[str, Value]
    warnings: list[str]


def partial_sum(series: Coefficients, at: Any, order: int | None = None) -> Any:
    """At a number, an array or a symbol."""
    rows = series.coefficients[: order_within(order, len(series.coefficients) - 1) + 1]
    if isinstance(at, list | tuple | np.ndarray):
        return np.array([partial_sum(series, each, order) for each in at])
    if getattr(at, "free_symbols", None):
        return sum(row * at**n for n, row in enumerate(rows))
    at = number(at, "The small parameter", exact=rows.dtype == object and not isinstance(at, float))
    with np.errstate(over="ignore", invalid="ignore"):
        total = rows[-1]
        for row in rows[-2::-1]:
            total = total * at + row
    return total.item() if isinstance(total, np.generic) else total


def resum(series: AnySeries, at: float, order: int, compare: bool = True) -> Resummed:
    """`compare` lets a lower order's error stand where it covers this order's value, and takes longer."""
    plain = {name: item for name, item in series.items() if not item.recipe}
    plain |= {name: part for item in series.values() for name, part in item.parts.items()}
    terms = {name: _terms(item, at, order) for name, item in plain.items()}
    assessed = error_estimate.assess(terms, series.diagnostics, at, order, compare)
    found = {name: as_value(*pair, plain[name].sites) for name, pair in assessed.found.items()}
    for name, item in series.items():
        if item.recipe and at == 0:
            found[name] = as_value(in_floats(item)[0], item.rounding[:1].ravel(), item.sites)
        elif item.recipe:
            found[name] = combine_values(item.recipe, found)
    found = {name: found[name] for name in series}
    notes = assessed.unphysical + undefined(found)
    loose = {name: item.relative_error for name, item in found.items() if item.relative_error > UNTRUSTED}
    if at and loose:
        size = f"reaches {worst:.0%}" if (worst := max(loose.values())) < 10 else "exceeds the value"
        notes.append(
            f"Order {order} cannot be trusted at {series.small} = {at:.6g}: "
            f"the error of {', '.join(loose)} {size}. {assessed.remedy}"
        )
    return Resummed(found, notes)


def radius(series: Coefficients) -> float | None:
    flat = in_floats(series)
    return approximants.radius(np.where(np.abs(flat) > series.rounding.reshape(flat.shape), flat, 0))


def in_floats(series: Coefficients) -> Floats:
    """A row for each order, and a column for each entry."""
    try:
        return series.coefficients.astype(float).reshape(len(series.coefficients), -1)
    except TypeError:
        raise InputError("The coefficients are formulas. Give every rate a value with solve.") from None
    except OverflowError:
        raise InputError("The coefficients are too large for floats. Use a lower order.") from None


def small_value(series: AnySeries, at: Number | None) -> float:
    """`at`, or the value that the series was given."""
    if at is None and series.at is None:
        raise InputError(f"'{series.small}' has no value. Pass one, or give it in `values`.")
    if (value := number(series.at if at is None else at, f"'{series.small}'", exact=False)) < 0:
        raise InputError(f"The small parameter '{series.small}' is {at}. It must be 0 or more.")
    return float(value)


def order_within(order: int | None, highest: int) -> int:
    if order is not None and checked_order(order) > highest:
        raise InputError(f"The series ends at order {highest}. Solve again for order {order}.")
    return highest if order is None else order


def _terms(series: Coefficients, at: float, order: int) -> error_estimate.Terms:
    flat = in_floats(series)[: order + 1]
    rounding = np.maximum(series.rounding[: order + 1].reshape(flat.shape), 4e-16 * np.abs(flat))
    with np.errstate(over="ignore", invalid="ignore"):
        powers = at ** np.arange(order + 1.0)[:, None]
        terms = flat * powers
    if not np.isfinite(terms).all():
        raise InputError(f"At {at:g} the terms of the series are too large for floats. Simulate instead.")
    return error_estimate.Terms(terms, rounding * powers, series.bounds)
