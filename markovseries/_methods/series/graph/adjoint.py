"""The derivatives of means by many parameters, from one solve for each mean.

For the mean F of f, let h solve the Poisson equation Q h = F - f. Then dF = P df + P dQ h. Order by order,

    -Q0 h_n = b_n = f_n - F_n + sum(Q_k h_(n-k) for k >= 1),   with h_n = 0 at the root.

That has Q0 on the other side than the recursion, so time is reversed. Let u be the times spent in the states
with a unit of flow into each. The reversed chain R has the rate u_i Q0[i, j] / u_j from j to i, and 1 / u_j
to the root. Then (u h_n) R = -u b_n, which is solved as stably as the series itself.
"""

from dataclasses import replace

import numpy as np

from markovseries._base.types import Scalars
from markovseries._linalg.edges import Transitions
from markovseries._linalg.laurent import Laurent, MatrixPolynomial
from markovseries._linalg.noise import Noise
from markovseries._linalg.sparse_maps import to_flint, zeros
from markovseries._states.generator_derivatives import GeneratorDerivatives
from markovseries._states.statespace import StateSpace
from .blocks import Blocks
from .recursion import Recursion


class Adjoint:
    """The solver for h, on a graph with one closed class."""

    def __init__(self, recursion: Recursion, jacobian: GeneratorDerivatives) -> None:
        self._recursion, self._space = recursion, recursion.space
        space, (root,) = recursion.space, recursion.roots
        self._is_exact = recursion.rates.dtype == object
        self._times = zeros(len(space), recursion.rates) + recursion.one
        recursion.blocks.solve(self._times, Noise())
        self._times[root] = recursion.one
        self._reversed = self._reverse(root)
        edges = space.transitions(space.deepest)._replace(value=recursion.rates)
        self._small_moves = edges.only((edges.power > 0) & (edges.target >= 0))
        self._moves = jacobian.moves._replace(value=to_flint(jacobian.moves.value, self._is_exact))
        count = len(jacobian.columns)
        ones = zeros(count, recursion.rates) + recursion.one
        by_column = Transitions(np.arange(count), jacobian.columns, jacobian.moves.power, ones)
        self._by_column = MatrixPolynomial(by_column, jacobian.width)

    def _reverse(self, root: int) -> Blocks:
        """The solver for R."""
        recursion, space, times = self._recursion, self._space, self._times
        others = np.delete(np.arange(len(space)), root)
        own, edges = space.fast_edges_of(others)
        source, target, rate = others[own], space.target[edges], recursion.rates[edges]
        source, target, rate = (column[target != root] for column in (source, target, rate))
        starts, ends = np.append(target, others), np.append(source, np.full(len(others), root))
        rates = np.append(times[source] * rate / times[target], recursion.one / times[others])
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
        return Blocks(chain, [root], chain.value, recursion.limit, lambda number: None)

    def jacobian(self, steady: Laurent, f: Transitions, mean: Scalars) -> Laurent:
        """P dQ h for each parameter. `f` is one column of the observable matrix, and `mean` has the F_n."""
        (source, target, _, value), order = self._moves, self._recursion.order
        h = self._poisson(f, mean)
        h = h + self._recursion.noise.of_sums(lambda: np.abs(h))
        terms = zeros((order + 1, len(source)), h)
        for n in range(order + 1):
            # Only the states up to depth n have a coefficient of order n.
            own = slice(np.searchsorted(source, self._space.within(n)))
            flows = steady.rows[n, source[own]] * value[own]
            later = h[: order + 1 - n]
            terms[n:, own] += flows * (later[:, target[own]] - later[:, source[own]])
        return self._by_column(replace(steady, rows=terms))

    def _poisson(self, f: Transitions, mean: Scalars) -> Scalars:
        """h as [n, state]. Row n holds only up to depth order - n, which is as far as it is read."""
        recursion, space = self._recursion, self._space
        h = zeros((recursion.order + 1, len(space)), recursion.rates)
        values = to_flint(f.value, self._is_exact)
        for n, row in enumerate(h):
            np.add.at(row, f.source[f.power == n], values[f.power == n])
            source, target, power, rate = self._small_moves.only(self._small_moves.power <= n)
            np.add.at(row, source, rate * (h[n - power, target] - h[n - power, source]))
            row += recursion.noise.of_sums(lambda: np.abs(row) + abs(mean[n])) - mean[n]  # noqa: B023
            row[space.within(recursion.order - n) :] = recursion.zero
            row *= self._times
            self._reversed.solve(row, recursion.noise)
            row[recursion.roots] = recursion.zero
            row /= self._times
        return h
