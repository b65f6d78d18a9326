"""Group the instances of a rule or term by the pattern that they ask for, wherever they stand.

A value that depends on neighbours becomes one pattern for each arrangement of them.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from markovseries._base.types import Floats, Integers
from markovseries._compile.binding import RateTable, bad_value
from markovseries._compile.open_lattice import Counts, OpenLattice
from .cell_sets import Cells, bits

_MOST_ARRANGEMENTS = 300  # for one instance


class Shape(NamedTuple):
    """What a move or term needs and does, as sets of `Cells` that are counted from an origin."""

    present: int
    absent: int
    takes: int
    puts: int
    before: int = 0  # the environment
    after: int = 0

    @property
    def cells(self) -> int:
        return self.present | self.absent

    def moved(self, cells: Cells, sites: int, mask: int = -1) -> Shape:
        """The shape so many sites further on, or its part within `mask`."""
        *sets, before, after = self
        present, absent, takes, puts = (cells.shifted(each & mask, sites) for each in sets)
        return Shape(present, absent, takes, puts, before, after)


class Group(NamedTuple):
    """The instances that ask for one pattern. The environments of its shape are still 0."""

    pattern: Shape
    instances: Integers
    origins: Integers  # sites, counted from the lattice's first
    factors: Floats | float


def groups_of(lattice: OpenLattice, table: RateTable, cells: Cells, counts: Counts) -> Iterator[Group]:
    (rates,) = table.rates
    return _with_factors(lattice, table, cells, counts) if rates.factors else _without_factors(table, cells)


def _without_factors(table: RateTable, cells: Cells) -> Iterator[Group]:
    named, taken = np.hstack([table.instances.takes, table.instances.puts]), table.instances.takes.shape[1]
    highest = named.max(axis=1, initial=0, keepdims=True)
    origins = np.hstack([np.where(named < 0, highest, named), highest]).min(axis=1) // cells.kinds
    relative = np.where(named < 0, -1, named - cells.kinds * origins[:, None])
    left = np.flatnonzero(table.rates[0].weights)
    while len(left):
        row = relative[left[0]]
        is_alike = (relative[left] == row).all(axis=1)
        takes, puts = _as_bits(row[:taken].tolist()), _as_bits(row[taken:].tolist())
        yield Group(Shape(takes, 0, takes, puts), left[is_alike], origins[left[is_alike]], 1.0)
        left = left[~is_alike]


def _with_factors(lattice: OpenLattice, table: RateTable, cells: Cells, counts: Counts) -> Iterator[Group]:
    instances, (rates,), template = table.instances, table.rates, table.instances.template
    rows: dict[Shape, list[tuple[int, int, float]]] = defaultdict(list)
    for n in np.flatnonzero(rates.weights).tolist():
        named = instances.takes[n].tolist(), instances.puts[n].tolist(), rates.watched(n)
        origin = min((cell for each in named for cell in each if cell >= 0), default=0) // cells.kinds
        start = origin * cells.kinds
        takes, puts, watched = (_as_bits(each, start) for each in named)
        watched &= ~cells.excluded(takes | puts)
        free = [start + cell for cell in bits(watched)]
        tabulated = lattice.tabulate(table, n, counts, free, math.inf, _MOST_ARRANGEMENTS)
        for others, (factor,) in sorted((_as_bits(each, start), factors) for each, factors in tabulated):
            value = factor * rates.weights[n]
            if not math.isfinite(value) or (value < 0 and template.is_rule and not table.is_signed):
                occupied = [start + cell for cell in bits(takes | others)]
                raise bad_value(instances, n, instances.space.label(occupied, counts), value)
            if factor:
                rows[Shape(takes | others, watched & ~others, takes, puts)].append((n, origin, factor))
    for pattern, own in rows.items():
        members, origins, factors = map(np.array, zip(*own, strict=True))
        yield Group(pattern, members, origins, factors)


def _as_bits(cells: Iterable[int], start: int = 0) -> int:
    return sum(1 << (cell - start) for cell in set(cells) if cell >= 0)
