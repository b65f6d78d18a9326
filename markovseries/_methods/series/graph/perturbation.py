"""Perturb a solved generator: tilt it to count firings, or change a parameter.

With J the rates of the counted rules, the cumulants of the count are the derivatives at s = 0 of the largest
eigenvalue of Q + (exp(s) - 1) J. Each Taylor term of its eigenvector takes one more solve with Q.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from markovseries._base.types import Floats, Scalars
from markovseries._linalg.power_series import convolve
from markovseries._linalg.sparse_maps import SparseMap, to_flint, zeros
from markovseries._states.transitions import Links


def lowered(rows: Scalars, by: int) -> Scalars:
    """Times that power of the small parameter, to as many terms as before."""
    if not by:
        return rows
    result = zeros(rows.shape, rows)
    result[by:] = rows[: max(len(rows) - by, 0)]
    return result


class Graded(NamedTuple):
    """The sum of `rows[n] * small ** (power + n)`. Only several closed classes make the power negative."""

    power: int
    rows: Scalars

    def plus(self, other: Graded) -> Graded:
        lowest = min(self.power, other.power)
        return Graded(
            lowest, lowered(self.rows, self.power - lowest) + lowered(other.rows, other.power - lowest)
        )

    def times(self, number: int) -> Graded:
        return Graded(self.power, self.rows * number)

    def over(self, number: int) -> Graded:
        return Graded(self.power, self.rows / (number if self.rows.dtype == object else float(number)))


def total(terms: list[Graded]) -> Graded:
    return functools.reduce(Graded.plus, terms)


class Solved(Protocol):
    def response(self, source: Graded) -> Graded: ...

    def noise_for(self, sizes: Callable[[], Floats]) -> Floats | int: ...


class Operator:
    """A matrix whose entries are polynomials in the small parameter. It acts on a row of states."""

    def __init__(self, links: Links, width: int) -> None:
        self._width, values = width, to_flint(links.value, links.value.dtype == object)
        chosen = {power: links.power == power for power in np.unique(links.power).tolist()}
        self._maps = {
            power: SparseMap(links.source[own], links.target[own], values[own], width)
            for power, own in chosen.items()
        }

    def __call__(self, solved: Solved, vector: Graded) -> Graded:
        rows = self._applied(vector.rows, operator.call)
        noise = solved.noise_for(lambda: self._applied(vector.rows, SparseMap.magnitude))
        return Graded(vector.power, rows + noise)

    def _applied(self, rows: Scalars, apply: Callable[[SparseMap, Scalars], Scalars]) -> Scalars:
        result = zeros((len(rows), self._width), rows)
        for power, matrix in self._maps.items():
            for n in range(len(rows) - power):
                result[n + power] += apply(matrix, rows[n])
        return result


def summed(solved: Solved, vector: Graded) -> Graded:
    """Over the states."""
    noise = solved.noise_for(lambda: np.abs(vector.rows).sum(axis=1, keepdims=True))
    return Graded(vector.power, vector.rows.sum(axis=1, keepdims=True) + noise)


def scaled(solved: Solved, vector: Graded, factor: Graded) -> Graded:
    noise = solved.noise_for(lambda: convolve(np.abs(vector.rows), np.abs(factor.rows)))
    return Graded(vector.power + factor.power, convolve(vector.rows, factor.rows) + noise)


def correction(solved: Solved, steady: Graded, source: Graded) -> Graded:
    """The x with x Q = -source that adds up to 0."""
    x = solved.response(source)
    return x.plus(scaled(solved, steady, summed(solved, x).times(-1)))


class Tilted:
    """The eigenvalue and eigenvector of Q + t dQ + (exp(s) - 1) (J + t dJ), by the powers of s and t."""

    def __init__(
        self,
        solved: Solved,
        steady: Graded,
        counted: Operator,
        jacobian: tuple[Operator, Operator] | None = None,
    ) -> None:
        """`jacobian` are dQ and dJ, and are needed only for a derivative."""
        self._solved, self._steady, self._counted, self._jacobian = solved, steady, counted, jacobian
        self._vector, self._flow, self._value = map(
            functools.cache, (self._find_vector, self._find_flow, self._find_value)
        )

    def cumulant(self, k: int, derivative: int = 0) -> Graded:
        return self._value(k, derivative).times(math.factorial(k))

    def _find_flow(self, k: int, derivative: int) -> Graded:
        """The term of the eigenvector times (J + t dJ)."""
        flow = self._counted(self._solved, self._vector(k, derivative))
        if derivative and self._jacobian:
            return flow.plus(self._jacobian[1](self._solved, self._vector(k, 0)))
        return flow

    def _tilts(self, k: int, derivative: int) -> list[Graded]:
        return [self._flow(k - j, derivative).over(math.factorial(j)) for j in range(1, k + 1)]

    def _find_value(self, k: int, derivative: int) -> Graded:
        return summed(self._solved, total(self._tilts(k, derivative)))

    def _find_vector(self, k: int, derivative: int) -> Graded:
        if not k and not derivative:
            return self._steady
        sources = self._tilts(k, derivative)
        if derivative and self._jacobian:
            sources.append(self._jacobian[0](self._solved, self._vector(k, 0)))
        for j, d in ((j, d) for j in range(1, k + 1) for d in range(derivative + 1)):
            sources.append(
                scaled(self._solved, self._vector(k - j, derivative - d), self._value(j, d).times(-1))
            )
        return correction(self._solved, self._steady, total(sources))
