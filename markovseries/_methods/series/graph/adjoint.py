"""The derivatives of means by many parameters, from one solve for each mean.

For the mean F of f, let h solve the Poisson equation Q h = F - f. Then dF = P df + P dQ h. A solve for h is
a solve with the transpose of Q0, which is the same as one with the generator of the time-reversed chain.
"""

from __future__ import annotations

import numpy as np

from markovseries._base.types import Scalars
from markovseries._linalg.sparse_maps import to_flint, zeros
from markovseries._states.generator_derivatives import GeneratorDerivatives
from markovseries._states.statespace import StateSpace
from markovseries._states.transitions import Links
from .blocks import Blocks
from .perturbation import Graded, Operator
from .solution import Solution


class Adjoint:
    """For a graph with one closed class."""

    def __init__(self, solution: Solution, jacobian: GeneratorDerivatives) -> None:
        self._solution, self._space = solution, solution.space
        space, (root,) = solution.space, solution.roots
        self._times = zeros(len(space), solution.rates) + solution.one
        solution.blocks.solve(self._times, np.zeros(0))
        self._times[root] = solution.one
        self._reversed = self._reverse(root)
        edges = Links(space.source, space.target.astype(np.int64), space.power, solution.rates)
        self._small_moves = edges.only((edges.power > 0) & (edges.target >= 0))
        self._moves = jacobian.moves._replace(value=to_flint(jacobian.moves.value, solution.dynamics.exact))
        count = len(jacobian.columns)
        ones = zeros(count, solution.rates) + solution.one
        self._by_column = Operator(
            Links(np.arange(count), jacobian.columns, jacobian.moves.power, ones), jacobian.width
        )

    def _reverse(self, root: int) -> Blocks:
        """With a unit of flow into every state, each edge carries some flow. Here it runs backwards."""
        solution, space, times = self._solution, self._space, self._times
        others = np.delete(np.arange(len(space)), root)
        own, edges = space.fast_edges_of(others)
        source, target, rate = others[own], space.target[edges], solution.rates[edges]
        source, target, rate = (column[target != root] for column in (source, target, rate))
        starts, ends = np.append(target, others), np.append(source, np.full(len(others), root))
        rates = np.append(times[source] * rate / times[target], solution.one / times[others])
        order = np.argsort(starts, kind="stable")
        chain = StateSpace(
            range(len(space)),
            ends=np.array([len(space)]),
            starts=np.searchsorted(starts[order], np.arange(len(space) + 1)),
            target=ends[order].astype(np.int32),
            term=np.zeros(len(order), np.int32),
            value=rates[order],
            powers=np.zeros(1, np.int64),
            rules=np.full(1, "", object),
        )
        return Blocks(chain, [root], chain.value, solution.limit, lambda number: None)

    def jacobian(self, steady: Graded, observable_matrix: Links, mean: Scalars) -> Graded:
        """P dQ h for each parameter, of the observable with this matrix and this series as its mean."""
        (source, target, _, value), order = self._moves, self._solution.order
        h = self._poisson(observable_matrix, mean)
        h = h + self._solution.noise_for(lambda: np.abs(h))
        terms = zeros((order + 1, len(source)), h)
        for n in range(order + 1):
            # Only the states up to depth n have a coefficient of order n.
            own = slice(np.searchsorted(source, self._space.within(n)))
            flows = steady.rows[n, source[own]] * value[own]
            later = h[: order + 1 - n]
            terms[n:, own] += flows * (later[:, target[own]] - later[:, source[own]])
        return self._by_column(self._solution, Graded(0, terms))

    def _poisson(self, observable_matrix: Links, mean: Scalars) -> Scalars:
        """Row n holds up to the depth that the order leaves, and no further row is read beyond that."""
        solution, space = self._solution, self._space
        h = zeros((solution.order + 1, len(space)), solution.rates)
        values = to_flint(observable_matrix.value, solution.dynamics.exact)
        for n, row in enumerate(h):
            np.add.at(
                row,
                observable_matrix.source[observable_matrix.power == n],
                values[observable_matrix.power == n],
            )
            source, target, power, rate = self._small_moves.only(self._small_moves.power <= n)
            np.add.at(row, source, rate * (h[n - power, target] - h[n - power, source]))
            row += solution.noise_for(lambda: np.abs(row) + abs(mean[n])) - mean[n]  # noqa: B023
            row[space.within(solution.order - n) :] = solution.zero
            row *= self._times
            solution.solve_fast(self._reversed, row)
            row[solution.roots] = solution.zero
            row /= self._times
        return h
