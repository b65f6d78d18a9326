"""A lower bound on the number of states, from parts of a lattice that move independently.

Rules that stay within different parts do not meet, so every combination of the parts' states is reached.
"""

from __future__ import annotations

import math

import numpy as np

from markovseries._states.packed.frontier import PackedFrontier
from markovseries._states.packed.packing import PackedStates
from markovseries._states.packed.terms import Terms

_PARTS = (2, 3, 8)
_MOST_EDGES = 50_000  # in one part


def least_reachable(rules: Terms, start: PackedStates) -> int:
    """From one state, by the rules without the small parameter."""
    table = rules.table
    term = np.append(table.watches["instance"], table.changes["instance"])
    variable = np.append(table.watches["variable"], table.changes["variable"])
    best = 1
    for parts in _PARTS if table.cells else ():
        # The counters lie past the cells, and so in no part.
        part = variable * parts // table.cells
        within = (np.bincount(term, part != k, table.rules) == 0 for k in range(parts))
        best = max(
            best, math.prod(_count(PackedFrontier(rules, start, allowed=allowed)) for allowed in within)
        )
    return best


def _count(frontier: PackedFrontier) -> int:
    while frontier.expanded < frontier.found and frontier.edges < _MOST_EDGES:
        frontier.expand(_MOST_EDGES, max_power=0, at_once=0)
    return frontier.found
