"""The series of a model's observables."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import Any

import numpy as np

from .._compilation.values import checked_order, number
from .._errors import InputError
from . import resummation, tables, trust
from .estimates import ByObservable, Estimate, Value, announced, shaped
from .gauge import Gauge


@dataclass(frozen=True, eq=False)
class Terms:
    """One observable. `coefficients[n]` multiplies the n-th power, and `sites` labels its other axes."""

    coefficients: np.ndarray
    sites: tuple[np.ndarray, ...] = field(repr=False)
    _rounding: np.ndarray = field(repr=False)
    _bounds: tuple[float, float] = field(repr=False)

    def __call__(self, at: Any, order: int | None = None) -> Any:
        """The plain partial sum, with the small parameter at a number, an array or a symbol."""
        rows = self.coefficients[: _within(order, len(self.coefficients) - 1) + 1]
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
        flat = self._floats()
        return resummation.radius(np.where(np.abs(flat) > self._rounding.reshape(flat.shape), flat, 0))

    def _floats(self) -> np.ndarray:
        try:
            return self.coefficients.astype(float).reshape(len(self.coefficients), -1)
        except TypeError:
            raise InputError("The coefficients are formulas. Give every rate a value with solve.") from None
        except OverflowError:
            raise InputError("The coefficients are too large for floats. Use a lower order.") from None

    def _terms(self, at: float, order: int) -> tuple[np.ndarray, np.ndarray]:
        """The terms at `at`, and their rounding errors."""
        flat = self._floats()[: order + 1]
        rounding = np.maximum(self._rounding[: order + 1].reshape(flat.shape), 4e-16 * np.abs(flat))
        with np.errstate(over="ignore", invalid="ignore"):
            powers = at ** np.arange(order + 1.0)[:, None]
            terms = flat * powers
        if not np.isfinite(terms).all():
            raise InputError(f"At {at:g} the terms of the series are too large for floats. Simulate instead.")
        return terms, rounding * powers


def _within(order: int | None, highest: int) -> int:
    if order is not None and checked_order(order) > highest:
        raise InputError(f"The series ends at order {highest}. Solve again for order {order}.")
    return highest if order is None else order


@dataclass(eq=False, repr=False)
class Series(ByObservable[Terms]):
    """Observables by name. `at` is the small parameter's value, if it was given one."""

    _items: dict[str, Terms]
    model: str
    small: str
    order: int
    engine: str
    at: Any
    fallback: str | None  # why a lattice model is not on the sweep engine
    _gauge: Gauge

    def estimate(self, at: Any = None, order: int | None = None) -> Estimate:
        """Resummed values with their errors, from the terms up to `order`. Warns if they are unsafe."""
        return announced(self._estimate(at, order))

    def invert(self, observable: str, value: Any) -> Value:
        """The least value of the small parameter at which `observable` equals `value`, with its error."""
        from .inversion import invert

        return invert(self, observable, number(value, f"The value of '{observable}'", exact=False))

    def _point(self, at: Any) -> Any:
        if at is None and self.at is None:
            raise InputError(f"'{self.small}' has no value. Pass one, or give it in `values`.")
        if (value := number(self.at if at is None else at, f"'{self.small}'", exact=True)) < 0:
            raise InputError(f"The small parameter '{self.small}' is {at}. It must be 0 or more.")
        return value

    def _estimate(self, at: Any = None, order: int | None = None, compare: bool = True) -> Estimate:
        at, order = float(self._point(at)), _within(order, self.order)
        terms = {name: trust.Observable(*item._terms(at, order), item._bounds) for name, item in self.items()}
        found, notes = trust.assess(terms, self._gauge, self.small, at, order, compare)
        items = {
            n: Value(shaped(v, self[n].sites), shaped(e, self[n].sites), self[n].sites)
            for n, (v, e) in found.items()
        }
        return Estimate(items, self.model, self.small, at, "series", notes, self._cut(order))

    def _cut(self, order: int) -> Series:
        if order == self.order:
            return self
        rows = slice(order + 1)
        items = {
            n: Terms(t.coefficients[rows], t.sites, t._rounding[rows], t._bounds) for n, t in self.items()
        }
        gauge = replace(self._gauge, load=self._gauge.load[rows])
        return Series(items, self.model, self.small, order, self.engine, self.at, self.fallback, gauge)

    @property
    def _is_numeric(self) -> bool:
        first = (entry for item in self.values() for entry in item.coefficients.flat[:1])
        return all(isinstance(entry, float | int | Fraction) for entry in first)

    def _columns(self, estimate: Estimate | None) -> tables.Columns:
        columns = {n: {f"c{k}": row for k, row in enumerate(item.coefficients)} for n, item in self.items()}
        if estimate is not None:
            for name, item in estimate.items():
                total = self[name](estimate.at)
                columns[name] |= {"partial_sum": total, "estimate": item.value, "error": item.error}
        return {name: (self[name].sites, each) for name, each in columns.items()}

    def table(self, at: Any = None) -> Any:
        """A pandas table of the coefficients, with the estimates if the small parameter has a value."""
        has_value = at is not None or (self.at is not None and self._is_numeric)
        estimate = announced(self._estimate(at)) if has_value else None
        return tables.frame(self._columns(estimate))

    def __repr__(self) -> str:
        title = f"{self.model}: order {self.order} in {self.small}, {self.engine} engine"
        title += "" if self.at is None else f", at {self.small} = {self.at}"
        estimate = self._estimate() if self.at is not None and self._is_numeric else None
        title += " (not to be trusted)" if estimate and estimate.warnings else ""
        return tables.text(title, self._columns(estimate))
