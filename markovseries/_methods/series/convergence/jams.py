"""Look for slow states that hold more particles than an order does, without exploring up to them.

Only a rule that takes or watches several particles can make a jam. So put just those particles on an
empty lattice, let them move as they most likely would, and note how slow they get.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from markovseries._base.types import Floats
from markovseries._compile.binding import BoundModel, RateTable
from markovseries._linalg.sparse_maps import as_floats
from markovseries._results.resummation.diagnostics import Sojourns
from markovseries._states.packed.packing import PackedStates
from markovseries._states.rule_dynamics import RuleDynamics

_MOST_INSTANCES = 30  # of a rule: its slowest, and as many spread over the lattice
_MOST_WATCHED = 6  # cells whose every subset is tried; of more, the nearest ones are filled in turn
_MOST_PARTICLES, _MOST_STEPS = 30, 20


def with_jams(sojourns: Sojourns, bound: BoundModel, seen: int) -> Sojourns:
    """The sojourn times, which are complete up to `seen` particles, with those of larger jams added."""
    if bound.layout.initial[0] or not len(sojourns.longest):
        return sojourns
    seeds = {cells for table in bound.rules for cells in _seeds(table, bound) if len(cells) > seen}
    if not seeds:
        return sojourns
    sojourns = sojourns.extended(max(map(len, seeds)))
    longest, counts = sojourns.longest.copy(), bound.layout.initial[1]
    stays = _longest_stays(RuleDynamics(bound), PackedStates.of([(cells, counts) for cells in seeds], ()))
    np.maximum.at(longest, [len(cells) - 1 for cells in seeds], stays)
    # Particles that queue behind a jam do not end it.
    longest[seen:] = np.maximum.accumulate(longest[seen:])
    return Sojourns(longest, sojourns.arrivals)


def sizes_by_particles(bound: BoundModel, name: str) -> Floats:
    """The total weight of an observable's terms that need 1, 2, ... particles."""
    sizes = np.zeros(_MOST_PARTICLES + 1)
    for instances, _ in bound.outputs[name].templates:
        needed = np.minimum((instances.takes >= 0).sum(axis=1), _MOST_PARTICLES)
        for rates in bound.table(instances).rates:
            sizes += np.bincount(needed, np.abs(as_floats(rates.weights)), len(sizes)) * (rates.power == 0)
    return np.trim_zeros(sizes[1:], "b")


def _seeds(table: RateTable, bound: BoundModel) -> Iterator[tuple[int, ...]]:
    """The cells that an instance takes, together with some that it watches."""
    instances, space = table.instances, bound.space
    if not table.rates:
        return
    rates = table.rates[0]
    if rates.power or (instances.takes.shape[1] < 2 and not rates.factors):
        return
    put = np.concatenate([rule.instances.puts.ravel() for rule in bound.rules])
    taken = np.concatenate([rule.instances.takes.ravel() for rule in bound.rules])
    usable = set(np.intersect1d(put, taken).tolist())
    possible = np.flatnonzero(rates.weights != 0)
    slowest = possible[np.argsort(rates.weights[possible], kind="stable")[:_MOST_INSTANCES]]
    spread = possible[np.linspace(0, len(possible) - 1, _MOST_INSTANCES).astype(int)] if len(possible) else []
    for n in {*slowest, *spread}:
        takes = instances.takes[n].tolist()
        watched = [cell for cell in rates.watched(n) if cell in usable]
        watched.sort(key=lambda cell: abs(cell - takes[0]) if takes else 0)
        if len(watched) <= _MOST_WATCHED:
            choices = [c for count in range(len(watched) + 1) for c in itertools.combinations(watched, count)]
        else:
            choices = [tuple(watched[:count]) for count in range(min(len(watched), _MOST_PARTICLES) + 1)]
        for choice in choices if usable.issuperset(takes) else ():
            cells = list(takes)
            for cell in choice:
                cells += [] if space.overlap(np.array(cells, int), cell).any() else [cell]
            yield tuple(sorted(cells))


def _longest_stays(dynamics: RuleDynamics, states: PackedStates) -> Floats:
    """The longest mean stay on the likeliest path from each of these states, while no particle leaves."""
    longest, walks = np.zeros(len(states)), np.arange(len(states))
    for _ in range(_MOST_STEPS):
        moves = dynamics.moves(states, 0, is_checked=False)
        rate = as_floats(moves.value)
        # A state whose rates fail may be one that the chain never reaches.
        is_valid = np.bincount(moves.source, ~((rate >= 0) & (rate < np.inf)), len(states)) == 0
        with np.errstate(divide="ignore"):
            stays = 1 / np.bincount(moves.source, rate, len(states))
        longest[walks[is_valid]] = np.maximum(longest[walks], stays)[is_valid]
        by_rate = np.lexsort((-rate, moves.source))
        moved, first = np.unique(moves.source[by_rate], return_index=True)
        reached = moves.targets[by_rate[first]]
        goes_on = is_valid[moved] & (reached.lengths >= states.lengths[moved])
        states, walks = reached[np.flatnonzero(goes_on)], walks[moved[goes_on]]
        if not len(states):
            break
    return longest
