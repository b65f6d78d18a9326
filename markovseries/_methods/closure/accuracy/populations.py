"""The error from what happens to a whole population at once, which no window sees.

Particles or holes that breed can die out, and then wait for a seed. Particles that come in groups keep a
parity, or a difference between sublattices.
"""

from typing import NamedTuple

import numpy as np

from markovseries._base.types import Integers
from markovseries._methods.closure.system import System
from markovseries._methods.closure.windows.cell_sets import bits
from markovseries._methods.closure.windows.local_model import Placed

_HALF_FULL = 0.25  # the chance of a parent and of room, at that density


class _Population(NamedTuple):
    kinds: frozenset[int]
    sign: int  # 1 for the particles of these kinds, and -1 for their absence


def population_error(system: System) -> float:
    """Relative, for every observable."""
    kinds = range(system.model.cells.kinds)
    groups = {frozenset(kinds), *(frozenset([kind]) for kind in kinds)}
    populations = (_Population(group, sign) for group in groups for sign in (1, -1))
    return max(_of_breeding(system, each) for each in populations) + max(
        _of_groups(system, each) for each in groups
    )


def _sites(system: System, cells: int, kinds: frozenset[int]) -> list[int]:
    places = (divmod(cell, system.model.cells.kinds) for cell in bits(cells))
    return [site for site, kind in places if kind in kinds]


def _gain(system: System, move: Placed, kinds: frozenset[int]) -> int:
    return len(_sites(system, move.shape.puts, kinds)) - len(_sites(system, move.shape.takes, kinds))


def _of_groups(system: System, kinds: frozenset[int]) -> float:
    """The share of arrivals that come several at a time."""
    gains = np.array([_gain(system, move, kinds) for move in system.model.moves])
    if gains.max(initial=0) < 2:
        return 0.0
    flows = gains * [move.weights @ system.joint(move.shape, move.origins) for move in system.model.moves]
    return float(flows[gains > 1].sum() / (flows[gains > 0].sum() + 1e-300))


def _parents(system: System, move: Placed, population: _Population) -> list[int]:
    """The sites at which a move needs members. The room for what it puts does not count."""
    shape = move.shape
    cells = shape.present if population.sign > 0 else shape.absent & ~system.model.cells.excluded(shape.puts)
    return _sites(system, cells, population.kinds)


def _of_breeding(system: System, population: _Population) -> float:
    """By how much births outnumber all other arrivals, on the stretch of the lattice where there are any."""
    moves, (kinds, sign) = system.model.moves, population
    births = [
        move for move in moves if sign * _gain(system, move, kinds) > 0 and _parents(system, move, population)
    ]
    homes = [
        (move.origins[move.weights > 0] + site)
        for move in births
        for site in _parents(system, move, population)
    ]
    if not any(map(len, homes)):
        return 0.0
    first, last = np.concatenate(homes).min(), np.concatenate(homes).max()

    def inside(move: Placed, sites: list[int]) -> Integers:
        return sum(
            ((first <= move.origins + site) & (move.origins + site <= last) for site in sites),
            0 * move.origins,
        )

    # From a tiny seed, the population may not have grown by the time that the iteration stops.
    born = sum(
        move.weights @ np.maximum(system.joint(move.shape, move.origins), _HALF_FULL) for move in births
    )
    seeds = 0.0
    for move in moves:
        shape = move.shape
        gains = sign * (
            inside(move, _sites(system, shape.puts, kinds)) - inside(move, _sites(system, shape.takes, kinds))
        )
        is_seed = (gains > 0) & (inside(move, _parents(system, move, population)) == 0)
        # Once the population has gone, a seed that needs nothing else always has room.
        is_free = not (shape.present if sign > 0 else shape.absent)
        seeds += float((move.weights * is_seed * (1 if is_free else system.joint(shape, move.origins))).sum())
    return float(1 - seeds / born) if born > seeds else 0.0
