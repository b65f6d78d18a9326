"""The weights of several closed classes, from the chain that is watched only at one root state of each.

Let R_ab be the flow into root b while root a is held at weight 1, and all others at 0. It is a series, which
starts at the least power on a path from a to b that passes no other root. The weights w of the roots obey

    w_b * sum(R_bc over c) = sum(w_a * R_ab over a) + inflow_b,   with a and c other than b.

One root is held, and the others are eliminated. No step subtracts leading terms, so classes may connect at
any order.
"""

from collections.abc import Callable, Iterator

import networkx as nx

from markovseries._base.types import Scalars
from markovseries._linalg.laurent import Laurent
from markovseries._linalg.noise import Noise
from markovseries._linalg.solvers.elimination import Elimination
from markovseries._linalg.sparse_maps import zeros
from markovseries._states.statespace import StateSpace

Exchange = Callable[[int, int], Scalars]  # from a and a number of orders to R_ab, as [b, order]


class RootChain:
    """The chain of the roots. `weights` has w with no inflow, as [order, root], up to a common factor."""

    def __init__(
        self, space: StateSpace, roots: list[int], exchange: Exchange, order: int, noise: Noise
    ) -> None:
        self._count, self._noise = len(roots), noise
        self._rates: dict[tuple[int, int], Laurent] = {}
        for a, powers in enumerate(_least_powers(space, roots)):
            flows = exchange(a, max(powers.values()) + order + 1)
            self._rates |= {(a, b): Laurent(p, flows[b, p : p + order + 1], noise) for b, p in powers.items()}
        found = self._relative_to(0)
        lowest = min(series.power for series in found.values())
        leading = [k for k in sorted(found) if found[k].power == lowest]
        is_exact = found[0].rows.dtype == object
        # Relative to the largest class, the series have no spurious pole nearby.
        largest = leading[0] if is_exact else max(leading, key=lambda k: found[k].rows[0])
        self.weights = self._as_rows(self._relative_to(largest) if largest else found, 0)

    def _relative_to(self, held: int) -> dict[int, Laurent]:
        """Each root's weight, with one held at 1. Flow into that one is a leak."""
        self._others = [k for k in range(self._count) if k != held]
        place = {k: n for n, k in enumerate(self._others)} | {held: -1}
        among = [(place[a], place[b], rate) for (a, b), rate in self._rates.items() if a != held]
        inflows = {place[b]: rate for (a, b), rate in self._rates.items() if a == held}
        self._elimination = Elimination(len(self._others), among)
        like = next(iter(self._rates.values())).rows
        one = zeros(len(like), like)
        one[0] += 1
        return self._solve(inflows) | {held: Laurent(0, one, self._noise)}

    def fed_by(self, inflows: Scalars) -> tuple[int, Scalars]:
        """The weights for these inflows, with the held root at 0: their lowest power, and their rows."""
        found = self._solve({n: Laurent(0, inflows[:, k], self._noise) for n, k in enumerate(self._others)})
        lowest = min(series.power for series in found.values())
        return lowest, self._as_rows(found, lowest)

    def _solve(self, inflows: dict[int, Laurent]) -> dict[int, Laurent]:
        """The weights by root, from the inflows by place among the roots that are not held."""
        return {self._others[n]: series for n, series in self._elimination.solve_sparse(inflows).items()}

    def _as_rows(self, found: dict[int, Laurent], lowest: int) -> Scalars:
        """The weights as [order, root], from that power on."""
        like = next(iter(found.values())).rows
        rows = zeros((len(like), self._count), like)
        for k, series in found.items():
            rows[:, k] = series.rows_from(lowest)
        return rows


def _least_powers(space: StateSpace, roots: list[int]) -> Iterator[dict[int, int]]:
    """For each root a, the power at which R_ab starts, by the roots b that it reaches."""
    ends = {root: -1 - k for k, root in enumerate(roots)}  # A path ends at the first root that it reaches.
    edges = zip(space.power.tolist(), space.source.tolist(), space.target.tolist(), strict=True)
    graph = nx.DiGraph()
    # Of parallel edges the last one stays, so the lowest powers come last.
    graph.add_weighted_edges_from((a, ends.get(b, b), power) for power, a, b in sorted(edges, reverse=True))
    for a, root in enumerate(roots):
        distance = nx.single_source_dijkstra_path_length(graph, root)
        yield {b: distance[end] for b, end in enumerate(ends.values()) if b != a and end in distance}
