"""How long the chain lingers on its way back to depth 0. That sets the reach of a series.

The sojourn time of a state is the mean total time spent in it, once there, before the rules without
the small parameter have emptied the chain: a diagonal entry of the inverse of -Q0.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from .._compilation.limits import Limit
from .._results.diagnostics import Timing
from .._states.statespace import StateSpace
from .._types import Floats, Integers
from . import linear

_MOST_IN_CYCLES = 20_000  # states; the shallowest are taken, and deeper cycles are mostly their copies


def sojourn_times(source: Integers, target: Integers, rate: Floats, size: int) -> Floats:
    """For each state a lower bound, which is exact off cycles and in the slowest state of each cycle.

    A target of -1 leaves. A state that is never left gets 0: it is a closed class, not a delay.
    """
    totals = np.bincount(source, rate, size)
    times = np.divide(1, totals, out=np.zeros(size), where=totals > 0)
    inside = target >= 0
    if (source < target)[inside].all():
        return times
    links = sparse.csr_array((rate[inside], (source[inside], target[inside])), shape=(size, size))
    labels = csgraph.connected_components(links, connection="strong")[1]
    stays = inside & (labels[source] == labels[target])
    leak = np.bincount(source[~stays], rate[~stays], size)
    is_cyclic = (np.bincount(labels) > 1) & (np.bincount(labels, leak) > 0)
    states = np.flatnonzero(is_cyclic[labels])
    if len(states) > _MOST_IN_CYCLES:
        is_cyclic[labels[states[_MOST_IN_CYCLES:]]] = False
        states = np.flatnonzero(is_cyclic[labels])
    if not len(states):
        return times
    # With the links between them cut, one solve serves all cycles at once.
    within = sparse.csr_array((rate[stays], (source[stays], target[stays])), shape=(size, size))
    solve = linear.factor(within[states][:, states], leak[states].astype(float), Limit.of(None)).solve
    with np.errstate(over="ignore", invalid="ignore"):
        first = np.minimum(solve(np.ones(len(states))), 1e150)
        slow_mode = solve(first)
    ranked = np.lexsort((-slow_mode, labels[states]))
    slowest = ranked[np.unique(labels[states][ranked], return_index=True)[1]]
    times[states[slowest]] = solve(np.bincount(slowest, minlength=len(states)).astype(float))[slowest]
    return times


def timing(spaces: list[StateSpace]) -> Timing:
    """From graphs that share their depths."""
    depths = max(space.deepest for space in spaces) + 1
    powers = max(int(space.powers.max(initial=0)) for space in spaces) + 1
    longest, arrivals = np.zeros(depths), np.zeros((depths, powers))
    for space in spaces:
        for states in space.chunks():
            starts, depth = space.starts[states.start : states.stop + 1], space.depths(states)
            source, edges = np.repeat(np.arange(len(depth)), np.diff(starts)), slice(starts[0], starts[-1])
            rate, power = np.abs(linear.as_floats(space.value[edges])), space.powers[space.term[edges]]
            totals = np.bincount(source, np.where(power == 0, rate, 0.0), len(depth))
            np.maximum.at(longest, depth, np.divide(1, totals, out=np.zeros(len(depth)), where=totals > 0))
            for each in np.unique(power[power > 0]).tolist():
                own = power == each
                np.maximum.at(arrivals[:, each], depth, np.bincount(source[own], rate[own], len(depth)))
        cyclic, times = _in_cycles(space)
        np.maximum.at(longest, np.searchsorted(space.ends, cyclic, "right"), times)
    # A depth whose arrivals were pruned, or are blocked, takes those of the depths before it.
    used = 1 + np.flatnonzero(arrivals.any(axis=0)).max(initial=0)
    return Timing(longest[1:], np.maximum.accumulate(arrivals[:, :used], axis=0)[1:])


def _in_cycles(space: StateSpace) -> tuple[Integers, Floats]:
    """The states of the shallowest cycles past depth 0, and their sojourn times."""
    components = space.components
    places = components.in_cycles()
    places = places[np.searchsorted(places, space.within(0)) :]
    if len(places) > _MOST_IN_CYCLES:
        places = places[: np.searchsorted(places, components.first[places[_MOST_IN_CYCLES]])]
    states = np.sort(components.order[places]).astype(np.int64)
    if not len(states):
        return states, np.zeros(0)
    source, edges = space.fast_edges_of(states)
    target = np.minimum(np.searchsorted(states, space.target[edges]), len(states) - 1)
    target[states[target] != space.target[edges]] = -1
    return states, sojourn_times(source, target, linear.as_floats(space.value[edges]), len(states))
