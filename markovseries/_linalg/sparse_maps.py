"""Sparse linear maps, in floats or in exact numbers."""

import math
from collections.abc import Iterable
from fractions import Fraction
from functools import cached_property

import flint
import numpy as np
from scipy import sparse

from markovseries._base.types import Floats, Indices, Integers, Scalar, Scalars
from .noise import Noise

_HUGE = 10**300


def to_flint(values: Iterable[Scalar], exact: bool) -> Scalars:
    """The values as floats, or if `exact` with each rational as FLINT's."""
    if not exact:
        return np.asarray(values, dtype=float)
    numbers = [
        flint.fmpq(int(v.numerator), v.denominator) if isinstance(v, int | Fraction) else v for v in values
    ]
    return np.array(numbers, dtype=object)


def to_fraction(values: Scalars) -> Scalars:
    """The values with each of FLINT's rationals as a Fraction."""
    each = np.vectorize(lambda v: Fraction(int(v.p), int(v.q)) if isinstance(v, flint.fmpq) else v, [object])
    return each(values) if values.dtype == object else values


def zeros(shape: int | tuple[int, ...], like: Scalars) -> Scalars:
    return np.full(shape, flint.fmpq(0), object) if like.dtype == object else np.zeros(shape)


class SparseMap:
    """`vector -> vector @ matrix`. A short vector goes on with zeros, and a long one is cut."""

    def __init__(self, rows: Integers, columns: Integers | Indices, values: Scalars, width: int) -> None:
        """`rows` ascend."""
        self.height, self.width = int(rows[-1]) + 1 if len(rows) else 0, width
        self._transpose = None
        if values.dtype == object:
            self._entries = rows, columns, values
            return
        starts = np.append(0, np.cumsum(np.bincount(rows)))
        is_signed = values.min(initial=0) < 0
        self._transpose = sparse.csc_array((values, columns, starts), (width, self.height), copy=is_signed)
        if is_signed:  # Terms that cancel must do so before they are rounded.
            self._transpose.sum_duplicates()

    def _fitted(self, vector: Scalars) -> Scalars:
        missing = self.height - len(vector)
        return np.append(vector, zeros(missing, vector)) if missing > 0 else vector[: self.height]

    def __call__(self, vector: Scalars) -> Scalars:
        vector = self._fitted(vector)
        if self._transpose is not None:
            return self._transpose @ vector
        rows, columns, values = self._entries
        result, used = zeros(self.width, values), (vector != 0)[rows]
        np.add.at(result, columns[used], vector[rows[used]] * values[used])
        return result

    def add_to(self, row: Scalars, vector: Scalars, noise: Noise) -> None:
        """row += vector @ matrix, as far as the row goes."""
        own = row[: self.width]
        own += self(vector)[: len(own)]
        if noise.is_on:
            own += self.magnitude(vector)[: len(own)] * noise.relative(len(own))

    @cached_property
    def _sizes(self) -> sparse.csc_array:
        assert self._transpose is not None
        return abs(self._transpose) if self._transpose.data.min(initial=0) < 0 else self._transpose

    def magnitude(self, vector: Floats) -> Floats:
        """The sum of the sizes of the terms in each entry of the result, in floats."""
        return self._sizes @ np.abs(self._fitted(vector))

    def merged(self) -> tuple[Integers, Integers, Floats]:
        """Rows, columns and values in floats, with one value for each place."""
        assert self._transpose is not None
        matrix = self._transpose.copy()
        matrix.sum_duplicates()
        return np.repeat(np.arange(self.height), np.diff(matrix.indptr)), matrix.indices, matrix.data


def as_floats(numbers: np.ndarray) -> Floats:
    """The nearest floats, or infinity for an exact number that is too large."""
    if numbers.dtype != object:
        return numbers
    return np.vectorize(lambda c: float(c) if abs(c) < _HUGE else math.inf, [float])(numbers)
