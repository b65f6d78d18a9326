"""Order the states against the flow of Q0, with each cycle's states together: Tarjan's algorithm.

SciPy's version needs a second copy of the graph, and promises no order.
"""

from typing import NamedTuple

import numpy as np

from markovseries._base.tiers import Tiered, helper
from markovseries._base.types import Indices, Integers, Mask

_UNSEEN = -1


class Components(NamedTuple):
    """The strong components, in an order in which no edge leads to a later one. Depths stay in order."""

    order: Indices  # the state at each place
    place: Indices  # of each state
    first: Indices  # by place, the first place of its component
    is_closed: Mask  # by place, whether no edge leaves its component

    def members(self, state: int) -> Integers:
        """The states of its component, ascending."""
        first = self.first[self.place[state]]
        return np.sort(self.order[first : np.searchsorted(self.first, first, "right")]).astype(np.int64)

    def in_cycles(self) -> Integers:
        """The places of the states that lie on a cycle."""
        is_shared = self.first[1:] == self.first[:-1]
        return np.flatnonzero(np.append(is_shared, False) | np.append(False, is_shared))

    def cycle_sizes(self) -> Integers:
        first = self.first[self.in_cycles()]
        return np.diff(np.flatnonzero(np.diff(first, prepend=-1, append=-1)))

    def roots(self) -> list[int]:
        """The first state of each closed class."""
        places = np.flatnonzero(self.is_closed)
        states = self.order[places]
        by_state = np.argsort(states)
        _, firsts = np.unique(self.first[places][by_state], return_index=True)
        return sorted(states[by_state][firsts].tolist())


class _Search(NamedTuple):
    """The path of a depth-first search, with an entry for each state on it, and the states not yet placed."""

    path: Indices
    next_edge: Integers
    lowest: Indices  # the earliest place in `unplaced` that it is known to reach
    leaks: Mask  # whether it is known to reach another component
    unplaced: Indices


def components_of(
    ends: Integers, starts: Integers, target: Indices, term: Indices, powers: Integers
) -> Components:
    size = int(ends[-1])
    found = Components(*(np.empty(size, kind) for kind in (np.int32, np.int32, np.int32, bool)))
    found.place[:] = _UNSEEN
    search = _Search(*(np.empty(size, kind) for kind in (np.int32, np.int64, np.int32, bool, np.int32)))
    _tarjan.for_steps(size + len(target) / 4)(ends, starts, target, term, powers, found, search)
    return found


@Tiered
def _tarjan(
    ends: Integers,
    starts: Integers,
    target: Indices,
    term: Indices,
    powers: Integers,
    found: Components,
    search: _Search,
) -> None:
    """While a state is at place k of `unplaced`, its entry in `found.place` is -2 - k."""
    placed = 0
    for depth in range(len(ends)):
        # States were found along the flow, so from the last one on most searches end at once.
        for root in range(ends[depth] - 1, ends[depth - 1] - 1 if depth else -1, -1):
            if found.place[root] != _UNSEEN:
                continue
            top, waiting = 0, 1
            _enter(root, starts, found, search, 0, 0)
            while top >= 0:
                state, edge = search.path[top], search.next_edge[top]
                if edge < starts[state + 1]:
                    search.next_edge[top] = edge + 1
                    if powers[term[edge]]:
                        continue
                    mark = found.place[target[edge]] if target[edge] >= 0 else 0
                    if mark >= 0:
                        search.leaks[top] = True
                    elif mark == _UNSEEN:
                        top, waiting = top + 1, waiting + 1
                        _enter(target[edge], starts, found, search, top, waiting - 1)
                    else:
                        search.lowest[top] = min(search.lowest[top], -2 - mark)
                    continue
                own = -2 - found.place[state]
                is_complete = search.lowest[top] == own
                if is_complete:
                    _place(search.unplaced, own, waiting, found, placed, not search.leaks[top])
                    placed, waiting = placed + waiting - own, own
                if top:
                    search.leaks[top - 1] |= is_complete or search.leaks[top]
                    search.lowest[top - 1] = min(search.lowest[top - 1], search.lowest[top])
                top -= 1


@helper
def _enter(state: int, starts: Integers, found: Components, search: _Search, top: int, waiting: int) -> None:
    search.path[top], search.next_edge[top] = state, starts[state]
    search.lowest[top], search.leaks[top] = waiting, False
    search.unplaced[waiting], found.place[state] = state, -2 - waiting


@helper
def _place(unplaced: Indices, start: int, stop: int, found: Components, first: int, is_closed: bool) -> None:
    for k in range(stop - start):
        state = unplaced[start + k]
        found.order[first + k], found.place[state] = state, first + k
        found.first[first + k], found.is_closed[first + k] = first, is_closed
