"""A state graph as arrays."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from markovseries._base.types import Indices, Integers, Mask, Scalars
from markovseries._compile.layout import runs
from markovseries._linalg.components import Components, components_of
from markovseries._linalg.edges import Transitions
from .packed.packing import PackedStates

STATES_PER_CHUNK = 16_384  # Temporary arrays for so many stay in the processor's cache.
MaxPowers = Callable[[slice], Integers] | None  # for a run of states, the highest that matter; by default 0
# A run of states, and the observable matrix from those, numbered from 0, to the entries of the flat row.
ObservableRows = tuple[slice, Transitions]


@dataclass
class StateSpace:
    """States by depth, and edges by source. Edge k has the rate `value[k] * small ** powers[term[k]]`."""

    states: Sequence[Hashable]
    ends: Integers  # [d]: how many states have a depth of at most d
    starts: Integers  # [state]: its first edge
    target: Indices  # -1 lies beyond the cut
    term: Indices
    value: Scalars
    powers: Integers  # by term
    rules: np.ndarray  # of names, by term

    @classmethod
    def of_matrices(cls, matrices: Sequence[sparse.csr_array]) -> StateSpace:
        """The graph of off-diagonal rates that are given by power. Depths are left at 0."""
        size, joined = matrices[0].shape[0], sparse.hstack(matrices, format="csr")
        power, target = np.divmod(joined.indices.astype(np.int32), size)
        terms = np.arange(len(matrices)), np.full(len(matrices), "", object)
        return cls(
            range(size), np.array([size]), joined.indptr.astype(np.int64), target, power, joined.data, *terms
        )

    def __len__(self) -> int:
        return int(self.ends[-1])

    @property
    def deepest(self) -> int:
        return len(self.ends) - 1

    @property
    def bytes_held(self) -> int:
        """The memory of its edges and components, without its states."""
        return sum(
            each.nbytes for each in (self.starts, self.target, self.term, self.value, *self.components)
        )

    def within(self, depth: int) -> int:
        """How many states have at most this depth."""
        return int(self.ends[min(depth, self.deepest)]) if depth >= 0 else 0

    def depths(self, states: slice = slice(None)) -> Integers:
        return np.searchsorted(self.ends, np.arange(*states.indices(len(self))), "right")

    def chunks(self) -> Iterator[slice]:
        return (slice(n, min(n + STATES_PER_CHUNK, len(self))) for n in range(0, len(self), STATES_PER_CHUNK))

    def edges_of(self, states: Integers) -> tuple[Integers, Integers]:
        """The edges from these states: the place of each one's source among them, and its number."""
        return runs(self.starts[states], self.starts[states + 1] - self.starts[states])

    def fast_edges_of(self, states: Integers) -> tuple[Integers, Integers]:
        """The `edges_of` these states that lack the small parameter."""
        source, edges = self.edges_of(states)
        is_fast = self.powers[self.term[edges]] == 0
        return source[is_fast], edges[is_fast]

    def transitions(self, depth: int) -> Transitions:
        """The edges from the states up to that depth."""
        sources = self.within(depth)
        source = np.repeat(np.arange(sources), np.diff(self.starts[: sources + 1]))
        own = slice(len(source))
        target, power = self.target[own].astype(np.int64), self.powers[self.term[own]]
        return Transitions(source, target, power, self.value[own])

    @property
    def packed(self) -> PackedStates:
        """The states, if they are those of a rule model."""
        assert isinstance(self.states, PackedStates)
        return self.states

    @property
    def source(self) -> Integers:
        return np.repeat(np.arange(len(self)), np.diff(self.starts))

    @property
    def power(self) -> Integers:
        return self.powers[self.term]

    @cached_property
    def components(self) -> Components:
        """The strongly connected components of the edges without the small parameter."""
        return components_of(self.ends, self.starts, self.target, self.term, self.powers)

    def links(self, edges: Mask | slice) -> sparse.csr_array:
        """Which states these edges join. The extra last state stands for all beyond the cut."""
        size = len(self) + 1
        source, target = self.source[edges], self.target[edges] % size
        return sparse.csr_array((np.ones(len(source), bool), (source, target)), shape=(size, size))

    def around(self, roots: list[int], order: int | None, prune: bool) -> StateSpace:
        """The states within depth `order` of the roots, by depth and with the roots first.

        `prune` leaves out each edge whose power and whose source's depth add up to more than the order.
        """
        depth = self._distances(roots)
        last = np.inf if order is None else order
        is_root = np.isin(np.arange(len(depth)), roots)
        kept = np.lexsort((~is_root, depth))[: np.sum(np.isfinite(depth) & (depth <= last))]
        renumber = np.full(len(depth) + 1, -1, np.int32)
        renumber[kept] = np.arange(len(kept))
        source, edges = self.edges_of(kept)
        if prune:
            is_used = depth[kept][source] + self.powers[self.term[edges]] <= last
            source, edges = source[is_used], edges[is_used]
        return StateSpace(
            selected(self.states, kept),
            np.cumsum(np.bincount(depth[kept].astype(np.int64))),
            np.searchsorted(source, np.arange(len(kept) + 1)),
            renumber[self.target[edges]],
            self.term[edges],
            self.value[edges],
            self.powers,
            self.rules,
        )

    def _distances(self, roots: list[int]) -> np.ndarray:
        """The least total power on a path from a root, which is infinite if there is no path."""
        size, powers = len(self) + 1, self.power
        above_all = int(powers.max(initial=0)) + 1
        # Of parallel edges the lowest power counts, and a sparse matrix can only keep the greatest entry.
        slack = sparse.csr_array((size, size))
        for power in np.unique(powers).tolist():
            slack = slack.maximum(self.links(powers == power) * float(above_all - power))
        slack.data = above_all - slack.data + 0.5 / size  # An entry of 0 would be no edge.
        return np.floor(csgraph.dijkstra(slack, indices=roots, min_only=True))[:-1]


def selected(states: Sequence[Hashable], numbers: Integers) -> Sequence[Hashable]:
    return states[numbers] if isinstance(states, PackedStates) else [states[n] for n in numbers.tolist()]


def closed_classes(links: sparse.csr_array) -> tuple[list[int], Integers]:
    """The first state of each class that is never left, and every state's class."""
    count, labels = csgraph.connected_components(links, connection="strong")
    if count == 1:
        return [0], labels
    start, end = np.repeat(labels, np.diff(links.indptr)), labels[links.indices]
    closed = np.flatnonzero(~np.isin(labels, start[start != end]))
    return sorted(closed[np.unique(labels[closed], return_index=True)[1]].tolist()), labels
