"""Solve with Q0, which is triangular but for its cycles. A large cycle is a block that is factored once."""

import numpy as np
from scipy import sparse

from markovseries._base import costs
from markovseries._base.limits import Limit
from markovseries._base.types import ROUNDING, Floats, Integers, Scalars
from markovseries._linalg.edges import Edges
from markovseries._linalg.noise import MOST_DRAWS, Noise
from markovseries._linalg.solvers.elimination import Elimination, Watch
from markovseries._linalg.solvers.factorise import Solver, factorise
from markovseries._linalg.sparse_maps import SparseMap
from markovseries._linalg.substitution import substitute
from markovseries._states.statespace import StateSpace

_SMALL_CYCLE = 100  # states; the kernel eliminates so many afresh at each solve
_PLACES_PER_CALL, _EXACT_PLACES_PER_CALL = 4_000_000, 200


def edges_among(space: StateSpace, states: Integers) -> tuple[Integers, Integers, Integers]:
    """The edges of Q0 from these ascending states: both ends as places among them, or -1, and the numbers."""
    source, edges = space.fast_edges_of(states)
    target = np.minimum(np.searchsorted(states, space.target[edges]), len(states) - 1)
    target[states[target] != space.target[edges]] = -1
    return source, target, edges


class Block:
    """States that are solved together, in ascending order."""

    def __init__(
        self, space: StateSpace, rates: Scalars, states: Integers, limit: Limit, watch: Watch
    ) -> None:
        source, target, edges = edges_among(space, states)
        self.states, size = states, len(states)
        rate, leaves = rates[edges], target < 0
        self.receivers, columns = np.unique(space.target[edges[leaves]], return_inverse=True)
        self.outflow = SparseMap(source[leaves], columns, rate[leaves], len(self.receivers))
        if rate.dtype == object:
            moves = zip(source.tolist(), target.tolist(), rate, strict=True)
            self.solver = Solver(Elimination(size, moves, watch))
        else:
            within = sparse.csr_array((rate[~leaves], (source[~leaves], target[~leaves])), shape=(size, size))
            leak = np.bincount(source[leaves], rate[leaves], size).astype(float)
            self.solver = factorise(within, leak, limit)

    def solve(self, inflow: Scalars, noise: Floats) -> Scalars:
        """The weights for this inflow. Any `noise` gives them errors like those of rounding, but as large."""
        solve, loss, false_leaks, _ = self.solver
        if not len(noise):
            return solve(inflow)
        errors = np.resize(noise, 3 * len(inflow)).reshape(3, -1)
        # Flows of unlike signs can pass through every state before they cancel.
        solved = solve(inflow * (1 + errors[0] * len(inflow) ** 0.5))
        if false_leaks is not None:
            solved += solve(false_leaks * solved * errors[1] / ROUNDING)
        return solved * (1 + errors[2] * (1 + loss / ROUNDING))


class Blocks:
    """The solver for Q0. It takes the deepest states first, since Q0 never leads deeper."""

    def __init__(
        self, space: StateSpace, roots: list[int], rates: Scalars, limit: Limit, watch: Watch
    ) -> None:
        self._space, self._roots, self._limit, self._watch = space, roots, limit, watch
        self._edges = Edges(space.starts, space.target, space.term, rates)
        self._exact = rates.dtype == object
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
        """Solve the component that ends at this place, and return the place where it begins."""
        components = self._space.components
        first = int(components.first[top - 1])
        if not (x[components.order[first:top]] != 0).any():
            return first
        if first not in self.factored:
            self.factored[first] = self._block(np.setdiff1d(components.order[first:top], self._roots))
        block = self.factored[first]
        x[block.states] = solved = block.solve(x[block.states], noise)
        x[block.receivers] += block.outflow(solved)
        return first

    def _block(self, states: Integers) -> Block:
        edges = int((self._space.starts[states + 1] - self._space.starts[states]).sum())
        self._bytes += costs.BYTES_PER_BLOCK_EDGE * edges
        needed = self._bytes + costs.BYTES_PER_BLOCK_STATE * len(states)
        job = f"The graph of {len(self._space):,} states has a cycle of {len(states):,}"
        self._limit.reserve(needed, job, "Lower the order, or simulate.")
        return Block(self._space, self._edges.value, states.astype(np.int64), self._limit, self._watch)
