"""The weights of several closed classes, for the graph engine.

The chain is watched only while it is at one root state of each class. That small chain has power
series as rates, and is solved by elimination. No step subtracts leading terms, so classes may connect
at any order.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import networkx as nx
import numpy as np

from .._states.statespace import StateSpace
from .._types import Scalar
from .linear import Elimination


@dataclass(frozen=True)
class _Leading:
    """`small ** power` times a series, kept to a fixed number of terms."""

    power: int
    terms: np.ndarray

    def __add__(self, other: _Leading) -> _Leading:
        low, high = sorted((self, other), key=lambda series: series.power)
        terms, gap = low.terms.copy(), high.power - low.power
        terms[gap:] += high.terms[: max(len(terms) - gap, 0)]
        return _Leading(low.power, terms)

    def __mul__(self, other: _Leading) -> _Leading:
        return _Leading(self.power + other.power, np.convolve(self.terms, other.terms)[: len(self.terms)])

    def __truediv__(self, other: _Leading) -> _Leading:
        terms = self.terms.copy()
        for n in range(len(terms)):
            terms[n] = (terms[n] - sum(terms[k] * other.terms[n - k] for k in range(n))) / other.terms[0]
        return _Leading(self.power - other.power, terms)


def class_weights(
    space: StateSpace, roots: list[int], exchange: Callable[[int, int], np.ndarray], order: int, zero: Scalar
) -> np.ndarray:
    """The series of each root's probability up to a common factor, as one row for each order."""
    graph = nx.DiGraph()
    arrival = {root: -1 - k for k, root in enumerate(roots)}  # paths end at the first root they reach
    edges = zip(space.power.tolist(), space.source.tolist(), space.target.tolist(), strict=True)
    graph.add_weighted_edges_from(
        (a, arrival.get(b, b), power) for power, a, b in sorted(edges, reverse=True)
    )
    rates: dict[tuple[int, int], _Leading] = {}
    for a, root in enumerate(roots):
        distance = nx.single_source_dijkstra_path_length(graph, root)
        powers = {b: distance[-1 - b] for b in range(len(roots)) if b != a and -1 - b in distance}
        flows = exchange(a, max(powers.values()) + order + 1)
        rates |= {(a, b): _Leading(p, flows[b, p : p + order + 1]) for b, p in powers.items()}
    # Root 0 is held at weight 1, so flow into it is a leak.
    rest = Elimination(len(roots) - 1, ((a - 1, b - 1, rate) for (a, b), rate in rates.items() if a))
    found = rest.solve_sparse({b - 1: rate for (a, b), rate in rates.items() if not a})
    found[-1] = _Leading(0, np.array([zero + 1] + [zero] * order))
    lowest = min(found.values(), key=lambda series: series.power)
    weights = np.full((order + 1, len(roots)), zero)
    for k, series in found.items():
        gap = series.power - lowest.power
        weights[gap:, k + 1] = series.terms[: max(order + 1 - gap, 0)]
    # Scale by the largest class, whose series has no spurious pole nearby.
    largest = int(np.argmax(weights[0])) if weights.dtype != object else int(np.argmax(weights[0] != 0))
    unit = _Leading(0, weights[:, largest].copy())
    return np.array([(_Leading(0, column) / unit).terms for column in weights.T]).T
