"""The error of taking distant sites to be independent, which no wider window would reveal."""

from __future__ import annotations

import numpy as np

from ..._types import Floats
from .cells import bits
from .system import System
from .weights import Jump

# Both are set by simulations of reinitiation, where the share s of particles that go round again adds
# about s ** 2 / (1 - s) times the chance to be blocked.
_PER_BLOCKED_JUMP, _LONGEST_LOOP = 0.35, 0.95
_PER_SWITCH, _PER_MEETING = 0.5, 1.5


def far_error(system: System) -> float:
    """Relative, for every observable."""
    jumps = sum(_of_jump(system, jump) for jump in system.weights.jumps if jump.shape.takes)
    return jumps + _of_counters(system)


def _of_jump(system: System, jump: Jump) -> float:
    model, has_room = system.model, system.conditional(*jump.other)
    leaving = system.outflow()[jump.origins + model.cells.first_site(jump.shape.takes)]
    flows = jump.weights * has_room * system.probability(jump.shape, jump.origins)
    shares = np.maximum(np.minimum(flows / (leaving + 1e-300), 1), _share_of_loop(system, jump, flows))
    # What needs two particles feels their correlation in full, however rarely they meet.
    everything = (*model.moves, *(placed for placed, _, _ in model.observed))
    meetings = 1.0 if any(placed.shape.present.bit_count() > 1 for placed in everything) else 1 - has_room
    return float((_PER_BLOCKED_JUMP * meetings * shares**2 / (1 - _LONGEST_LOOP * shares)).sum())


def _share_of_loop(system: System, jump: Jump, flows: Floats) -> Floats:
    """Of the net flow that short moves carry the other way. Hops to and fro hide it in a site's outflow."""
    cells, sites = system.model.cells, system.model.sites
    rightwards = np.zeros(sites)  # from each site to the next
    for shape, origins, weights, *_ in system.model.moves:
        if shape.takes.bit_count() == shape.puts.bit_count() and cells.span(shape.cells) <= system.length:
            moved = weights * system.probability(shape, origins)
            for cell in bits(shape.takes | shape.puts):
                sign = 1 if shape.takes >> cell & 1 else -1
                rightwards += sign * np.bincount(origins + cell // cells.kinds, moved, sites).cumsum()
    source, is_backward = jump.origins + cells.first_site(jump.shape.takes), jump.other[1] < jump.origins
    returning = np.maximum(np.where(is_backward, rightwards[source - 1], -rightwards[source]), 0)
    return np.minimum(flows, returning) / np.maximum(flows, returning + 1e-300)


def pair_errors(system: System) -> Floats:
    """By entry. Diffusion, or a slow kind or counter, relates particles over distances that no window spans.

    That changes a term of several particles by up to the chance to meet one. Among many particles of one
    kind it is one over their number.
    """
    model, errors = system.model, np.zeros(system.model.width)
    is_uniform = model.cells.kinds == 1 and len(model.environments) == 1
    if is_uniform and model.is_forward:
        return errors
    density = system.density()
    share = _PER_MEETING * min(density.max(), 1 / (density.sum() + 1e-300) if is_uniform else 1)
    for placed, entries, _ in (each for each in model.observed if each[0].shape.present.bit_count() > 1):
        errors += np.bincount(
            entries, np.abs(placed.weights) * system.joint(placed.shape, placed.origins), model.width
        )
    return share * errors


def _of_counters(system: System) -> float:
    """A counter that particles change carries news between all the sites that use it."""
    cells, switches = system.model.cells, system.weights.switches
    users = [placed for placed in system.model.moves if placed.uses_counters and placed.shape.cells]
    first = min((placed.origins.min() for placed in users), default=0)
    stop = max((placed.origins.max() + cells.span(placed.shape.cells) for placed in users), default=0)
    if stop - first <= system.length:
        return 0.0
    flows = np.array(
        [weights @ system.probability(shape, origins) for shape, origins, weights, *_ in switches]
    )
    is_by_particle = np.array([bool(placed.shape.cells) for placed in switches], bool)
    return _PER_SWITCH * flows[is_by_particle].sum() / (flows.sum() + 1e-300)
