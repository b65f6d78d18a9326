"""Look for a second peak of the distribution past the cutoffs, by simulating from far out."""

import itertools
from collections.abc import Mapping

import numpy as np

from markovseries._base.types import Configuration, Integers
from markovseries._states.rule_dynamics import RuleDynamics

_FAR_STARTS = (4**3, 4**4, 4**5, 4**6, 4**7)
_FIRST_RUNS, _LATER_RUNS = (5_000, 25_000, 125_000), (300_000,) * 7  # events


def far_attractor(uncut: RuleDynamics, likely: Configuration, cutoffs: Mapping[int, int]) -> Integers | None:
    """The counters at a place past the cutoffs where a simulation from far out comes to stay.

    The probes of a tail change one counter, and so miss a second peak that needs several to be high.
    """
    cut, tops = list(cutoffs), np.array(list(cutoffs.values()))
    cells = np.isin(np.arange(uncut.space.cells), likely[0])
    singly_then_together = dict.fromkeys([*((k,) for k in cut), tuple(cut)])
    for raised, level in itertools.product(singly_then_together, _FAR_STARTS):
        counts = np.array(likely[1])
        counts[list(raised)] = level
        if (counts[cut] <= tops).all():
            continue
        if (end := _resting_place(uncut, np.append(cells, counts), cut, tops)) is not None:
            return end
    return None


def _resting_place(uncut: RuleDynamics, start: Integers, cut: list[int], tops: Integers) -> Integers | None:
    """The counters where a run without the small parameter stays, unless it comes back below `tops`."""
    from markovseries._states.walks.events import ABSORBED, RUNNING, run_events
    from markovseries._states.walks.walker import walker_at

    table = uncut.rules.table._replace(weights=uncut.rules.table.weights * (uncut.rules.powers == 0))
    walker, random, history = walker_at(table, start), np.random.default_rng(0), []
    counts = walker.state[table.cells :]
    for events in (*_FIRST_RUNS, *_LATER_RUNS):
        status = run_events(table, walker, random, events).status
        history.append(counts[cut])
        if (counts[cut] <= tops).all() or status not in (RUNNING, ABSORBED):
            return None
        if status == ABSORBED:
            return counts
    # On its way back, a counter rises or falls steadily, or turns once.
    signs = np.sign(np.diff(history[-len(_LATER_RUNS) :], axis=0)).T
    turns = [np.count_nonzero(np.diff(each[each != 0])) for each in signs if np.abs(each).sum() > 2]
    return counts if min(turns, default=2) > 1 else None
