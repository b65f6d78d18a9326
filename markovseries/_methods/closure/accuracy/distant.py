"""The error of taking distant sites to be independent, which no wider window would reveal."""

from collections.abc import Callable

import numpy as np

from markovseries._base.types import Floats
from markovseries._methods.closure.system import System
from markovseries._methods.closure.windows.cell_sets import bits
from markovseries._methods.closure.windows.local_model import LocalModel, parts_of
from markovseries._methods.closure.windows.patterns import Shape
from markovseries._methods.closure.windows.weights import Jump

# Both are set by simulations of reinitiation, where the share s of particles that go round again adds
# about s ** 2 / (1 - s) times the chance to be blocked.
_PER_BLOCKED_JUMP, _LONGEST_LOOP = 0.35, 0.95
# These cover the worst cases found against exact solves, which test_closure_errors.py keeps.
_PER_SWITCH, _PER_MEETING, _PER_QUEUE = 0.5, 1.5, 2.0
_OF_SHARED_COUNTER, _OF_BARRIER = 0.002, 0.3
_HIGHEST_BARRIER = 4  # the logarithm of the odds against a lone particle
_FEW_ENTRIES = 4
_LONGEST_BURST = 4  # A neighbour rule reads an ordinary site a few times while a particle stands there.


def far_error(system: System) -> float:
    """Relative, for every observable."""
    jumps = sum(_of_jump(system, jump) for jump in system.weights.jumps if jump.shape.takes)
    return jumps + _of_counters(system) + _of_barrier(system) + _of_lone_survivors(system)


def _of_jump(system: System, jump: Jump) -> float:
    model, has_room = system.model, system.conditional(*jump.other)
    leaving = system.outflow()[jump.origins + model.cells.first_site(jump.shape.takes)]
    flows = jump.weights * has_room * system.probability(jump.shape, jump.origins)
    shares = np.maximum(np.minimum(flows / (leaving + 1e-300), 1), _share_of_loop(system, jump, flows))
    # What needs two particles feels their correlation in full, however rarely they meet.
    everything = (*model.moves, *(placed for placed, _, _ in model.observed))
    meetings = 1.0 if any(placed.shape.present.bit_count() > 1 for placed in everything) else 1 - has_room
    of_loop = _PER_BLOCKED_JUMP * meetings * shares**2 / (1 - _LONGEST_LOOP * shares)
    return float((of_loop + _PER_QUEUE * shares * _lasting_queue(system, jump)).sum())


def _lasting_queue(system: System, jump: Jump) -> Floats:
    """The chance that the slowest site holds a particle, and still does once another has walked the jump."""
    density = system.density()
    dwells = density / (system.outflow() + 1e-300)
    slowest, walks = np.argmax(dwells), np.abs(jump.other[1] - jump.origins) * np.median(dwells)
    return density[slowest] * (dwells[slowest] / (dwells[slowest] + walks + 1e-300)) ** 2


def _of_lone_survivors(system: System) -> float:
    """Particles that leave only on meeting another are taken to meet themselves: one over their number."""
    if _is_driven(system.model):
        return 0.0
    removals = [
        each for each in system.model.moves if each.shape.takes.bit_count() > each.shape.puts.bit_count()
    ]
    flows = np.array([each.weights @ system.joint(each.shape, each.origins) for each in removals])
    on_meeting = flows @ [each.shape.present.bit_count() > 1 for each in removals]
    return float(on_meeting / (flows.sum() + 1e-300) / max(system.density().sum(), 1))


def _of_barrier(system: System) -> float:
    """A flow against the drift needs the whole lattice to fill, which no window sees."""
    if system.model.is_forward:
        return 0.0
    cells, flows = system.model.cells, _net_flows(system)
    rates = np.full((2, system.model.sites), 1e-300)  # of a lone particle, backwards and forwards
    for shape, origins, weights, *_ in system.model.moves:
        if (
            shape.present.bit_count() == shape.puts.bit_count() == 1
            and cells.span(shape.cells) <= system.length
        ):
            start, end = cells.first_site(shape.takes), cells.first_site(shape.puts)
            if shape.takes and start != end:
                rates[int(end > start)] += np.bincount(origins + min(start, end), weights, len(flows)) * abs(
                    end - start
                )
    heights = np.log(rates[0] / rates[1]) * np.sign(flows) * (rates > 1e-300).all(axis=0)
    climbed = heights.cumsum()
    return _OF_BARRIER * bool(
        (climbed - np.minimum.accumulate(np.minimum(climbed, 0))).max() > _HIGHEST_BARRIER
    )


