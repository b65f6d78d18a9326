"""Solve with Q0, which is triangular but for its cycles. A large cycle is a block that is factored once."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse

from markovseries._base import costs
from markovseries._base.limits import Limit
from markovseries._base.types import ROUNDING, Floats, Integers, Scalars
from markovseries._linalg.edges import Edges
from markovseries._linalg.noise import MOST_DRAWS, Noise
from markovseries._linalg.solvers.elimination import Elimination, Watch
from markovseries._linalg.solvers.factorise import factorise
from markovseries._linalg.sparse_maps import SparseMap
from markovseries._linalg.substitution import substitute
from markovseries._states.statespace import StateSpace

_SMALL_CYCLE = 100  # states; the kernel eliminates so many afresh at each solve
_PLACES_PER_CALL, _EXACT_PLACES_PER_CALL = 4_000_000, 200


class Block:
    """States that are solved together."""

    def __init__(
        self, space: StateSpace, values: Scalars, states: Integers, limit: Limit, watch: Watch
    ) -> None:
        """`states` ascend."""
        source, edges = space.fast_edges_of(states)
        target, value = space.target[edges], values[edges]
        self.states, size = states, len(states)
        inner = np.minimum(np.searchsorted(states, target), size - 1)
        leaves = states[inner] != target
        inner[leaves] = -1
        self.receivers, columns = np.unique(target[leaves], return_inverse=True)
        self.outflow = SparseMap(source[leaves], columns, value[leaves], len(self.receivers))
        self.solve: Callable[[Scalars], Scalars]
        self.loss, self.false_leaks, self.is_iterated = 0.0, None, False
        if value.dtype == object:
            self.solve = Elimination(size, zip(source.tolist(), inner.tolist(), value, strict=True), watch)
            return
        rates = sparse.csr_array((value[~leaves], (source[~leaves], inner[~leaves])), shape=(size, size))
        leak = np.bincount(source[leaves], value[leaves], size).astype(float)
        self.solve, self.loss, self.false_leaks, self.is_iterated = factorise(rates, leak, limit)

    def disturbed(self, inflow: Floats, noise: Floats) -> Floats:
        """As `solve`, with errors like those of rounding, but as large as `noise`."""
        errors = np.resize(noise, 3 * len(inflow)).reshape(3, -1)
        # Flows of unlike signs can pass through every state before they cancel.
        solved = self.solve(inflow * (1 + errors[0] * len(inflow) ** 0.5))
        if self.false_leaks is not None:
            solved += self.solve(self.false_leaks * solved * errors[1] / ROUNDING)
        return solved * (1 + errors[2] * (1 + self.loss / ROUNDING))


class Blocks:
    """Deepest first, since rules without the small parameter never lead deeper. Roots only take in flow."""

    def __init__(
        self, space: StateSpace, roots: list[int], value: Scalars, limit: Limit, watch: Watch
    ) -> None:
        self._space, self._roots, self._limit, self._watch = space, roots, limit, watch
        self._edges = Edges(space.starts, space.target, space.term, value)
        self._exact = value.dtype == object
        sizes = space.components.cycle_sizes()
        sizes = sizes[sizes <= (0 if self._exact else _SMALL_CYCLE)]
        self._dense = np.zeros((sizes.max(initial=0) + 1,) * 2)
        self._steps_per_state = 1 + float((sizes**2).sum()) / len(space)
        self._bytes = space.bytes_held
        self.factored: dict[int, Block] = {}  # by first place

    def solve(self, x: Scalars, noise: Noise) -> None:
        """Turn b into the x with x Q0 = -b, in place. A root's entry becomes the flow into it."""
        components, powers, top = self._space.components, self._space.powers, len(x)
        errors = noise.relative(min(4 << len(x).bit_length(), MOST_DRAWS))
        while top:
            bottom = max(top - (_EXACT_PLACES_PER_CALL if self._exact else _PLACES_PER_CALL), 0)
            run = substitute.plain if self._exact else substitute.for_steps(top * self._steps_per_state)
            reached = int(run(self._edges, powers, components, x, top, bottom, errors, self._dense))
            for weight in x[components.order[reached:top]] if self._exact else ():
                self._watch(weight)
            top = self._solve_block(x, reached, errors) if reached > bottom else reached

    def _solve_block(self, x: Scalars, top: int, noise: Floats) -> int:
        """The component that ends at this place. Returns the place where it begins."""
        components = self._space.components
        first = int(components.first[top - 1])
        if not (x[components.order[first:top]] != 0).any():
            return first
        if first not in self.factored:
            self.factored[first] = self._block(np.setdiff1d(components.order[first:top], self._roots))
        block = self.factored[first]
        solved = block.disturbed(x[block.states], noise) if len(noise) else block.solve(x[block.states])
        x[block.states] = solved
        x[block.receivers] += block.outflow(solved)
        return first

    def _block(self, states: Integers) -> Block:
        edges = int((self._space.starts[states + 1] - self._space.starts[states]).sum())
        self._bytes += costs.BYTES_PER_BLOCK_EDGE * edges
        needed = self._bytes + costs.BYTES_PER_BLOCK_STATE * len(states)
        job = f"The graph of {len(self._space):,} states has a cycle of {len(states):,}"
        self._limit.reserve(needed, job, "Lower the order, or simulate.")
        return Block(self._space, self._edges.value, states.astype(np.int64), self._limit, self._watch)
