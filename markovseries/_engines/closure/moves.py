"""Rules and observables as patterns that are the same at every site, with a weight for each site.

A rate that depends on neighbours becomes one pattern for each arrangement of them.
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._compilation.binding import BoundModel, RateTable, bad_value, cells_in
from ..._compilation.formulas import as_function, walk
from ..._errors import InputError
from ..._types import Floats, Integers
from ..environments import Counts, counts_after, environments_of
from .cells import Cells, bits

_MOST_ARRANGEMENTS, _MOST_SHAPES = 300, 100  # for one instance, and for one rule or term


def not_local(reason: str, is_observable: bool = False) -> InputError:
    remedy = (
        "Leave it out with `observables`, or simulate." if is_observable else "Use the series, or simulate."
    )
    return InputError(f"The closure cannot take this model: {reason}. {remedy}")


class Shape(NamedTuple):
    """Sets of `Cells`. The first site with any of them is 0."""

    present: int
    absent: int
    takes: int
    puts: int
    before: int  # the environment
    after: int

    @property
    def cells(self) -> int:
        return self.present | self.absent

    def map(self, mask: int, shift: int) -> Shape:
        """Only the cells in `mask`, and those so many bits lower."""
        present, absent, takes, puts = ((cells & mask) >> shift for cells in self[:4])
        return Shape(present, absent, takes, puts, self.before, self.after)


class Placed(NamedTuple):
    """A shape at some sites, counted from the lattice's first."""

    shape: Shape
    origins: Integers
    weights: Floats
    instances: Integers
    label: str
    uses_counters: bool


