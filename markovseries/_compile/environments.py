"""The values that a lattice model's counters take together, where those are few."""

from __future__ import annotations

from .binding import BoundModel, RateTable

MOST_ENVIRONMENTS = 16
Counts = tuple[int, ...]


def environments_of(bound: BoundModel) -> list[Counts] | str:
    """The initial one is first. If there are too many, the reason."""
    found = [bound.layout.initial[1]]
    for counts in found:
        for table in bound.rules if counts else ():
            after = counts_after(table, counts)
            if after is not None and after not in found and _may_fire(table, counts):
                if len(found) == MOST_ENVIRONMENTS:
                    label = table.instances.template.label
                    return f"{label} gives the counters more than {MOST_ENVIRONMENTS} states"
                found.append(after)
    return found


def counts_after(table: RateTable, counts: tuple[int, ...]) -> tuple[int, ...] | None:
    """The counters once the rule has fired, or None if they stop it."""
    instances = table.instances
    rows = list(
        zip(counts, instances.counts_taken, instances.counts_put, instances.space.maxima, strict=True)
    )
    if all(need <= count <= most + need - gain for count, need, gain, most in rows):
        return tuple(count - need + gain for count, need, gain, _ in rows)
    return None


def _may_fire(table: RateTable, counts: Counts) -> bool:
    """Whether the rule's rate can be other than 0 at these counts, whatever stands on the lattice."""
    return any(
        weight and (not rates.factors or rates.watched(n) or rates.float_factor(n, (), counts))
        for rates in table.rates
        for n, weight in enumerate(rates.weights)
    )
