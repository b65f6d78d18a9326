"""A model seen as local rules on one open lattice, which is what the sweep and the closure need.

Cell `site * kinds + kind` is that particle at that site, counted from the lattice's first. An *environment*
is one of the few sets of values that the counters take together.
"""

import bisect
import operator
from collections.abc import Iterator, Sequence
from typing import Literal

from .binding import BoundModel, RateTable
from .layout import cumulants_of

MOST_ENVIRONMENTS = 16
Counts = tuple[int, ...]
Obstacle = Literal["lattices", "cumulant", "counters", "neighbours", "other"]


class OpenLattice:
    """The base of each method's view of a model. A method words its own `refusal`."""

    subject = "it"  # what a refusal calls the model
    environments: list[Counts]  # A method finds them after its own checks, which take precedence.

    def __init__(self, bound: BoundModel) -> None:
        self.bound, space = bound, bound.space
        if len(space.ends) != 1:
            raise self.refusal(f"{self.subject} has {len(space.ends)} lattices, not one", "lattices")
        (track,) = bound.layout.prepared.lattices
        if track.is_ring or track.is_network:
            raise self.refusal(f"its lattice is a {'ring' if track.is_ring else 'graph'}")
        for name in cumulants_of(bound.outputs):
            raise self.refusal(f"'{name}' is a cumulant", "cumulant", is_observable=True)
        self.sizes = tuple(space.sizes[kind] for kind in space.kinds_on[0])
        self.kinds, self.sites, self.width = len(self.sizes), space.cells // len(self.sizes), bound.width

    def refusal(self, reason: str, obstacle: Obstacle = "other", is_observable: bool = False) -> Exception:
        raise NotImplementedError

    def check_local(self, table: RateTable) -> None:
        template = table.instances.template
        if template.takes.whole_kinds or template.puts.whole_kinds:
            raise self.refusal(f"{template.label} acts on the whole lattice")

    def find_environments(self) -> list[Counts]:
        """The environments that the rules can reach, beginning with the initial one."""
        _, initial = self.bound.layout.initial
        found = [initial]
        for counts in found:
            for table in self.bound.rules if counts else ():
                after = counts_after(table, counts)
                if after is not None and after not in found and _may_fire(table, counts):
                    if len(found) == MOST_ENVIRONMENTS:
                        label = table.instances.template.label
                        reason = f"{label} gives the counters more than {MOST_ENVIRONMENTS} states"
                        raise self.refusal(reason, "counters")
                    found.append(after)
        return found

    def tabulate(
        self, table: RateTable, n: int, counts: Counts, free: Sequence[int], most_cells: float, most_rows: int
    ) -> Iterator[tuple[tuple[int, ...], list[float]]]:
        """Each arrangement of neighbours in the `free` cells, smallest first, and instance n's factors there.

        `free` ascends. Each power has a factor. With what it takes, an arrangement has up to `most_cells`.
        """
        template, taken = table.instances.template, [c for c in table.instances.takes[n].tolist() if c >= 0]
        rates = table.rates
        arrangements: list[tuple[int, ...]] = [()]
        for neighbours in arrangements:
            cells = [*taken, *neighbours]
            factors = [each.float_factor(n, cells, counts) if each.weights[n] else 0.0 for each in rates]
            yield neighbours, factors
            if len(cells) < most_cells:
                later = free[bisect.bisect(free, neighbours[-1]) :] if neighbours else free
                arrangements += [(*neighbours, cell) for cell in later if self._fits(cell, cells)]
            if len(arrangements) > most_rows:
                reason = f"{template.label} looks at too many sites at once"
                raise self.refusal(reason, "neighbours", is_observable=not template.is_rule)

    def _fits(self, cell: int, others: list[int]) -> bool:
        kinds, sizes = self.kinds, self.sizes
        site, size = cell // kinds, sizes[cell % kinds]
        return not any(-sizes[other % kinds] < other // kinds - site < size for other in others)


def counts_after(table: RateTable, counts: Counts) -> Counts | None:
    """The counters once the rule has fired, or None if they stop it."""
    instances = table.instances
    taken, put = instances.counts_taken, instances.counts_put
    after = tuple(count - need + gain for count, need, gain in zip(counts, taken, put, strict=True))
    is_allowed = all(map(operator.le, taken, counts)) and all(map(operator.le, after, instances.space.maxima))
    return after if is_allowed else None


def _may_fire(table: RateTable, counts: Counts) -> bool:
    """Whether the rule's rate can be other than 0 at these counts, whatever stands on the lattice."""
    return any(
        weight and (not rates.factors or rates.watched(n) or rates.float_factor(n, (), counts))
        for rates in table.rates
        for n, weight in enumerate(rates.weights)
    )