def _net_flows(system: System) -> Floats:
    """From each site to the next, by the moves that fit into the window."""
    cells, sites = system.model.cells, system.model.sites
    rightwards = np.zeros(sites)
    for shape, origins, weights, *_ in system.model.moves:
        if shape.takes.bit_count() == shape.puts.bit_count() and cells.span(shape.cells) <= system.length:
            moved = weights * system.probability(shape, origins)
            for cell in bits(shape.takes | shape.puts):
                sign = 1 if shape.takes >> cell & 1 else -1
                rightwards += sign * np.bincount(origins + cell // cells.kinds, moved, sites).cumsum()
    return rightwards


def _share_of_loop(system: System, jump: Jump, flows: Floats) -> Floats:
    """Of the net flow that short moves carry the other way. Hops to and fro hide it in a site's outflow."""
    cells, rightwards = system.model.cells, _net_flows(system)
    source, is_backward = jump.origins + cells.first_site(jump.shape.takes), jump.other[1] < jump.origins
    returning = np.maximum(np.where(is_backward, rightwards[source - 1], -rightwards[source]), 0)
    return np.minimum(flows, returning) / np.maximum(flows, returning + 1e-300)


def term_errors(system: System) -> Floats:
    """By entry: what correlations that no window shows may change in the terms of the observables."""
    model, errors = system.model, np.zeros(system.model.width)
    meeting, stall = _of_meetings(system), _of_stalls(system) + _of_gates(system)
    for (shape, origins, weights, *_), entries, _ in model.observed:
        chances = np.full(len(origins), stall * bool(shape.present))
        if meeting and shape.present.bit_count() > 1:
            chances += meeting * system.joint(shape, origins)
        if len(parts := parts_of(shape, model.cells, system.length)) > 1 and not _is_driven(model):
            first, second = (system.conditional(part, origins + at) for part, at in parts)
            # Frechet's bounds on the chance of both.
            most, least = np.minimum(first, second), np.maximum(first + second - 1, 0)
            chances += np.maximum(most - first * second, first * second - least)
        errors += np.bincount(entries, np.abs(weights) * chances, model.width)
    return errors


def _is_driven(model: LocalModel) -> bool:
    """Particles enter at a few sites and only move on, so the ends of a jump know little of each other."""
    entries = (each for each in model.moves if each.shape.puts.bit_count() > each.shape.takes.bit_count())
    return model.is_forward and sum(len(each.origins) for each in entries) <= _FEW_ENTRIES


def _of_meetings(system: System) -> float:
    """Diffusion, or a slow kind or counter, relates particles over distances that no window spans.

    That changes a term of several particles by up to the chance to meet one. Among many particles of one
    kind it is one over their number.
    """
    model = system.model
    is_uniform = model.cells.kinds == 1 and len(model.environments) == 1
    if is_uniform and model.is_forward:
        return 0.0
    density = system.density()
    return _PER_MEETING * min(density.max(), 1 / (density.sum() + 1e-300) if is_uniform else 1)


def _of_stalls(system: System) -> float:
    """The chance that a particle of a slow kind has stood for long enough to queue others past the window."""
    if system.model.cells.kinds == 1:
        return 0.0
    leaving, occupancy = _flows_by_cell(system, lambda shape: shape.takes), system.occupancy()
    arrivals = occupancy * leaving.sum(axis=0) / (leaving + 1e-300)  # while it stands
    return float((occupancy * _outlasting(system, arrivals))[arrivals > 1].sum())


def _of_gates(system: System) -> float:
    """Likewise for a slow site that a rate only reads. It makes bursts, which distant windows do not see."""
    cells = system.model.cells

    def read(shape: Shape) -> int:
        return shape.present & ~shape.takes | shape.absent & ~cells.excluded(shape.puts)

    if not any(read(each.shape) for each in system.model.moves):
        return 0.0
    occupancy = system.occupancy()
    dwells = occupancy / (_flows_by_cell(system, lambda shape: shape.takes) + 1e-300)
    firings = dwells * _flows_by_cell(system, read)
    return float((occupancy * _outlasting(system, firings))[firings > _LONGEST_BURST].max(initial=0))


def _outlasting(system: System, events: Floats) -> Floats:
    """The chance that a stay with so many events on average has more than a window holds."""
    return np.exp(-system.length / system.model.cells.footprint / events.clip(1))


def _flows_by_cell(system: System, chosen: Callable[[Shape], int]) -> Floats:
    """[kind, site]: the flow of the moves for which that cell is `chosen`."""
    model = system.model
    flows = np.zeros((model.cells.kinds, model.sites))
    for shape, origins, weights, *_ in model.moves:
        for site, kind in (divmod(cell, model.cells.kinds) for cell in bits(chosen(shape))):
            is_inside = (origins + site >= 0) & (origins + site < model.sites)
            np.add.at(
                flows[kind], origins[is_inside] + site, (weights * system.joint(shape, origins))[is_inside]
            )
    return flows


def _of_counters(system: System) -> float:
    """A counter relates all the sites that use it, and far more so if particles change it."""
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
    return _OF_SHARED_COUNTER + _PER_SWITCH * flows[is_by_particle].sum() / (flows.sum() + 1e-300)
