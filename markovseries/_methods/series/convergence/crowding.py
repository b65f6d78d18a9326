"""Find what depends on the number of particles on a whole lattice, such as a finite pool.

That number is large where each site is nearly empty, so no local ratio of terms warns of it.
"""

from collections.abc import Iterator

import numpy as np

from markovseries._compile.binding import BoundModel, RateTable
from markovseries._results.resummation.diagnostics import Crowding

_FEWEST_WATCHED = 7  # cells; fewer are a neighbourhood
_MOST_PARTICLES = 300


def crowding_of(bound: BoundModel, order: int) -> list[Crowding]:
    """The rates and observables that count particles, and are no polynomial that the order can hold."""
    found = [each for table in bound.rules for each in (*_pools(table, bound), *_watched(table, bound, None))]
    for name, output in bound.outputs.items():
        tables = [bound.table(each) for each, _ in output.templates if not each.template.is_rule]
        found += [each for table in tables for each in _watched(table, bound, name)]
    return [each for each in found if np.diff(each.values, order + 1).any()]


def _pools(table: RateTable, bound: BoundModel) -> Iterator[Crowding]:
    """The pools of a rule that adds a particle: each counter that it uses up, or fills."""
    instances = table.instances
    if not table.rates or table.rates[0].factors or instances.puts.shape[1] <= instances.takes.shape[1]:
        return
    capacity = bound.space.cells // len(bound.space.kinds_on[0]) // max(bound.space.sizes)
    changes = np.subtract(instances.counts_put, instances.counts_taken).tolist()
    for count, change, most in zip(bound.layout.initial[1], changes, bound.space.maxima, strict=True):
        room = count if change < 0 else most - count
        if change and (uses := room / abs(change)) < min(capacity, _MOST_PARTICLES):
            yield Crowding(np.append(np.ones(int(uses)), 0.0), 1.0, None)


def _watched(table: RateTable, bound: BoundModel, observable: str | None) -> Iterator[Crowding]:
    """The factor of a table's middle instance, at its first power, as the cells that it reads fill up."""
    if not table.rates:
        return
    space, rates, middle = bound.space, table.rates[0], len(table.instances) // 2
    watched, counts = rates.watched(middle), bound.layout.initial[1]
    if len(watched) < _FEWEST_WATCHED:
        return
    cells = [cell for cell in table.instances.takes[middle].tolist() if cell >= 0]
    values = [rates.float_factor(middle, set(cells), counts)]
    for cell in watched:
        if len(values) <= _MOST_PARTICLES and not space.overlap(np.array(cells, int), cell).any():
            cells.append(cell)
            values.append(rates.float_factor(middle, set(cells), counts))
    share = len(np.unique(space.site[watched])) / len(np.unique(space.site[:-1]))
    if np.isfinite(values).all():
        yield Crowding(np.array(values), share, observable)