class LocalModel:
    """Raises an InputError unless the model is made of local rules on one open lattice."""

    def __init__(self, bound: BoundModel) -> None:
        space = bound.space
        if len(space.ends) != 1:
            raise not_local(f"it has {len(space.ends)} lattices, not one")
        (track,) = bound.layout.prepared.lattices
        if track.is_ring or track.is_network:
            raise not_local(f"its lattice is a {'ring' if track.is_ring else 'graph'}")
        if isinstance(environments := environments_of(bound), str):
            raise not_local(environments)
        self.environments, self.width, self.outputs = environments, bound.width, bound.outputs
        self.cells = Cells(tuple(space.sizes[kind] for kind in space.kinds_on[0]))
        self.sites = space.cells // self.cells.kinds
        known = {id(table): list(self._placed(table)) for table in bound.rules}
        self.moves = [each for placed in known.values() for each in placed if _changes(each.shape)]
        self.observed = [
            (each, entries[each.instances], id(table) in known)
            for table, entries in bound.observed()
            for each in (known[id(table)] if id(table) in known else self._placed(table))
        ]
        self._check_conservation()

    def _placed(self, table: RateTable) -> Iterator[Placed]:
        family = table.instances.family
        if family.takes.whole_kinds or family.puts.whole_kinds:
            raise not_local(f"{family.label} acts on the whole lattice")
        if not table.rates or not (weights := table.rates[0].weights).any():
            return
        reads_counters = any(
            node.op == "count" for monomial in family.monomials for node in walk(monomial.factor)
        )
        uses_counters = bool(reads_counters or family.takes.counts or family.puts.counts)
        for before, counts in enumerate(self.environments):
            if (reached := counts_after(table, counts)) not in self.environments:
                continue
            after = self.environments.index(reached)
            groups = (
                self._with_factors(table, counts) if table.rates[0].factors else self._without_factors(table)
            )
            for count, ((present, absent, takes, puts), members, origins, factors) in enumerate(groups):
                if count == _MOST_SHAPES:
                    raise not_local(f"{family.label} relates sites at too many distances", not family.is_rule)
                shape, shift = self._shape(Shape(present, absent, takes, puts, before, after), origins)
                yield Placed(
                    shape, origins + shift, weights[members] * factors, members, family.label, uses_counters
                )

    def _shape(self, bare: Shape, origins: Integers) -> tuple[Shape, int]:
        """With the cells that must be empty for what it puts to fit, and how far its origin has moved."""
        cells, margin = self.cells, self.cells.footprint
        present, absent, takes, puts = (cells.shifted(each, margin) for each in bare[:4])
        needed = cells.excluded(puts & ~takes) & ~cells.excluded(present)
        last = min(margin + self.sites - 1 - int(origins.min()), cells.last_site(needed))
        absent |= needed & cells.between(
            margin - int(origins.max()), last
        )  # as far as they are ever on the lattice
        # What it puts counts as absent, so that a shape's conditions cover all its sites.
        shape = Shape(
            present, absent | puts & ~present, takes & ~puts, puts & ~takes, bare.before, bare.after
        )
        first = cells.first_site(shape.cells) if shape.cells else margin
        return shape.map(-1, first * cells.kinds), first - margin

    def _without_factors(
        self, table: RateTable
    ) -> Iterator[tuple[tuple[int, ...], Integers, Integers, float]]:
        takes, puts, kinds = table.instances.takes, table.instances.puts, self.cells.kinds
        both = np.hstack([takes, puts])
        origins = (
            np.where(both < 0, self.sites * kinds, both).min(axis=1, initial=self.sites * kinds) // kinds
        )
        origins[origins == self.sites] = 0
        relative = np.where(both < 0, -1, both - kinds * origins[:, None])
        left = np.flatnonzero(table.rates[0].weights)
        while len(left):
            row, is_alike = relative[left[0]].tolist(), (relative[left] == relative[left[0]]).all(axis=1)
            taken, put = _as_bits(row[: takes.shape[1]]), _as_bits(row[takes.shape[1] :])
            yield (taken, 0, taken, put), left[is_alike], origins[left[is_alike]], 1.0
            left = left[~is_alike]

    def _with_factors(
        self, table: RateTable, counts: Counts
    ) -> Iterator[tuple[tuple[int, ...], Integers, Integers, Floats]]:
        instances, (rates,), cells = table.instances, table.rates, self.cells
        assert rates.factors
        groups: dict[tuple[int, ...], list[tuple[int, int, float]]] = defaultdict(list)
        for n in np.flatnonzero(rates.weights).tolist():
            taken, put, watched = (
                instances.takes[n].tolist(),
                instances.puts[n].tolist(),
                cells_in(rates.factors[n]),
            )
            origin = min((cell for cell in taken + put + watched if cell >= 0), default=0) // cells.kinds
            start, function = origin * cells.kinds, as_function(rates.factors[n])
            takes, puts, free = (
                _as_bits([c - start for c in each if c >= 0]) for each in (taken, put, watched)
            )
            free &= ~cells.excluded(takes | puts)
            arrangements = list(itertools.islice(cells.arrangements(free), _MOST_ARRANGEMENTS + 1))
            if len(arrangements) > _MOST_ARRANGEMENTS:
                raise not_local(
                    f"{instances.family.label} looks at too many sites at once", not instances.family.is_rule
                )
            for others in arrangements:
                occupied = [start + cell for cell in bits(takes | others)]
                try:
                    with np.errstate(all="ignore"):
                        factor = float(function(occupied, counts))
                except (ArithmeticError, TypeError):
                    factor = math.nan
                value = factor * rates.weights[n]
                if not math.isfinite(value) or (value < 0 and instances.family.is_rule):
                    raise not_local(
                        str(bad_value(instances, n, instances.space.label(occupied, counts), value)).rstrip(
                            "."
                        )
                    )
                if factor:
                    groups[takes | others, free & ~others, takes, puts].append((n, origin, factor))
        for key, rows in groups.items():
            members, origins, factors = map(np.array, zip(*rows, strict=True))
            yield key, members, origins, factors

    def _check_conservation(self) -> None:
        """The equations of the closure would leave a conserved number open."""
        kinds = self.cells.kinds
        changes = np.zeros((len(self.moves) + 1, kinds + len(self.environments[0])))
        for row, (shape, *_) in zip(changes, self.moves, strict=False):
            np.add.at(row, [cell % kinds for cell in bits(shape.puts)], 1)
            np.subtract.at(row, [cell % kinds for cell in bits(shape.takes)], 1)
            row[kinds:] = np.subtract(self.environments[shape.after], self.environments[shape.before])
        if np.linalg.matrix_rank(changes) < kinds + (
            np.linalg.matrix_rank(changes[:, kinds:]) if changes[:, kinds:].any() else 0
        ):
            raise not_local("its rules conserve a number of particles, alone or together with a counter")


def parts_of(shape: Shape, cells: Cells, window: int) -> list[tuple[Shape, int]]:
    """Split at its widest gaps until each part fits into the window. With the site at which each begins."""
    if cells.span(shape.cells) <= window:
        return [(shape, 0)]
    sites = sorted({cell // cells.kinds for cell in bits(shape.cells)})
    last, first = max(itertools.pairwise(sites), key=lambda pair: pair[1] - pair[0])
    if first - last <= cells.footprint:
        return [(shape, 0)]
    rear, front = shape.map(cells.between(0, last), 0), shape.map(-1, first * cells.kinds)
    return parts_of(rear, cells, window) + [(part, first + at) for part, at in parts_of(front, cells, window)]


def _changes(shape: Shape) -> bool:
    return bool(shape.takes or shape.puts or shape.before != shape.after)


def _as_bits(cells: list[int]) -> int:
    return sum(1 << cell for cell in set(cells) if cell >= 0)
