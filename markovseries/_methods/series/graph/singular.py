"""The weights of several closed classes, for the graph engine.

The chain is watched only while it is at one root state of each class. That small chain has power
series as rates, and is solved by elimination. No step subtracts leading terms, so classes may connect
at any order.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import networkx as nx
import numpy as np

from markovseries._base.types import Scalars
from markovseries._linalg.laurent import Laurent
from markovseries._linalg.noise import Noise
from markovseries._linalg.solvers.elimination import Elimination
from markovseries._linalg.sparse_maps import zeros
from markovseries._states.statespace import StateSpace


class RootChain:
    """The chain of the roots. `exchange(root, terms)` gives the series of the flows from one to all."""

    def __init__(
        self,
        space: StateSpace,
        roots: list[int],
        exchange: Callable[[int, int], np.ndarray],
        order: int,
        noise: Noise,
    ) -> None:
        graph = nx.DiGraph()
        arrival = {root: -1 - k for k, root in enumerate(roots)}  # paths end at the first root they reach
        edges = zip(space.power.tolist(), space.source.tolist(), space.target.tolist(), strict=True)
        graph.add_weighted_edges_from(
            (a, arrival.get(b, b), power) for power, a, b in sorted(edges, reverse=True)
        )
        self._count, self._noise = len(roots), noise
        self._rates: dict[tuple[int, int], Laurent] = {}
        for a, root in enumerate(roots):
            distance = nx.single_source_dijkstra_path_length(graph, root)
            powers = {b: distance[-1 - b] for b in range(len(roots)) if b != a and -1 - b in distance}
            flows = exchange(a, max(powers.values()) + order + 1)
            self._rates |= {(a, b): Laurent(p, flows[b, p : p + order + 1], noise) for b, p in powers.items()}
        found = self._relative_to(0)
        lowest = min(series.power for series in found.values())
        leading = [k for k in sorted(found) if found[k].power == lowest]
        is_exact = found[0].rows.dtype == object
        # Relative to the largest class, the series have no spurious pole nearby.
        if largest := leading[0] if is_exact else max(leading, key=lambda k: found[k].rows[0]):
            found = self._relative_to(largest)
        self.weights = self._as_rows(found, 0)  # of each root, up to a common factor

    def _relative_to(self, held: int) -> dict[int, Laurent]:
        """Each root's weight, with one held at 1. Flow into that one is a leak."""
        self._others = [k for k in range(self._count) if k != held]
        number = {k: n for n, k in enumerate(self._others)} | {held: -1}
        self._rest = Elimination(
            self._count - 1,
            ((number[a], number[b], rate) for (a, b), rate in self._rates.items() if a != held),
        )
        found = self._rest.solve_sparse(
            {number[b]: rate for (a, b), rate in self._rates.items() if a == held}
        )
        any_rate = next(iter(self._rates.values()))
        one = zeros(len(any_rate.rows), any_rate.rows)
        one[0] += 1
        return {self._others[n]: series for n, series in found.items()} | {
            held: replace(any_rate, power=0, rows=one)
        }

    def fed_by(self, inflows: Scalars) -> tuple[int, Scalars]:
        """The weights that balance these flows into the roots: their lowest power, and their series."""
        fed = {n: Laurent(0, inflows[:, k], self._noise) for n, k in enumerate(self._others)}
        found = {self._others[n]: series for n, series in self._rest.solve_sparse(fed).items()}
        lowest = min(series.power for series in found.values())
        return lowest, self._as_rows(found, lowest)

    def _as_rows(self, found: dict[int, Laurent], lowest: int) -> Scalars:
        """[order, root], from that power on."""
        like = next(iter(found.values())).rows
        rows = zeros((len(like), self._count), like)
        for k, series in found.items():
            rows[:, k] = series.rows_from(lowest)
        return rows
