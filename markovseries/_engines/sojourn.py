"""How long the chain lingers on its way back to depth 0. That sets the reach of a series.

The sojourn time of a state is the mean total time spent in it, once there, before the rules without
the small parameter have emptied the chain: a diagonal entry of the inverse of -Q0.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from .._compilation.limits import Limit
from .._compilation.statespace import StateSpace
from .._results.diagnostics import Timing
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


def timing(spaces: list[tuple[StateSpace, Floats]]) -> Timing:
    """From graphs that share their depths, each with its rates as floats."""
    depths = max(int(space.depth.max()) for space, _ in spaces) + 1
    powers = max(int(space.power.max(initial=0)) for space, _ in spaces) + 1
    longest, arrivals = np.zeros(depths), np.zeros((depths, powers))
    for space, rate in spaces:
        size = len(space.states)
        edges = (space.power == 0) & (space.depth[space.source] > 0)
        times = sojourn_times(space.source[edges], space.target[edges], rate[edges], size)
        np.maximum.at(longest, space.depth, times)
        for power in np.unique(space.power[space.power > 0]).tolist():
            own = space.power == power
            totals = np.bincount(space.source[own], np.abs(rate[own]), size)
            np.maximum.at(arrivals[:, power], space.depth, totals)
    # A depth whose arrivals were pruned, or are blocked, takes those of the depths before it.
    return Timing(longest[1:], np.maximum.accumulate(arrivals, axis=0)[1:])
