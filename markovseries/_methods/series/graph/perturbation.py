"""Cumulants of a count, and their derivatives, by perturbing a solved generator.

With J the rates of the counted rules, the k-th cumulant is k! times the term of s ** k in the largest
eigenvalue of Q + (exp(s) - 1) J. Its terms l_k, and those x_k of the left eigenvector, follow from x_0 = P:

    t_k = sum(x_(k-j) J / j!),   l_k = sum of the entries of t_k,   x_k Q = sum(l_j x_(k-j)) - t_k,

with j from 1 to k, and each later x_k adding up to 0. A derivative by a parameter obeys the derivatives of
these equations.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable

from markovseries._compile.layout import cumulants_of
from markovseries._linalg.laurent import Laurent, MatrixPolynomial
from markovseries._states.dynamics import Dynamics
from markovseries._states.statespace import StateSpace
from markovseries._states.transitions import firings

Correction = Callable[[Laurent, Laurent], Laurent]  # from P and a source to the x with x Q = -source


def cumulants_on(
    dynamics: Dynamics, space: StateSpace, order: int, correction: Correction
) -> Callable[[Laurent], dict[str, Laurent]]:
    """The function from the steady state to the series of each observable that is a cumulant."""
    outputs = cumulants_of(dynamics.outputs)
    distinct = {output.rules for output in outputs.values()}
    counted = {rules: firings(dynamics, space, order, rules) for rules in distinct}

    def cumulants(steady: Laurent) -> dict[str, Laurent]:
        tilted = {rules: Tilted(steady, correction, matrix) for rules, matrix in counted.items()}
        return {name: tilted[output.rules].cumulant(output.cumulant) for name, output in outputs.items()}

    return cumulants


class Tilted:
    """The terms of the tilted generator, each found once. `derivative` is 1 for a term's derivative."""

    def __init__(
        self,
        steady: Laurent,
        correction: Correction,
        counted: MatrixPolynomial,
        changes: tuple[MatrixPolynomial, MatrixPolynomial] | None = None,
    ) -> None:
        """`counted` is J. `changes` are the derivatives of Q and of J, if one of a cumulant is wanted."""
        self._steady, self._correction, self._counted, self._changes = steady, correction, counted, changes
        self._vector = functools.cache(self._find_vector)
        self._flow = functools.cache(self._find_flow)
        self._value = functools.cache(self._find_value)

    def cumulant(self, k: int, derivative: int = 0) -> Laurent:
        return self._value(k, derivative).times(math.factorial(k))

    def _find_flow(self, k: int, derivative: int) -> Laurent:
        """x_k J."""
        flow = self._counted(self._vector(k, derivative))
        return flow + self._changes[1](self._vector(k, 0)) if derivative and self._changes else flow

    def _tilts(self, k: int, derivative: int) -> list[Laurent]:
        """The terms of t_k."""
        return [self._flow(k - j, derivative).over(math.factorial(j)) for j in range(1, k + 1)]

    def _find_value(self, k: int, derivative: int) -> Laurent:
        """l_k."""
        return functools.reduce(operator.add, self._tilts(k, derivative)).total()

    def _find_vector(self, k: int, derivative: int) -> Laurent:
        """x_k."""
        if not k and not derivative:
            return self._steady
        sources = self._tilts(k, derivative)
        if derivative and self._changes:
            sources.append(self._changes[0](self._vector(k, 0)))
        for j, of_value in itertools.product(range(1, k + 1), range(derivative + 1)):
            sources.append(self._vector(k - j, derivative - of_value) * self._value(j, of_value).times(-1))
        return self._correction(self._steady, functools.reduce(operator.add, sources))
