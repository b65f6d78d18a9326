"""A state graph as arrays."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from .._types import Integers, Mask


@dataclass
class StateSpace:
    """Edge k has rate `value[k] * small ** power[k]`. A target of -1 lies beyond the cut."""

    states: list[Hashable]
    depth: Integers
    source: Integers
    target: Integers
    power: Integers
    value: np.ndarray  # of floats, or of exact numbers
    rule: np.ndarray  # of names

    @classmethod
    def of_matrices(cls, matrices: Sequence[sparse.csr_array]) -> StateSpace:
        """From the off-diagonal rates by power. Depths are left at 0."""
        size, parts = matrices[0].shape[0], [matrix.tocoo() for matrix in matrices]
        power = np.repeat(np.arange(len(parts)), [part.nnz for part in parts])
        return cls(
            list(range(size)),
            np.zeros(size, np.int64),
            np.concatenate([part.row for part in parts]),
            np.concatenate([part.col for part in parts]),
            power,
            np.concatenate([part.data for part in parts]),
            np.broadcast_to(np.array("", object), power.shape),
        )

    def links(self, edges: Mask | Integers | slice) -> sparse.csr_array:
        """Which states these edges join. The extra last state stands for all beyond the cut."""
        size = len(self.states) + 1
        source, target = self.source[edges], self.target[edges] % size
        return sparse.csr_array((np.ones(len(source), bool), (source, target)), shape=(size, size))

    def components(self, edges: Mask | Integers | slice) -> Integers:
        """Strongly connected components, as for `links`."""
        return csgraph.connected_components(self.links(edges), connection="strong")[1]

    def closed_classes(self, max_power: float) -> list[int]:
        """The first state of each class that no edge up to `max_power` leaves."""
        return closed_classes(self.links(self.power <= max_power))[0][:-1]

    def around(self, roots: list[int], order: int | None, prune: bool) -> StateSpace:
        """The states within depth `order` of the roots, by depth and with the roots first.

        `prune` leaves out each edge whose power and whose source's depth add up to more than the order.
        """
        depth = self._depths(roots)
        last = np.inf if order is None else order
        is_root = np.isin(np.arange(len(depth)), roots)
        kept = np.lexsort((~is_root, depth))[: np.sum(np.isfinite(depth) & (depth <= last))]
        renumber = np.full(len(depth) + 1, -1, self.source.dtype)
        renumber[kept] = np.arange(len(kept))
        edges = renumber[self.source] >= 0
        if prune:
            edges &= depth[self.source] + self.power <= last
        used = slice(None) if edges.all() else edges
        return StateSpace(
            [self.states[n] for n in kept.tolist()],
            depth[kept].astype(np.int64),
            renumber[self.source[used]],
            renumber[self.target[used]],
            self.power[used],
            self.value[used],
            self.rule[used],
        )

    def _depths(self, roots: list[int]) -> np.ndarray:
        """The least total power on a path from a root, which is infinite if there is no path."""
        size = len(self.states) + 1
        ceiling = int(self.power.max(initial=0)) + 1
        # Of parallel edges the lowest power counts, and a sparse matrix can only keep the greatest entry.
        slack = sparse.csr_array((size, size))
        for power in np.unique(self.power).tolist():
            slack = slack.maximum(self.links(self.power == power) * float(ceiling - power))
        slack.data = ceiling - slack.data + 0.5 / size  # An entry of 0 would be no edge.
        return np.floor(csgraph.dijkstra(slack, indices=roots, min_only=True))[:-1]


def closed_classes(links: sparse.csr_array) -> tuple[list[int], Integers]:
    """The first state of each class that is never left, and every state's class."""
    count, labels = csgraph.connected_components(links, connection="strong")
    if count == 1:
        return [0], labels
    start, end = np.repeat(labels, np.diff(links.indptr)), labels[links.indices]
    closed = np.flatnonzero(~np.isin(labels, start[start != end]))
    return sorted(closed[np.unique(labels[closed], return_index=True)[1]].tolist()), labels
