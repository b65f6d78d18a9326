"""Sparse polynomials in many unknowns, and their derivatives at one point."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from markovseries._base.types import Floats, Integers


class Entries:
    """Of a sparse matrix. Those in one place add up."""

    def __init__(self) -> None:
        self._parts: list[tuple[Floats, Integers, Integers]] = [
            (np.zeros(0), np.zeros(0, int), np.zeros(0, int))
        ]

    def add(self, rows: ArrayLike, columns: ArrayLike, values: ArrayLike) -> None:
        values, rows, columns = (each.ravel() for each in np.broadcast_arrays(values, rows, columns))
        is_used = values != 0
        self._parts.append((values[is_used], rows[is_used], columns[is_used]))

    def matrix(self, height: int, width: int) -> sparse.csr_array:
        values, rows, columns = map(np.concatenate, zip(*self._parts, strict=True))
        return sparse.csr_array((values, (rows, columns)), shape=(height, width))


class Polynomials:
    """Their derivatives `by_unknown`, and `by_parameter` for coefficients that depend on parameters."""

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
        values = [point[factor] for factor in factors]
        if parameters is not None:
            self.by_parameter.add(rows, parameters, _product(coefficients, values))
            return
        for k, factor in enumerate(factors):
            self.by_unknown.add(rows, factor, _product(coefficients, values[:k] + values[k + 1 :]))


def _product(coefficients: ArrayLike, values: list[Floats]) -> Floats:
    product = np.asarray(coefficients, float)
    for value in values:
        product = product * value
    return product
