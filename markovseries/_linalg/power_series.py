"""Arithmetic on truncated power series, in floats with bounds on rounding, or in exact numbers."""

from __future__ import annotations

import functools
import operator
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from markovseries._base.types import ROUNDING, Floats, Integers, Mask, Scalars
from .laurent import convolve, deconvolve

_ROUNDING = 2 * ROUNDING


class NoSeries(Exception):
    def __init__(self, cause: str, entries: Mask | np.bool_) -> None:
        super().__init__(cause)
        self.entry = int(np.argmax(entries))


@dataclass(frozen=True)
class PowerSeries:
    """Many series with bounds on their errors: a row for each order, and a column for each series."""

    rows: Scalars
    errors: Floats

    @property
    def _is_exact(self) -> bool:
        return self.rows.dtype == object

    @property
    def _sizes(self) -> Floats:
        """The absolute values, or 0 in exact numbers, which need no errors."""
        return np.zeros(self.rows.shape) if self._is_exact else np.abs(self.rows)

    @property
    def _is_nonzero(self) -> Mask:
        return (self.rows != 0).astype(bool) if self._is_exact else self._sizes > self.errors

    def _first(self, count: int) -> PowerSeries:
        return PowerSeries(self.rows[:count], self.errors[:count])

    def _taken(self, orders: Integers) -> PowerSeries:
        return PowerSeries(*(np.take_along_axis(each, orders, 0) for each in (self.rows, self.errors)))

    def constant(self, number: Fraction) -> PowerSeries:
        rows = np.full(self.rows.shape, Fraction(0), self.rows.dtype)
        rows[:1] = number
        return PowerSeries(rows, np.zeros(rows.shape))

    def __add__(self, other: PowerSeries) -> PowerSeries:
        a, b = self._first(len(other.rows)), other._first(len(self.rows))
        return PowerSeries(a.rows + b.rows, a.errors + b.errors + _ROUNDING * (a._sizes + b._sizes))

    def __mul__(self, other: PowerSeries) -> PowerSeries:
        errors = convolve(self._sizes, other.errors + _ROUNDING * other._sizes)
        errors += convolve(self.errors, other._sizes + other.errors)
        return PowerSeries(convolve(self.rows, other.rows), errors)

    def __truediv__(self, other: PowerSeries) -> PowerSeries:
        """The quotient, which is shorter by the order at which the divisor starts."""
        top, bottom = self._first(len(other.rows)), other._first(len(self.rows))
        has_started = np.logical_or.accumulate(bottom._is_nonzero, axis=0)
        if (is_pole := (top._is_nonzero & ~has_started).any(axis=0)).any():
            raise NoSeries("it is infinite where the small parameter is 0", is_pole)
        start = (~has_started).sum(axis=0)
        orders = np.arange(len(top.rows) - start.max(initial=0))[:, None] + start
        top, bottom = top._taken(orders), bottom._taken(orders)
        if self._is_exact:  # Whole numbers must divide as fractions.
            return PowerSeries(deconvolve(top.rows, bottom.rows * Fraction(1)), np.zeros(top.rows.shape))
        rows = deconvolve(top.rows, bottom.rows)
        inverse = deconvolve(bottom.constant(Fraction(1)).rows, bottom.rows)
        misses = top.errors + convolve(np.abs(rows), bottom.errors + _ROUNDING * bottom._sizes)
        return PowerSeries(rows, convolve(misses, np.abs(inverse)))

    def __pow__(self, exponent: Fraction) -> PowerSeries:
        """A positive power. A root b = a ** p obeys n a_0 b_n = sum((k (p + 1) - n) a_k b_(n-k)) (Miller)."""
        if exponent.denominator == 1:
            return functools.reduce(operator.mul, [self] * exponent.numerator)
        if self._is_exact:
            raise NoSeries("a root has no exact value", np.ones(1, bool))
        if (is_branch := (self.rows[:1] <= self.errors[:1]).any(axis=0)).any():
            raise NoSeries("it takes the root of something that does not start above 0", is_branch)
        power, rows = float(exponent), self.rows.copy()
        rows[:1] **= power
        for n in range(1, len(rows)):
            weights = np.arange(1, n + 1) * (power + 1) - n
            rows[n] = weights @ (self.rows[1 : n + 1] * rows[n - 1 :: -1]) / (n * self.rows[0])
        derivative = power * np.abs(deconvolve(rows, self.rows))
        return PowerSeries(rows, convolve(derivative, self.errors + _ROUNDING * len(rows) * self._sizes))
