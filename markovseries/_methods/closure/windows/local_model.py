"""A model's rules and observables as shapes that are the same at every site, with a weight for each site."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from markovseries._base.errors import InputError
from markovseries._base.types import Floats, Integers
from markovseries._compile.binding import BoundModel, RateTable
from markovseries._compile.open_lattice import Obstacle, OpenLattice, counts_after
from markovseries._compile.rate_derivatives import Derivatives, DerivativeTable
from markovseries._states.generator_derivatives import opens_states
from .cell_sets import Cells, bits
from .patterns import Group, Shape, groups_of

_WIDEST_RATES = 1e30
_MOST_SHAPES = 100  # of one rule or term


class Placed(NamedTuple):
    """A shape at some sites, counted from the lattice's first."""

    shape: Shape
    origins: Integers
    weights: Floats
    instances: Integers
    label: str
    uses_counters: bool
    parameters: Integers | None = None  # if the weights are derivatives: by which number


class LocalModel(OpenLattice):
    """A model as the closure sees it. Raises an InputError unless its rules and observables are local."""

    def __init__(self, bound: BoundModel) -> None:
        super().__init__(bound)
        self.environments, self.cells = self.find_environments(), Cells(self.sizes)
        known = {id(table): list(self._placed(table)) for table in bound.rules}
        self.moves = [each for placed in known.values() for each in placed if _changes(each.shape)]
        self.observed = [
            (each, entries[each.instances], id(table) in known)
            for table, entries in bound.observed()
            for each in (known[id(table)] if id(table) in known else self._placed(table))
        ]
        self.move_derivatives: list[Placed] = []
        self.observed_derivatives: list[tuple[Placed, Integers, bool]] = []
        self._check_conservation()
        weights = np.concatenate([[], *(each.weights[each.weights > 0] for each in self.moves)])
        if len(weights) and weights.max() / _WIDEST_RATES > weights.min():
            raise self.refusal(f"its rates differ by a factor of over {_WIDEST_RATES:g}")
        self.stiffness = float(weights.max() / weights.min()) if len(weights) else 1.0

    def refusal(self, reason: str, obstacle: Obstacle = "other", is_observable: bool = False) -> Exception:
        remedy = "Leave it out with `observables`" if is_observable else "Use the series"
        return InputError(f"The closure cannot take this model: {reason}. {remedy}, or simulate.")

    def with_derivatives(self, derivatives: Derivatives) -> LocalModel:
        """A copy that has its derivatives too. A move with a derivative but no rate gets a weight of 0."""

        def placed(derivative: DerivativeTable) -> Iterator[Placed]:
            for each in self._placed(derivative.table):
                yield each._replace(parameters=derivative.columns[each.instances])

        other = copy.copy(self)
        other.move_derivatives = [
            each for derivative in derivatives.rules for each in placed(derivative) if _changes(each.shape)
        ]
        weightless = [each._replace(weights=0 * each.weights) for each in other.move_derivatives]
        other.moves = self.moves + weightless
        other.observed_derivatives = [
            (each, entries[each.instances], False)
            for derivative, entries in derivatives.observed()
            for each in placed(derivative)
        ]
        return other

    @property
    def is_forward(self) -> bool:
        """Whether it has no counters, and only a far jump moves a particle back."""
        cells, shapes = self.cells, (each.shape for each in self.moves)
        hops = (each for each in shapes if each.puts and each.takes)
        backward = (each for each in hops if cells.first_site(each.puts) < cells.first_site(each.takes))
        return len(self.environments) == 1 and all(
            cells.span(each.cells) > 3 * cells.footprint + 3 for each in backward
        )

    def _placed(self, table: RateTable) -> Iterator[Placed]:
        template = table.instances.template
        self.check_local(table)
        reads_counters = any(node.op == "count" for node in template.nodes())
        uses_counters = reads_counters or bool(template.takes.counts + template.puts.counts)
        for before, counts in enumerate(self.environments if table.rates else ()):
            if (reached := counts_after(table, counts)) not in self.environments:
                if table.is_signed and reached is not None and table.rates[0].weights.any():
                    raise opens_states(template.label)
                continue
            for count, group in enumerate(groups_of(self, table, self.cells, counts)):
                if count == _MOST_SHAPES:
                    reason = f"{template.label} relates sites at too many distances"
                    raise self.refusal(reason, is_observable=not template.is_rule)
                shape, origins = self._shape(group, before, self.environments.index(reached))
                weights = table.rates[0].weights[group.instances] * group.factors
                yield Placed(shape, origins, weights, group.instances, template.label, uses_counters)

    def _shape(self, group: Group, before: int, after: int) -> tuple[Shape, Integers]:
        """A group's shape and origins. It gains the cells on the lattice that must be empty for it to fit."""
        cells, margin = self.cells, self.cells.footprint
        present, absent, takes, puts, _, _ = group.pattern.moved(cells, margin)
        takes, puts, origins = takes & ~puts, puts & ~takes, group.origins - margin
        needed = cells.excluded(puts) & ~cells.excluded(present)
        last = min(self.sites - 1 - int(origins.min()), cells.last_site(needed))
        # What it puts counts as absent, so that a shape's conditions cover all its sites.
        absent |= puts | needed & cells.between(-int(origins.max()), last)
        first = cells.first_site(present | absent) if present | absent else margin
        return Shape(present, absent, takes, puts, before, after).moved(cells, -first), origins + first

    def _check_conservation(self) -> None:
        """Refuse rules that conserve a number of particles, which the closure's equations leave open."""
        kinds = self.cells.kinds
        changes = np.zeros((len(self.moves) + 1, kinds + len(self.environments[0]) + 1))
        for row, (shape, *_) in zip(changes, self.moves, strict=False):
            np.add.at(row, [cell % kinds for cell in bits(shape.puts)], 1)
            np.subtract.at(row, [cell % kinds for cell in bits(shape.takes)], 1)
            row[kinds:-1] = np.subtract(self.environments[shape.after], self.environments[shape.before])
        if np.linalg.matrix_rank(changes) < kinds + np.linalg.matrix_rank(changes[:, kinds:]):
            raise self.refusal("its rules conserve a number of particles, alone or together with a counter")


def parts_of(shape: Shape, cells: Cells, window: int) -> list[tuple[Shape, int]]:
    """A shape's parts, each with the site at which it begins. A jump too long for the window has two.

    One has all the particles that it needs, and the other all that it puts. No other rule is split, since
    the particles at distant sites can depend on each other in any way.
    """
    if cells.span(shape.cells) <= window or shape.before != shape.after:
        return [(shape, 0)]
    sites = sorted({cell // cells.kinds for cell in bits(shape.cells)})
    last, first = max(itertools.pairwise(sites), key=lambda pair: pair[1] - pair[0])
    rear, front = shape.moved(cells, 0, mask=cells.between(0, last)), shape.moved(cells, -first)
    is_jump = any(a.takes and b.puts and not (a.puts or b.present) for a, b in ((rear, front), (front, rear)))
    return [(rear, 0), (front, first)] if is_jump and first - last > cells.footprint else [(shape, 0)]


def _changes(shape: Shape) -> bool:
    return bool(shape.takes or shape.puts or shape.before != shape.after)
