"""The weights of several closed classes, for the graph engine.

The chain is watched only while it is at one root state of each class. That small chain has power
series as rates, and is solved by elimination. No step subtracts leading terms, so classes may connect
at any order.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import networkx as nx
import numpy as np

from .._states.statespace import StateSpace
from .._types import Scalars
from .linear import Elimination
from .maps import zeros


@dataclass(frozen=True)
class _Leading:
    """`small ** power` times a series, kept to a fixed number of terms."""

    power: int
    terms: Scalars
    rounded: Callable[[Scalars], Scalars]  # It puts errors in, where a run measures their effect.

    def __add__(self, other: _Leading) -> _Leading:
        low, high = sorted((self, other), key=lambda series: series.power)
        terms, gap = low.terms.copy(), high.power - low.power
        terms[gap:] += high.terms[: max(len(terms) - gap, 0)]
        return replace(low, terms=self.rounded(terms))

    def __mul__(self, other: _Leading) -> _Leading:
        terms = np.convolve(self.rounded(self.terms), self.rounded(other.terms))[: len(self.terms)]
        return replace(self, power=self.power + other.power, terms=terms)

    def __truediv__(self, other: _Leading) -> _Leading:
        terms = self.rounded(self.terms).copy()
        for n in range(len(terms)):
            known = sum(self.rounded(terms[:n] * other.terms[n:0:-1]))
            terms[n] = (terms[n] - known) / other.terms[0]
        return replace(self, power=self.power - other.power, terms=terms)


def class_weights(
    space: StateSpace,
    roots: list[int],
    exchange: Callable[[int, int], np.ndarray],
    order: int,
    rounded: Callable[[Scalars], Scalars],
) -> Scalars:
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
        rates |= {(a, b): _Leading(p, flows[b, p : p + order + 1], rounded) for b, p in powers.items()}
    found = _relative_to(0, rates, len(roots))
    lowest = min(series.power for series in found)
    leading = [k for k, series in enumerate(found) if series.power == lowest]
    is_exact = found[0].terms.dtype == object
    # Relative to the largest class, the series have no spurious pole nearby.
    if largest := leading[0] if is_exact else max(leading, key=lambda k: found[k].terms[0]):
        found = _relative_to(largest, rates, len(roots))
    weights = zeros((order + 1, len(roots)), found[0].terms)
    for k, series in enumerate(found):
        weights[series.power :, k] = series.terms[: max(order + 1 - series.power, 0)]
    return weights


def _relative_to(held: int, rates: dict[tuple[int, int], _Leading], count: int) -> list[_Leading]:
    """Each root's weight, with one held at 1. Flow into that one is a leak."""
    others = [k for k in range(count) if k != held]
    number = {k: n for n, k in enumerate(others)} | {held: -1}
    rest = Elimination(
        count - 1, ((number[a], number[b], rate) for (a, b), rate in rates.items() if a != held)
    )
    found = rest.solve_sparse({number[b]: rate for (a, b), rate in rates.items() if a == held})
    any_rate = next(iter(rates.values()))
    one = zeros(len(any_rate.terms), any_rate.terms)
    one[0] += 1
    found[-1] = replace(any_rate, power=0, terms=one)
    return [found[number[k]] for k in range(count)]
