"""From a series and a value of the small parameter to numbers: plain sums, and resummed ones with errors."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._arguments import checked_order
from .._compilation.values import number
from .._errors import InputError
from .._types import Floats, Number
from . import error_estimate, resummation
from .records import AnySeries, Coefficients, Value, as_value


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
    terms = {name: _terms(item, at, order) for name, item in series.items()}
    found, warnings = error_estimate.assess(terms, series.diagnostics, series.small, at, order, compare)
    return Resummed({name: as_value(*pair, series[name].sites) for name, pair in found.items()}, warnings)


def radius(series: Coefficients) -> float | None:
    flat = in_floats(series)
    return resummation.radius(np.where(np.abs(flat) > series.rounding.reshape(flat.shape), flat, 0))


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
