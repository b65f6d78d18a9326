"""Refuse a very long lattice before it is laid out, which alone would take minutes and gigabytes."""

import math
from collections.abc import Mapping

import numpy as np

from markovseries._base import costs
from markovseries._base.limits import Limit, highest, rounded
from .formulas.trees import Scope
from .layout import Space
from .preparation import Prepared, Template

_QUICK_CELLS = 20_000  # Below this the layout is quick, and the engines count states better.
_ENOUGH_PARTICLES = 6  # So many on such a lattice are past any limit.


def check_lattice(
    prepared: Prepared, values: Mapping[str, object], order: int | None, limit: Limit, most_states: float
) -> None:
    """Raise a LimitError if the lattice is too long. `order` is None for the whole chain."""
    if not prepared.lattices:
        return
    space = Space(prepared, Scope(values))
    if space.cells < _QUICK_CELLS:
        return
    counts = [least_states(prepared, space, n) for n in range(_ENOUGH_PARTICLES + 1)]
    states = counts[-1 if order is None else min(order, _ENOUGH_PARTICLES)]
    if states > most_states:
        job = "The whole chain" if order is None else f"Order {order}"
        remedy = "" if order is None else highest(sum(count <= most_states for count in counts) - 1) + " "
        size = f"{job} has {rounded(states)} states or more"
        raise limit.refuse(size, None, f"{remedy}A shorter lattice has fewer.")
    arrays = 2 + sum(bool(template.indices) for template in set(prepared.templates()))
    needed = costs.BYTES_PER_INSTANCE * space.cells * arrays
    limit.reserve(needed, f"The lattice has {space.cells:,} cells", "Use a shorter one.")


def least_states(prepared: Prepared, space: Space, order: int | None) -> int:
    """The placements of particles that enter unconditionally, and that a rule for every site spreads."""
    plain = [template for template in prepared.rules if _is_unconditional(template)]
    spread = {kind for template in plain if template.indices for kind, _ in template.puts.particles}
    most, order = 1, _ENOUGH_PARTICLES if order is None else order
    for template in plain:
        if len(template.puts.particles) == 1 and not template.takes.particles:
            kind, power = template.puts.particles[0].kind, template.coefficients[0].power
            first, last = space.ends[space.lattice_of[kind]]
            particles = math.floor(order / max(power, 1)) if kind in spread else 0
            most = max(most, placements(last - first + 1, space.sizes[kind], particles))
    return most


def _is_unconditional(template: Template) -> bool:
    uses_counters = template.takes.counts or template.puts.counts
    is_guarded = any(guard.op != "number" or not guard.args[0] for guard in template.guards)
    is_constant = bool(template.coefficients) and template.coefficients[0].factor is None
    return is_constant and not (is_guarded or uses_counters)


def placements(sites: int, size: int, particles: int) -> int:
    """The number of ways to place identical particles, of which the last may overhang."""
    return math.comb(max(sites - (particles - 1) * (size - 1), 0), particles) if particles else 1


def arrangements(space: Space, most: int) -> list[int]:
    """The numbers of ways to place 0..`most` particles, of whatever kinds."""
    total = np.array([1], dtype=object)
    for (first, last), kinds in zip(space.ends, space.kinds_on, strict=True):
        size = max(space.sizes[kind] for kind in kinds)
        ways = [placements(last - first + 1, size, n) for n in range(most + 1)]
        total = np.convolve(total, np.array(ways, dtype=object))[: most + 1]
    return total.tolist()
