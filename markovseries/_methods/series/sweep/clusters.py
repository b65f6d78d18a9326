"""Write each rate and observable as a sum over clusters of particles that must be present.

With f(S) the value when just the cells S are occupied, the cluster S has the weight
sum((-1) ** len(S - T) * f(T) for T in subsets(S)). A rate that looks at a neighbour so becomes a plain
rate and a correction on contact, and an order needs no cluster larger than itself.
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from markovseries._base.types import Floats, Integers, Mask
from markovseries._compile.binding import RateTable
from markovseries._compile.open_lattice import Counts, OpenLattice, counts_after

MOST_CLUSTERS, _FEW_CLUSTERS = 200_000, 50  # An instance with few does not count towards the most.


class NotCovered(Exception):
    """The reason why a model needs the graph engine, and a rewrite that would keep it on the sweep."""

    def __init__(self, reason: str, rewrite: str = "") -> None:
        super().__init__(f"{reason} (to stay on the sweep, {rewrite})" if rewrite else reason)


@dataclass
class Clusters:
    """Clusters of one size, from one table, power and environment."""

    table: RateTable
    power: int
    before: int  # the environment
    after: int
    members: Integers  # the instance that each belongs to
    cells: Integers  # [cluster, particle], ascending
    weights: Floats
    least_value: float = math.inf  # the smallest that the weights add up to in any state, 0 apart

    @property
    def size(self) -> int:
        return self.cells.shape[1]

    @property
    def takes(self) -> Integers:
        return self.table.instances.takes[self.members]

    @property
    def puts(self) -> Integers:
        return self.table.instances.puts[self.members]

    def only(self, chosen: Mask | Integers) -> Clusters:
        members, cells, weights = self.members[chosen], self.cells[chosen], self.weights[chosen]
        return replace(self, members=members, cells=cells, weights=weights)


_Found = tuple[int, Integers, Integers, Floats, float]  # power, members, cells, weights and least value


def clusters(lattice: OpenLattice, table: RateTable, order: int, observed: bool) -> Iterator[Clusters]:
    """A table's clusters. For an `observed` rule the need to fit is part of the value."""
    instances, environments = table.instances, lattice.environments
    blocked = observed and instances.blockers.shape[1] > 0
    dynamic = any(rates.factors for rates in table.rates)
    for before, counts in enumerate(environments):
        if (target := counts_after(table, counts)) is None:
            continue
        if target not in environments and not observed:
            continue  # The search for environments found that it cannot fire here.
        after = before if observed else environments.index(target)
        if dynamic:
            inputs = [(rates.factors, rates.weights.tobytes()) for rates in table.rates]
            known, groups = instances.cache.get((counts, order, blocked), (None, None))
            if known != inputs:
                groups = _with_factors(lattice, table, counts, order, blocked)
                instances.cache[counts, order, blocked] = inputs, groups
        else:
            key = ("clusters", blocked, order)
            if key not in instances.cache:
                instances.cache[key] = _without_factors(table, order, blocked)
            groups = [
                (rates.power, members, cells, signs * rates.weights[members], math.inf)
                for rates in table.rates
                for members, cells, signs in instances.cache[key]
            ]
        for power, members, cells, weights, least in groups:
            found = Clusters(table, power, before, after, members, cells, weights, least)
            if power + found.size <= max(order, 1) + (not observed) and weights.any():
                yield found if weights.all() else found.only(weights != 0)


def _without_factors(table: RateTable, order: int, blocked: bool) -> list[tuple[Integers, Integers, int]]:
    """The members, cells and sign of each group, by inclusion and exclusion over the blockers."""
    instances = table.instances
    taken = np.sort(instances.takes, axis=1)
    sizes = (taken >= 0).sum(axis=1)
    groups = []
    for size in np.unique(sizes).tolist():
        members = np.flatnonzero(sizes == size)
        cells, last, sign = taken[members, taken.shape[1] - size :], np.full(len(members), -1), 1
        while len(members):
            groups.append((members, np.sort(cells, axis=1), sign))
            if not blocked or cells.shape[1] >= order:
                break
            options = instances.blockers[members]
            fits = options > last[:, None]
            for column in cells.T:
                fits &= ~instances.space.overlap(options, column[:, None])
            rows, columns = np.nonzero(fits)
            last, members, sign = options[rows, columns], members[rows], -sign
            cells = np.column_stack([cells[rows], last])
    return groups


def _with_factors(
    lattice: OpenLattice, table: RateTable, counts: Counts, order: int, blocked: bool
) -> list[_Found]:
    instances = table.instances
    found: dict[tuple[int, int], list[tuple[int, list[int], float]]] = defaultdict(list)  # by power and size
    budget, least = MOST_CLUSTERS, {rates.power: math.inf for rates in table.rates}
    # One more than the order for a rule, to see whether a neighbour can stop a particle for good.
    most_cells = max(order, 1) + instances.template.is_rule
    for n, row in enumerate(instances.takes.tolist()):
        taken = [cell for cell in row if cell >= 0]
        blockers = set(instances.blockers[n].tolist()) - {-1} if blocked else set()
        support = sorted(blockers.union(*(rates.watched(n) for rates in table.rates)))
        values: dict[tuple[int, ...], list[float]] = {}
        for subset, factors in lattice.tabulate(table, n, counts, support, most_cells, budget):
            values[subset] = _values(table, n, factors) if blockers.isdisjoint(subset) else [0] * len(factors)
            for k, rates in enumerate(table.rates):
                if values[subset][k]:
                    least[rates.power] = min(least[rates.power], abs(values[subset][k]))
                signed = [
                    (-1) ** (len(subset) - size) * values[part][k]
                    for size in range(len(subset) + 1)
                    for part in itertools.combinations(subset, size)
                ]
                if weight := math.fsum(signed):
                    cluster = sorted([*taken, *subset])
                    found[rates.power, len(cluster)].append((n, cluster, weight))
        budget -= len(values) if len(values) > _FEW_CLUSTERS else 0
    groups = []
    for (power, _), rows in found.items():
        members, cells, weights = map(np.array, zip(*rows, strict=True))
        groups.append((power, members, cells.astype(np.int64), weights, least[power]))
    return groups


def _values(table: RateTable, n: int, factors: list[float]) -> list[float]:
    """Instance n's value at each power. The graph engine can tell whether a bad one is ever reached."""
    template = table.instances.template
    values = [float(rates.weights[n]) * factor for rates, factor in zip(table.rates, factors, strict=True)]
    if not all(map(math.isfinite, values)) or (template.is_rule and next(filter(None, values), 0) < 0):
        raise NotCovered(f"{template.label} is negative or not finite in some states")
    return values
