"""The series of one observable."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from markovseries._base.arguments import checked_order
from markovseries._base.errors import InputError
from markovseries._base.types import Floats, Integers, Scalars
from markovseries._compile.derived_observables import DerivedObservable
from markovseries._compile.values import number
from .resummation import approximants


@dataclass(eq=False)
class ObservableSeries:
    """The series sum(c_n * small ** n) of one observable, as `series[name]` gives it.

    Attributes
    ----------
    coefficients : numpy.ndarray
        Row n holds c_n: floats, fractions or formulas. Further axes are the observable's.
    sites : tuple of numpy.ndarray
        For each further axis, its site numbers.
    rounding : numpy.ndarray
        A bound on the rounding error of each coefficient.

    Examples
    --------
    >>> current = ms.solve(ms.load_model("tasep"), 2, {"L": 5, "beta": 1}, exact=True)["current"]
    >>> print(*current.coefficients, current("1/10"))
    0 1 -1 9/100
    """

    coefficients: Scalars
    sites: tuple[Integers, ...] = field(repr=False)
    rounding: Floats = field(repr=False)
    bounds: tuple[float, float] = field(default=(-math.inf, math.inf), repr=False)
    # A derived observable is estimated from its parts, since the model's diagnostics speak of those.
    recipe: DerivedObservable | None = field(default=None, repr=False)
    parts: Mapping[str, ObservableSeries] = field(default_factory=dict, repr=False)

    def __call__(self, at: Any, order: int | None = None) -> Any:
        """The plain partial sum up to `order`, with the small parameter at a number, an array or a symbol."""
        rows = self.coefficients[: order_within(order, len(self.coefficients) - 1) + 1]
        if isinstance(at, list | tuple | np.ndarray):
            return np.array([self(each, order) for each in at])
        if getattr(at, "free_symbols", None):
            return sum(row * at**n for n, row in enumerate(rows))
        at = number(at, "The small parameter", exact=rows.dtype == object and not isinstance(at, float))
        with np.errstate(over="ignore", invalid="ignore"):
            total = rows[-1]
            for row in rows[-2::-1]:
                total = total * at + row
        return total.item() if isinstance(total, np.generic) else total

    @property
    def radius(self) -> float | None:
        """An estimate of the radius of convergence, or None with fewer than four terms."""
        flat = in_floats(self)
        return approximants.radius(np.where(np.abs(flat) > self.rounding.reshape(flat.shape), flat, 0))


def order_within(order: int | None, highest: int) -> int:
    if order is not None and checked_order(order) > highest:
        raise InputError(f"The series ends at order {highest}. Solve again for order {order}.")
    return highest if order is None else order


def in_floats(series: ObservableSeries) -> Floats:
    """The coefficients as floats, with a row for each order and a column for each entry."""
    try:
        return series.coefficients.astype(float).reshape(len(series.coefficients), -1)
    except TypeError:
        raise InputError("The coefficients are formulas. Give every rate a value with solve.") from None
    except OverflowError:
        raise InputError("The coefficients are too large for floats. Use a lower order.") from None


def first_orders(series: ObservableSeries, order: int) -> ObservableSeries:
    rows = slice(order + 1)
    return replace(series, coefficients=series.coefficients[rows], rounding=series.rounding[rows])
