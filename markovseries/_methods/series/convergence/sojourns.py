"""How long the chain lingers on its way back to depth 0. That sets the reach of a series.

The sojourn time of a state is the mean total time spent in it, once there, before the rules without
the small parameter have emptied the chain: a diagonal entry of the inverse of -Q0.
"""

from __future__ import annotations

import numpy as np

from markovseries._base.types import Floats, Integers
from markovseries._linalg.sojourn_times import MOST_IN_CYCLES, sojourn_times
from markovseries._linalg.sparse_maps import as_floats
from markovseries._results.resummation.diagnostics import Sojourns
from markovseries._states.statespace import StateSpace


def sojourns_in(spaces: list[StateSpace]) -> Sojourns:
    """From graphs that share their depths."""
    depths = max(space.deepest for space in spaces) + 1
    powers = max(int(space.powers.max(initial=0)) for space in spaces) + 1
    longest, arrivals = np.zeros(depths), np.zeros((depths, powers))
    for space in spaces:
        for states in space.chunks():
            starts, depth = space.starts[states.start : states.stop + 1], space.depths(states)
            source, edges = np.repeat(np.arange(len(depth)), np.diff(starts)), slice(starts[0], starts[-1])
            rate, power = np.abs(as_floats(space.value[edges])), space.powers[space.term[edges]]
            totals = np.bincount(source, np.where(power == 0, rate, 0.0), len(depth))
            np.maximum.at(longest, depth, np.divide(1, totals, out=np.zeros(len(depth)), where=totals > 0))
            for each in np.unique(power[power > 0]).tolist():
                own = power == each
                np.maximum.at(arrivals[:, each], depth, np.bincount(source[own], rate[own], len(depth)))
        cyclic, times = _in_cycles(space)
        np.maximum.at(longest, np.searchsorted(space.ends, cyclic, "right"), times)
    # A depth whose arrivals were pruned, or are blocked, takes those of the depths before it.
    used = 1 + np.flatnonzero(arrivals.any(axis=0)).max(initial=0)
    return Sojourns(longest[1:], np.maximum.accumulate(arrivals[:, :used], axis=0)[1:])


def _in_cycles(space: StateSpace) -> tuple[Integers, Floats]:
    """The states of the shallowest cycles past depth 0, and their sojourn times."""
    components = space.components
    places = components.in_cycles()
    places = places[np.searchsorted(places, space.within(0)) :]
    if len(places) > MOST_IN_CYCLES:
        places = places[: np.searchsorted(places, components.first[places[MOST_IN_CYCLES]])]
    states = np.sort(components.order[places]).astype(np.int64)
    if not len(states):
        return states, np.zeros(0)
    source, edges = space.fast_edges_of(states)
    target = np.minimum(np.searchsorted(states, space.target[edges]), len(states) - 1)
    target[states[target] != space.target[edges]] = -1
    return states, sojourn_times(source, target, as_floats(space.value[edges]), len(states))
