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
    return sum(_of_jump(system, jump) for jump in system.weights.jumps) + _of_counters(system)


def _of_jump(system: System, jump: Jump) -> float:
    if not jump.shape.takes and any(other.takes for other, _ in jump.others):
        return 0.0  # It counts where it starts.
    chances = jump.chance_of_others(system.conditional)
    shares = np.ones(len(chances))
    if jump.shape.takes:
        leaving = system.outflow()[jump.origins + system.model.cells.first_site(jump.shape.takes)]
        flows = jump.weights * chances * system.probability(jump.shape, jump.origins)
        shares = np.minimum(flows / (leaving + 1e-300), 1)
    return float((_PER_BLOCKED_JUMP * (1 - chances) * shares**2 / (1 - _LONGEST_LOOP * shares)).sum())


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
