"""Sparse polynomials in many unknowns, and their derivatives at one point."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from markovseries._base.types import Floats, Integers


class Entries:
    """The entries of a sparse matrix. Those in one place add up."""

    def __init__(self) -> None:
        self._parts = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]  # values, rows and columns

    def add(self, rows: ArrayLike, columns: ArrayLike, values: ArrayLike) -> None:
        values, rows, columns = (each.ravel() for each in np.broadcast_arrays(values, rows, columns))
        is_used = values != 0
        self._parts.append((values[is_used], rows[is_used], columns[is_used]))

    def matrix(self, height: int, width: int) -> sparse.csr_array:
        values, rows, columns = map(np.concatenate, zip(*self._parts, strict=True))
        return sparse.csr_array((values, (rows, columns)), shape=(height, width))


class Polynomials:
    """The polynomials' derivatives `by_unknown`, and `by_parameter` through their coefficients."""

    def __init__(self) -> None:
        self.by_unknown, self.by_parameter = Entries(), Entries()

    def add(
        self,
        point: Floats,
        rows: ArrayLike,
        coefficients: ArrayLike,
        *factors: Integers,
        parameters: Integers | None = None,
    ) -> None:
        """Add to each row its coefficient times the unknowns in `factors`.

        With `parameters`, the coefficients are derivatives by those.
        """
        values, start = [point[factor] for factor in factors], np.asarray(coefficients, float)
        if parameters is not None:
            self.by_parameter.add(rows, parameters, math.prod(values, start=start))
            return
        for k, factor in enumerate(factors):
            self.by_unknown.add(rows, factor, math.prod(values[:k] + values[k + 1 :], start=start))
