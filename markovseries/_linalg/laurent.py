"""Truncated Laurent series in the small parameter, and matrices of polynomials that act on them.

    x = small ** power * (rows[0] + rows[1] * small + rows[2] * small ** 2 + ...)

A result keeps as many rows as its operands, counted from its own lowest power. The rows may be numbers or
vectors, in floats or exact. Each operation puts in the errors of the series' `Noise`.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from markovseries._base.types import Scalars
from .edges import Transitions
from .noise import Noise
from .sparse_maps import SparseMap, to_flint, zeros


def convolve(a: Scalars, b: Scalars) -> Scalars:
    """The product of two series with a row for each order, as far as both are known."""
    count = min(len(a), len(b))
    if a.ndim == b.ndim == 1:
        return np.convolve(a, b)[:count]
    product = a[:count] * b[:1]
    for n in range(1, count):
        product[n:] += a[: count - n] * b[n : n + 1]
    return product


def deconvolve(a: Scalars, b: Scalars) -> Scalars:
    """The quotient a / b of two such series, by long division. `b[0]` must not be 0."""
    quotient = a.copy()
    for n in range(len(quotient)):
        quotient[n] = quotient[n] / b[0]
        quotient[n + 1 :] -= b[1 : len(a) - n] * quotient[n]
    return quotient


@dataclass(frozen=True)
class Laurent:
    """The sum of `rows[n] * small ** (power + n)`."""

    power: int
    rows: Scalars
    noise: Noise

    def rows_from(self, power: int) -> Scalars:
        """The same number of rows, counted from a power that is no higher."""
        if not (gap := self.power - power):
            return self.rows
        rows = zeros(self.rows.shape, self.rows)
        rows[gap:] = self.rows[: max(len(rows) - gap, 0)]
        return rows

    def __add__(self, other: Laurent) -> Laurent:
        lowest = min(self.power, other.power)
        rows = self.rows_from(lowest) + other.rows_from(lowest)
        return Laurent(lowest, rows + self.noise.of_sums(lambda: np.abs(rows)), self.noise)

    def __mul__(self, other: Laurent) -> Laurent:
        errors = self.noise.of_sums(lambda: convolve(np.abs(self.rows), np.abs(other.rows)))
        return Laurent(self.power + other.power, convolve(self.rows, other.rows) + errors, self.noise)

    def __truediv__(self, other: Laurent) -> Laurent:
        a, b = self.rows, other.rows
        errors = self.noise.of_sums(lambda: convolve(np.abs(deconvolve(a, b)), np.abs(b)))
        return Laurent(self.power - other.power, deconvolve(a + errors, b), self.noise)

    def times(self, number: int) -> Laurent:
        return replace(self, rows=self.rows * number)

    def over(self, number: int) -> Laurent:
        return replace(self, rows=self.rows / (number if self.rows.dtype == object else float(number)))

    def total(self) -> Laurent:
        """The sum of a vector's entries, as a vector of one entry."""
        errors = self.noise.of_sums(lambda: np.abs(self.rows).sum(axis=1, keepdims=True))
        return replace(self, rows=self.rows.sum(axis=1, keepdims=True) + errors)


class MatrixPolynomial:
    """M = sum(M_k * small ** k). `terms[k]` is the map x -> x M_k, for each k that has entries."""

    def __init__(self, entries: Transitions, width: int | None = None) -> None:
        """A term with no `width` ends at its last entry, and can only be added to a row."""
        entries = entries._replace(value=to_flint(entries.value, entries.value.dtype == object))
        self.width, self.terms = width or 0, {}
        powers = np.flatnonzero(np.bincount(entries.power)).tolist()
        for power in powers:
            own = entries.only(entries.power == power) if len(powers) > 1 else entries
            columns = own.target.max(initial=0) + 1 if width is None else width
            self.terms[power] = SparseMap(own.source, own.target, own.value, columns)

    def __call__(self, vector: Laurent) -> Laurent:
        """The series of x M."""
        errors = vector.noise.of_sums(lambda: self._product(vector.rows, SparseMap.magnitude))
        return replace(vector, rows=self._product(vector.rows, operator.call) + errors)

    def _product(self, rows: Scalars, apply: Callable[[SparseMap, Scalars], Scalars]) -> Scalars:
        result = zeros((len(rows), self.width), rows)
        for power, matrix in self.terms.items():
            for n in range(len(rows) - power):
                result[n + power] += apply(matrix, rows[n])
        return result
