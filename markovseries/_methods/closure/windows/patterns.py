"""Group the instances of a rule or term by the pattern that they ask for, wherever they stand.

A value that depends on neighbours becomes one pattern for each arrangement of them.
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from markovseries._base.errors import InputError
from markovseries._base.types import Floats, Integers
from markovseries._compile.binding import RateTable, bad_value
from markovseries._compile.environments import Counts
from .cell_sets import Cells, bits

_MOST_ARRANGEMENTS = 300  # for one instance


def not_local(reason: str, is_observable: bool = False) -> InputError:
    remedy = "Leave it out with `observables`" if is_observable else "Use the series"
    return InputError(f"The closure cannot take this model: {reason}. {remedy}, or simulate.")


class Pattern(NamedTuple):
    """Sets of `Cells`, counted from an origin."""

    present: int
    absent: int
    takes: int
    puts: int


class Group(NamedTuple):
    pattern: Pattern
    instances: Integers
    origins: Integers  # sites, counted from the lattice's first
    factors: Floats | float


def groups_of(table: RateTable, cells: Cells, counts: Counts) -> Iterator[Group]:
    return _with_factors(table, cells, counts) if table.rates[0].factors else _without_factors(table, cells)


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
        yield Group(Pattern(takes, 0, takes, puts), left[is_alike], origins[left[is_alike]], 1.0)
        left = left[~is_alike]


def _with_factors(table: RateTable, cells: Cells, counts: Counts) -> Iterator[Group]:
    instances, (rates,), template = table.instances, table.rates, table.instances.template
    rows: dict[Pattern, list[tuple[int, int, float]]] = defaultdict(list)
    for n in np.flatnonzero(rates.weights).tolist():
        named = instances.takes[n].tolist(), instances.puts[n].tolist(), rates.watched(n)
        origin = min((cell for each in named for cell in each if cell >= 0), default=0) // cells.kinds
        start = origin * cells.kinds
        takes, puts, watched = (_as_bits(each, start) for each in named)
        watched &= ~cells.excluded(takes | puts)
        arrangements = list(itertools.islice(cells.arrangements(watched), _MOST_ARRANGEMENTS + 1))
        if len(arrangements) > _MOST_ARRANGEMENTS:
            raise not_local(f"{template.label} looks at too many sites at once", not template.is_rule)
        for others in arrangements:
            occupied = [start + cell for cell in bits(takes | others)]
            factor = rates.float_factor(n, occupied, counts)
            value = factor * rates.weights[n]
            if not math.isfinite(value) or (value < 0 and template.is_rule and not table.is_signed):
                raise bad_value(instances, n, instances.space.label(occupied, counts), value)
            if factor:
                rows[Pattern(takes | others, watched & ~others, takes, puts)].append((n, origin, factor))
    for pattern, own in rows.items():
        members, origins, factors = map(np.array, zip(*own, strict=True))
        yield Group(pattern, members, origins, factors)


def _as_bits(cells: list[int], start: int = 0) -> int:
    return sum(1 << (cell - start) for cell in set(cells) if cell >= 0)
