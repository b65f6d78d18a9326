"""The `Frontier` of a rule model, on which the kernels work."""

import math

import numpy as np

from markovseries._base.types import Integers, Mask, Scalars
from markovseries._linalg.edges import Edges
from markovseries._states.statespace import StateSpace
from . import state_kernels
from .packing import PackedStates
from .state_kernels import BATCH, BEYOND, EXPANDED, FOUND, WAITING, Batch, Store
from .terms import Terms

ANY_POWER = 2**62
_VOID = -3  # the target of an edge whose exact rate has turned out to be 0
_MOST_LOAD = 0.7  # of the hash table
_CELLS_PER_CALL = 100_000
_STEPS_PER_EDGE = 5


class PackedFrontier:
    def __init__(
        self,
        rules: Terms,
        roots: PackedStates,
        is_checked: bool = True,
        allowed: Mask | None = None,
        keeps_loops: bool = False,
    ) -> None:
        """Only the `allowed` terms apply, by default all. A loop is a firing that changes nothing."""
        self._rules, self._reference, self._is_checked = rules, roots.reference, is_checked
        self._index, self._changes = rules.index(roots.reference), rules.changes(roots.reference)
        if allowed is not None:
            self._index = self._index._replace(weights=np.where(allowed, self._index.weights, 0.0))
        if keeps_loops:
            self._changes = self._changes._replace(may_idle=np.zeros_like(self._changes.may_idle))
        roots = roots[np.arange(len(roots))]
        self._store = Store(roots.packed, np.zeros(0, np.int64), np.array([len(roots), 0]))
        self._edges = Edges(np.zeros(1, np.int64), np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0))
        self._batch = Batch(*np.empty((4, 2 * BATCH), np.int64))
        self._exact_values: list[Scalars] = [np.zeros(0, object)]
        self._make_room(len(roots) + 256, 1024, int(roots.packed.starts[-1]) + 1024)

    @property
    def found(self) -> int:
        return int(self._store.tally[FOUND])

    @property
    def expanded(self) -> int:
        return int(self._store.tally[EXPANDED])

    @property
    def edges(self) -> int:
        return int(self._edges.starts[self.expanded])

    @property
    def states(self) -> PackedStates:
        return PackedStates(self._reference, self._store.packed)[: self.found]

    @property
    def _cells(self) -> int:
        return int(self._store.packed.starts[self.found])

    @property
    def bytes_held(self) -> tuple[float, float]:
        starts, cells, counts = self._store.packed
        per_state = 2 * starts.itemsize + cells.itemsize * self._cells / self.found + counts[0].nbytes
        return per_state, sum(column.itemsize for column in self._edges[1:])

    def expect(self, states: int) -> None:
        """Memory that is never written costs nothing, and growing means copying, so be generous."""
        edges_each, cells_each = 1 + self.edges // self.found, 1 + self._cells // self.found
        self._make_room(states, 2 * states * edges_each, 2 * states * cells_each)

    def _make_room(self, states: int, edges: int, cells: int) -> None:
        """Grow the arrays to hold at least so many in all."""
        packed, slots, tally = self._store
        starts, target, term, value = self._edges
        if is_full := states > len(packed.counts):
            slots = np.zeros(2 ** math.ceil(math.log2(states / _MOST_LOAD)), np.int64)
            states = int(len(slots) * _MOST_LOAD)
            packed = packed._replace(
                starts=_resized(packed.starts, self.found + 1, states + 1),
                counts=_resized(packed.counts, self.found, states),
            )
            starts = _resized(starts, self.expanded + 1, states + 1)
        self._store = Store(packed._replace(cells=_grown(packed.cells, self._cells, cells)), slots, tally)
        self._edges = Edges(starts, *(_grown(column, self.edges, edges) for column in (target, term, value)))
        if is_full:
            state_kernels.file_states.for_steps(self.found)(self._store)

    def _make_room_for(self, sources: Integers, each: int) -> None:
        """Grow the arrays for so many more edges from each of these states, all to new ones."""
        starts = self._store.packed.starts
        cells = int((starts[sources + 1] - starts[sources] + self._changes.most_flips).sum())
        more = each * len(sources) + 1
        self._make_room(self.found + more, self.edges + more, self._cells + each * cells)

    def expand(self, stop_edge: int, max_power: int, at_once: int, stop_state: int = ANY_POWER) -> None:
        first, first_edge = self.expanded, self.edges
        while True:
            steps = _STEPS_PER_EDGE * min(stop_edge - self.edges, 4 * stop_state)
            arrays = self._index, self._changes, self._store, self._edges, self._batch
            room = state_kernels.expand.for_steps(steps)(*arrays, stop_state, stop_edge, max_power, at_once)
            if not room:
                break
            self._make_room_for(np.array([self.expanded]), int(room))
            if room > len(self._batch.edges):
                self._batch = Batch(*np.empty((4, 2 * room), np.int64))
        starts, target, term, value = self._edges
        new = slice(first_edge, self.edges)
        numbers = self._rules.decide(
            self.states[first:], starts[first : self.expanded + 1], term[new], value[new], self._is_checked
        )
        if self._rules.exact:
            self._exact_values.append(numbers)
            target[new][value[new] == 0] = _VOID
            edges, powers = self.waiting(first_edge)
            self.follow(edges[powers <= at_once], may_add=True)

    def waiting(self, first_edge: int) -> tuple[Integers, Integers]:
        edges = first_edge + np.flatnonzero(self._edges.target[first_edge : self.edges] == WAITING)
        return edges, self._rules.powers[self._edges.term[edges]]

    def follow(self, edges: Integers, may_add: bool) -> None:
        step = 1 + _CELLS_PER_CALL // (1 + self._changes.most_flips + self._cells // self.found)
        for start in range(0, len(edges), step):
            chosen = edges[start : start + step]
            sources = np.searchsorted(self._edges.starts[: self.expanded + 1], chosen, "right") - 1
            self._make_room_for(sources, 1)
            batch = Batch(chosen, sources, *np.empty((2, len(chosen)), np.int64))
            follow = state_kernels.follow.for_steps(_STEPS_PER_EDGE * len(chosen))
            follow(self._changes, self._store, self._edges, batch, may_add)

    def finished_edges(self) -> Edges:
        """The edges of the expanded states, with their values in the model's numbers."""
        starts = self._edges.starts[: self.expanded + 1]
        used = slice(self.edges)
        target, term, value = self._edges.target[used], self._edges.term[used], self._edges.value[used]
        if not self._rules.exact:
            return Edges(starts, target, term, value)
        is_real = target != _VOID
        starts = np.append(0, np.cumsum(is_real))[starts]
        return Edges(starts, target[is_real], term[is_real], np.concatenate(self._exact_values)[is_real])

    def space(self, ends: Integers) -> StateSpace:
        edges, size = self.finished_edges(), int(ends[-1])
        if size < self.found:
            edges.target[edges.target >= size] = BEYOND
        return StateSpace(self.states[:size], ends, *edges, self._rules.powers, self._rules.names)


def _grown(array: np.ndarray, used: int, size: int) -> np.ndarray:
    return array if size <= len(array) else _resized(array, used, max(size, 2 * len(array)))


def _resized(array: np.ndarray, used: int, size: int) -> np.ndarray:
    larger = np.empty((size, *array.shape[1:]), array.dtype)
    larger[:used] = array[:used]
    return larger
