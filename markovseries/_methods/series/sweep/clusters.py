"""Write each rate and observable as a sum over clusters of particles that must be present.

With f(S) the value when just the cells S are occupied, the cluster S has the weight
sum((-1) ** len(S - T) * f(T) for T in subsets(S)). A rate that looks at a neighbour so becomes a plain
rate and a correction on contact, and an order needs no cluster larger than itself.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from markovseries._compile.binding import RateTable
from markovseries._compile.environments import counts_after

MOST_CLUSTERS = 200_000


class NotCovered(Exception):
    """The reason why a model needs the graph engine, and a rewrite that would keep it on the sweep."""

    def __init__(self, reason: str, rewrite: str = "") -> None:
        super().__init__(f"{reason} (to stay on the sweep, {rewrite})" if rewrite else reason)


@dataclass
class Clusters:
    """Clusters of one size, from one table, power and environment."""

    table: RateTable
    power: int
    before: int
    after: int
    members: np.ndarray
    cells: np.ndarray
    weights: np.ndarray
    least_value: float = math.inf  # the smallest that the weights add up to in any state, 0 apart

    @property
    def size(self) -> int:
        return self.cells.shape[1]

    @property
    def takes(self) -> np.ndarray:
        return self.table.instances.takes[self.members]

    @property
    def puts(self) -> np.ndarray:
        return self.table.instances.puts[self.members]

    def only(self, mask: np.ndarray) -> Clusters:
        coefficients = (self.members[mask], self.cells[mask], self.weights[mask])
        return Clusters(self.table, self.power, self.before, self.after, *coefficients, self.least_value)


def clusters(
    table: RateTable, environments: list[tuple[int, ...]], order: int, observed: bool
) -> Iterator[Clusters]:
    """For an `observed` rule, the need to fit is part of the value. The kernels check it for moves."""
    instances = table.instances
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
                groups = _with_factors(table, counts, order, blocked)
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


def _without_factors(table: RateTable, order: int, blocked: bool) -> list[tuple[np.ndarray, np.ndarray, int]]:
    """(instances, cells, sign): inclusion and exclusion over the blockers."""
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


def _with_factors(table: RateTable, counts: tuple[int, ...], order: int, blocked: bool) -> list[Any]:
    instances, space = table.instances, table.instances.space
    site, reach = space.site.tolist(), space.reach.tolist()
    found: dict[tuple[int, int], list[Any]] = {}
    budget, least = MOST_CLUSTERS, {rates.power: math.inf for rates in table.rates}
    for n, row in enumerate(instances.takes.tolist()):
        taken = [cell for cell in row if cell >= 0]
        blockers = set(instances.blockers[n].tolist()) - {-1} if blocked else set()
        support = sorted(blockers.union(*(rates.watched(n) for rates in table.rates)))
        values: dict[tuple[int, ...], list[float]] = {}
        subsets: list[tuple[int, ...]] = [()]
        for subset in subsets:
            cells = [*taken, *subset]
            values[subset] = _values(table, n, cells, counts) if blockers.isdisjoint(subset) else []
            for k, rates in enumerate(table.rates):
                if values[subset] and values[subset][k]:
                    least[rates.power] = min(least[rates.power], abs(values[subset][k]))
                signed = [
                    (-1) ** (len(subset) - size) * value[k]
                    for size in range(len(subset) + 1)
                    for part in itertools.combinations(subset, size)
                    if (value := values[part])
                ]
                if weight := math.fsum(signed):
                    found.setdefault((rates.power, len(cells)), []).append((n, sorted(cells), weight))
            # One more than the order for a rule, to see whether a neighbour can stop a particle for good.
            if len(cells) < max(order, 1) + instances.template.is_rule:
                later = [cell for cell in support if not subset or cell > subset[-1]]
                subsets += [
                    (*subset, a)
                    for a in later
                    if not any(site[a] < reach[b] and site[b] < reach[a] for b in cells)
                ]
            if len(subsets) > budget:
                raise NotCovered(
                    f"{instances.template.label} looks at too many sites at once",
                    "look at fewer, or keep count in a counter up to 15",
                )
        budget -= len(subsets) if len(subsets) > 50 else 0
    return [
        (
            power,
            np.array(rows),
            np.array(cells, dtype=np.int64).reshape(len(rows), size),
            np.array(weights),
            least[power],
        )
        for (power, size), group in found.items()
        for rows, cells, weights in [zip(*group, strict=True)]
    ]


def _values(table: RateTable, n: int, cells: list[int], counts: tuple[int, ...]) -> list[float]:
    """Instance n's value at each power. The graph engine can tell whether a bad one is ever reached."""
    template = table.instances.template
    values = [
        float(rates.weights[n]) * rates.float_factor(n, cells, counts) if rates.weights[n] else 0.0
        for rates in table.rates
    ]
    if not all(map(math.isfinite, values)) or (template.is_rule and next(filter(None, values), 0) < 0):
        raise NotCovered(f"{template.label} is negative or not finite in some states")
    return values
