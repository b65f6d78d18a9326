"""The recursion of the graph engine. `../reference.py` does the same with none of its economies.

    c_n Q0 = -sum(c_(n-k) Q_k for k >= 1),   with sum(c_0) = 1, and sum(c_n) = 0 after that.

Q0 is singular, so one state of each closed class, its *root*, is held at a given weight and the others are
solved for. That fixes c_n up to a multiple of c_0, which the sum then sets. With several closed classes the
weights of the roots are themselves series, which `singular.py` finds.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.linalg import blas

from markovseries._base import progress
from markovseries._base.limits import Limit
from markovseries._base.types import Scalar, Scalars
from markovseries._linalg.laurent import Laurent, MatrixPolynomial
from markovseries._linalg.noise import Noise
from markovseries._linalg.solvers.factorise import stationary
from markovseries._linalg.sparse_maps import SparseMap, to_flint, zeros
from markovseries._methods.series.coefficient_growth import Meter, check_range
from markovseries._states.statespace import StateSpace
from .blocks import Blocks, edges_among
from .singular import RootChain

_UNLIKELY_ROOT = 10  # the odds against a root from which a likelier one is taken


class Recursion:
    """The recursion on one graph. A series is a list of rows, and row n ends at depth n: below it is 0."""

    def __init__(
        self, space: StateSpace, roots: list[int], order: int, limit: Limit, meter: Meter | None
    ) -> None:
        """Exact numbers come with a `meter`, which watches them grow."""
        self.space, self.roots, self.order, self.limit = space, roots, order, limit
        self.meter, self.noise, is_exact = meter, Noise(), meter is not None
        self.rates = to_flint(space.value, is_exact)
        self.zero, self.one = to_flint([0, 1], is_exact)
        moves = space.transitions(space.deepest if len(roots) > 1 else order - 1)
        self._perturbation = MatrixPolynomial(moves.only(moves.power > 0).with_diagonal())
        self._root_chain: RootChain | None = None
        self._factor()
        if not is_exact:
            self._choose_likely_roots()

    def steady_state(self, description: str) -> list[Scalars]:
        """c_0, c_1, ... up to the order. `description` is for the progress line."""
        stage = progress.Stage("") if self.meter else progress.stage(description, self.order + 1)
        weights = self._root_weights()
        ground, _ = self._next_row([], weights[0])
        # The roots hold the series `weights` times `scales`, which is chosen so that P adds up to 1.
        scales = [self.one / ground.sum()]
        coefficients = [ground * scales[0]]
        for n in range(1, self.order + 1):
            stage.done = n
            self._end_order(n - 1, coefficients[-1])
            at_roots = sum(weights[k] * scales[n - k] for k in range(1, min(n + 1, len(weights))))
            row, _ = self._next_row(coefficients, at_roots + self.zero)
            scales.append(self._normalise(row, ground, scales[0]))
            coefficients.append(row)
        return coefficients

    def _next_row(
        self, lower: list[Scalars], at_roots: ArrayLike, source: Scalars | None = None
    ) -> tuple[Scalars, Scalars]:
        """The x_n with x_n Q0 = -sum(x_(n-k) Q_k) - source, off the roots. Then the flow into each root."""
        space, n = self.space, len(lower)
        row, held = zeros(space.within(n), self.rates), zeros(len(self.roots), self.rates)
        held[:] = at_roots
        row[: space.within(0)] = self._from_roots(held)
        if source is not None:
            row += source[: len(row)]
        for k, matrix in self._perturbation.terms.items():
            if k <= n:
                matrix.add_to(row, lower[n - k], self.noise)
        self.blocks.solve(row, self.noise)
        inflow = row[self.roots]
        row[self.roots] = held
        return row, inflow

    def _normalise(self, row: Scalars, ground: Scalars, inverse_total: Scalar) -> Scalar:
        """Add the multiple of `ground` with which the row adds up to 0, and return that multiple."""
        total = row.sum() + self.noise.of_sums(lambda: np.array(blas.dasum(row)))
        multiple = -total * inverse_total
        row[: len(ground)] += ground * multiple + self.noise.of_sums(lambda: ground * multiple)
        return multiple

    def correction(self, steady: Laurent, source: Laurent) -> Laurent:
        """The x with x Q = -source and sum(x) = 0. The source must add up to 0 too."""
        lowest, at_roots = 0, zeros((self.order + 1, len(self.roots)), self.rates)
        rows, inflows = self._response(source.rows, at_roots)
        if self._root_chain:
            lowest, at_roots = self._root_chain.fed_by(inflows)
            rows, _ = self._response(source.rows_from(source.power + lowest), at_roots)
        x = Laurent(source.power + lowest, self.as_table(rows), self.noise)
        return x + steady * x.total().times(-1)

    def _response(self, sources: Scalars | list[None], at_roots: Scalars) -> tuple[list[Scalars], Scalars]:
        """All rows for these sources and weights of the roots, and the series of the flows into the roots."""
        rows: list[Scalars] = []
        inflows = []
        for source, held in zip(sources, at_roots, strict=True):
            row, inflow = self._next_row(rows, held, source)
            rows.append(row)
            inflows.append(inflow)
        return rows, np.array(inflows)

    def _root_weights(self) -> Scalars:
        """The weights of the roots as [order, root], up to a common factor."""
        if len(self.roots) == 1:
            return np.full((1, 1), self.one)
        chain = RootChain(self.space, self.roots, self._exchange, self.order, self.noise)
        self._root_chain = self._root_chain or chain
        return chain.weights

    def _exchange(self, root: int, orders: int) -> Scalars:
        """The flows into the roots as [root, order], with weight 1 held at one root and 0 at the others."""
        at_roots = zeros((orders, len(self.roots)), self.rates)
        at_roots[0, root] = self.one
        rows, inflows = self._response([None] * orders, at_roots)
        for n, row in enumerate([] if self.meter else rows):
            self._end_order(n, row)
        return inflows.T

    def as_table(self, rows: list[Scalars]) -> Scalars:
        """The series as [order, state], with the zeros written out."""
        table = zeros((self.order + 1, len(self.space)), self.rates)
        for padded, row in zip(table, rows, strict=True):
            padded[: len(row)] = row
        return table

    def _factor(self) -> None:
        space, watch = self.space, self.meter.watch if self.meter else lambda number: None
        self.blocks = Blocks(space, self.roots, self.rates, self.limit, watch)
        source, edges = space.fast_edges_of(np.array(self.roots))
        self._from_roots = SparseMap(source, space.target[edges], self.rates[edges], space.within(0))

    def _choose_likely_roots(self) -> None:
        """Later orders would be small differences of large numbers unless each root is a likely state."""
        weights, _ = self._next_row([], 1.0)
        if np.abs(weights).max() < _UNLIKELY_ROOT:
            return
        for k, root in enumerate(self.roots):
            members = self.space.components.members(root)
            if not np.isfinite(ranks := weights[members]).all():
                source, target, edges = edges_among(self.space, members)
                rates = sparse.csr_array((self.rates[edges], (source, target)), shape=(len(members),) * 2)
                ranks = stationary(rates, self.limit).exponent
            self.roots[k] = int(members[np.argmax(ranks)])
        self._factor()

    def _end_order(self, order: int, row: Scalars) -> None:
        """Stop a job whose numbers grow out of bounds."""
        if self.meter:
            self.meter.end_order()
        elif not self.noise.is_on:
            check_range(order, float(np.maximum(row.max(), -row.min())))
