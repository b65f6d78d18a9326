"""The error of taking distant sites to be independent, which no wider window would reveal."""

from __future__ import annotations

import numpy as np

from .system import System
from .weights import Jump

# Both are set by simulations of reinitiation, where the share s of particles that go round again adds
# about s ** 2 / (1 - s) times the chance to be blocked.
_PER_BLOCKED_JUMP, _LONGEST_LOOP = 0.35, 0.95
_PER_SWITCH = 0.5


def far_error(system: System) -> float:
    """Relative, for every observable."""
    jumps = sum(_of_jump(system, jump) for jump in system.weights.jumps if jump.shape.takes)
    return jumps + _of_counters(system)


def _of_jump(system: System, jump: Jump) -> float:
    model, has_room = system.model, system.conditional(*jump.other)
    leaving = system.outflow()[jump.origins + model.cells.first_site(jump.shape.takes)]
    flows = jump.weights * has_room * system.probability(jump.shape, jump.origins)
    shares = np.minimum(flows / (leaving + 1e-300), 1)
    # What needs two particles feels their correlation in full, however rarely they meet.
    everything = (*model.moves, *(placed for placed, _, _ in model.observed))
    meetings = 1.0 if any(placed.shape.present.bit_count() > 1 for placed in everything) else 1 - has_room
    return float((_PER_BLOCKED_JUMP * meetings * shares**2 / (1 - _LONGEST_LOOP * shares)).sum())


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
