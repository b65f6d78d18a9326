"""Sojourn times: the mean total time spent in a state, once there, before the chain leaves.

    time_i = inverse(-Q)[i, i],   which off cycles is 1 / (the total rate out of i).

Within a cycle that takes a solve for each state, so it is found only for the slowest state: the largest
entry of the slow mode, which two steps of inverse iteration give.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from markovseries._base.limits import Limit
from markovseries._base.types import Floats, Integers
from .solvers.factorise import direct_solver

MOST_IN_CYCLES = 20_000  # states; the shallowest are taken, and deeper cycles are mostly their copies


def sojourn_times(source: Integers, target: Integers, rate: Floats, size: int) -> Floats:
    """A lower bound on each sojourn time, which is exact off cycles and in the slowest state of each.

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
    if len(states) > MOST_IN_CYCLES:
        is_cyclic[labels[states[MOST_IN_CYCLES:]]] = False
        states = np.flatnonzero(is_cyclic[labels])
    if not len(states):
        return times
    # With the links between them cut, one solve serves all cycles at once.
    within = sparse.csr_array((rate[stays], (source[stays], target[stays])), shape=(size, size))
    solve = direct_solver(within[states][:, states], leak[states].astype(float), Limit.of(None)).solve
    with np.errstate(over="ignore", invalid="ignore"):
        first = np.minimum(solve(np.ones(len(states))), 1e150)
        slow_mode = solve(first)
    ranked = np.lexsort((-slow_mode, labels[states]))
    slowest = ranked[np.unique(labels[states][ranked], return_index=True)[1]]
    times[states[slowest]] = solve(np.bincount(slowest, minlength=len(states)).astype(float))[slowest]
    return times
