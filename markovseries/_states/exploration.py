"""Find the states that matter up to an order, and the transitions between them.

Q0 is the generator with the small parameter at 0. The depth of a state is the least total power of the small
parameter on a path to it from a closed class of Q0. Order n needs only the depths up to n: the cut.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from markovseries._base import costs, progress
from markovseries._base.costs import Footprint
from markovseries._base.errors import Error, InputError
from markovseries._base.limits import Limit
from markovseries._base.types import Integers, Mask, State
from .dynamics import Dynamics, Frontier
from .forecast.budget import Budget, examples
from .packed.frontier import ANY_POWER
from .statespace import StateSpace, closed_classes

# Past the cut, this many states are searched for further closed classes and for slow states.
LOOKAHEAD_STATES = 3000
LOOKAHEAD_DEPTH = 100
NEXT_LAYER_STATES = 200_000
_LAYERED_DEPTH = 8
_LOOKAHEAD_EDGES = 2_000_000
_BYTES_PER_LOOKAHEAD_STATE = 5000  # of the limit, so that most of it is left for the cut

_FEWEST_EDGES, _MOST_EDGES = 500, 1_000_000  # in one call; Python sees Ctrl-C between calls
_SHORT_SEARCH, _LONG_SEARCH = 300, 100_000  # states on the way into a closed class


class Cut(NamedTuple):
    """The states that an order needs, and one state of each closed class of Q0 among them."""

    space: StateSpace
    roots: list[int]
    surroundings: StateSpace  # all that was seen on the way, with depths from the same roots


class _Explorer:
    """Expands states depth by depth. An edge with the small parameter waits until its depth is reached."""

    def __init__(self, frontier: Frontier, at_once: int = 0) -> None:
        """An edge with a power of at most `at_once` is followed at once, and leads no deeper."""
        self.frontier, self._at_once = frontier, at_once
        self._ends: list[int] = []  # of the finished depths
        self._due: dict[int, list[Integers]] = {}  # the waiting edges, by the depth that they lead to
        self._first_unfiled = self._filed = 0

    @property
    def depth(self) -> int:
        return len(self._ends)

    def sizes(self) -> list[int]:
        return np.diff([0, *self._ends, self.frontier.found]).tolist()

    def survey(self, is_enough: Callable[[int, Frontier], bool]) -> bool:
        """Explore until it `is_enough` at some depth. Returns whether it found every state."""
        while True:
            while self.frontier.expanded < self.frontier.found:
                if is_enough(self.depth, self.frontier):
                    return False
                self._expand(ANY_POWER)
            if (edges := self._descend(math.inf)) is None:
                return True
            self.frontier.follow(edges, may_add=True)

    def explore(self, budget: Budget, order: float, prune: bool) -> StateSpace:
        """The states up to depth `order`, unless the budget refuses them."""
        frontier = self.frontier
        stage, checked = progress.stage("exploring", unit="states"), 0

        def check() -> None:
            nonlocal checked
            stage.done = frontier.found
            if frontier.edges + frontier.found > 1.1 * checked:
                checked = frontier.edges + frontier.found
                budget.check(frontier, self.sizes())

        while True:
            while frontier.expanded < frontier.found:
                # An edge matters only if its power and its source's depth add up to at most the order.
                self._expand(int(min(order - self.depth, ANY_POWER)) if prune else ANY_POWER)
                check()
            if (edges := self._descend(order)) is None:
                return self.result()
            if self.depth < 20 or self.depth.bit_count() == 1:
                budget.measure(frontier, (frontier.edges - self._filed * prune) / frontier.found)
                budget.forecast(frontier, self.sizes()[:-1])
            for start in range(0, len(edges), _MOST_EDGES):
                frontier.follow(edges[start : start + _MOST_EDGES], may_add=True)
                check()

    def _expand(self, max_power: int) -> None:
        edges = self.frontier.edges
        more = min(max(edges // 4, _FEWEST_EDGES), _MOST_EDGES)
        self.frontier.expand(edges + more, max_power, self._at_once)

    def _file_waiting_edges(self) -> None:
        edges, powers = self.frontier.waiting(self._first_unfiled)
        self._first_unfiled, self._filed = self.frontier.edges, self._filed + len(edges)
        for power in np.unique(powers).tolist():
            self._due.setdefault(self.depth + power, []).append(edges[powers == power])

    def _descend(self, order: float) -> Integers | None:
        """Go on to the next depth within the order, and return the edges that are due there."""
        self._file_waiting_edges()
        if not self._due or (depth := min(self._due)) > order:
            return None
        self._ends += [self.frontier.found] * (depth - self.depth)
        return np.concatenate(self._due.pop(depth))

    def result(self) -> StateSpace:
        self._file_waiting_edges()
        for waiting in self._due.values():
            self.frontier.follow(np.concatenate(waiting), may_add=False)
        ends = np.array([*self._ends, self.frontier.expanded])
        return self.frontier.space(ends[: np.argmax(ends) + 1])


def _into_closed_class(dynamics: Dynamics, start: State, most_states: float) -> list[State]:
    """A state of a closed class of Q0: of the first component that a depth-first search completes.

    The list is empty if the search passes `most_states`.
    """
    order = {start: 0}
    path = [(start, dynamics.successors(start))]
    roots = [0]
    stage = progress.stage("searching for the states of depth 0", unit="states")
    while len(order) <= most_states:
        state, successors = path[-1]
        for target in successors:
            if target not in order:
                roots.append(order.setdefault(target, len(order)))
                path.append((target, dynamics.successors(target)))
                stage.done = len(order)
                break
            while roots[-1] > order[target]:
                roots.pop()
        else:
            if roots[-1] == order[state]:
                return [state]
            path.pop()
    return []


def _first_root(budget: Budget) -> State:
    """A state of a closed class of Q0, where a survey has not seen a whole one.

    The way there can be long but narrow, as when a lattice fills up, or the class itself can be large.
    """
    dynamics = budget.dynamics
    if found := _into_closed_class(dynamics, dynamics.initial, _SHORT_SEARCH):
        return found[0]
    settled = budget.state_counter.settled() if budget.state_counter else None
    start = settled or dynamics.initial
    most_states = _SHORT_SEARCH if settled else min(_LONG_SEARCH, budget.most_states(0) / 4)
    if found := _into_closed_class(dynamics, start, most_states):
        return found[0]
    space = _Explorer(dynamics.frontier([start])).explore(budget, 0, prune=True)
    return space.states[space.components.roots()[0]]


def closed_classes_near(dynamics: Dynamics) -> list[State]:
    """A state of each closed class that lies wholly among the first states reached."""
    explorer = _Explorer(dynamics.frontier([dynamics.initial]), at_once=ANY_POWER)
    explorer.survey(lambda _, frontier: frontier.edges > LOOKAHEAD_STATES)
    space = explorer.result()
    return [space.states[root] for root in space.components.roots()]


def recurrent(dynamics: Dynamics, states: Sequence[Hashable], links: sparse.csr_array) -> Mask:
    """The states of the one closed class of the whole chain."""
    dynamics.finish()
    classes, labels = closed_classes(links)
    if len(classes) > 1:
        raise InputError(
            f"The steady state is not unique: there are {len(classes)} sets of states that are never left, "
            f"around {examples(dynamics, [states[n] for n in classes])}. "
            "Add a rule that connects them, or start inside one with `initial`."
        )
    return labels == labels[classes[0]]


def whole_chain(dynamics: Dynamics, limit: Limit, footprint: Footprint = costs.WHOLE_CHAIN) -> StateSpace:
    """Every reachable state. Depths are left at 0."""
    if matrices := dynamics.matrices():
        edges = sum(matrix.nnz for matrix in matrices)
        limit.reserve(
            footprint.edge * edges, f"The chain has {edges:,} transitions", "steady_state needs less."
        )
        return StateSpace.of_matrices(matrices)
    explorer = _Explorer(dynamics.frontier(dynamics.known_states or [dynamics.initial]), at_once=ANY_POWER)
    return explorer.explore(Budget(dynamics, None, limit, footprint), math.inf, prune=False)


def whole_generator(
    dynamics: Dynamics, limit: Limit, footprint: Footprint
) -> tuple[Sequence[Hashable], sparse.csr_array]:
    """Every reachable state, and the rates between them at the small parameter's value."""
    if matrices := dynamics.matrices():
        (rates,) = matrices
        return range(rates.shape[0]), rates
    space = whole_chain(dynamics, limit, footprint)
    starts = space.starts.astype(np.int32) if len(space.target) < 2**31 else space.starts
    rates = sparse.csr_array((space.value, space.target, starts), shape=(len(space),) * 2)
    rates.sum_duplicates()
    return space.states, rates


def _survey(budget: Budget, start: State, order: int) -> tuple[StateSpace, bool]:
    """The states near `start`, to some way past the order, and whether those are all."""
    dynamics = budget.dynamics
    room = min(budget.limit.bytes / _BYTES_PER_LOOKAHEAD_STATE, budget.most_states(0) / 4)

    def is_large(depth: int, frontier: Frontier) -> bool:
        nearby = depth <= order + 1 and not dynamics.cells
        most = min(NEXT_LAYER_STATES if nearby else LOOKAHEAD_STATES, room)
        return frontier.expanded > 0 and (frontier.found > most or frontier.edges > _LOOKAHEAD_EDGES)

    deepest = order + (_LAYERED_DEPTH if dynamics.is_bounded else LOOKAHEAD_DEPTH)
    explorer = _Explorer(dynamics.frontier([start]))
    is_whole = explorer.survey(lambda depth, frontier: depth > deepest or is_large(depth, frontier))
    if is_whole or not dynamics.is_bounded or explorer.depth <= deepest:
        return explorer.result(), is_whole
    # The layers are thin, and taking them one by one is slow.
    explorer = _Explorer(dynamics.frontier([start]), at_once=ANY_POWER)
    is_whole = explorer.survey(lambda _, frontier: is_large(deepest, frontier))
    return explorer.result().around([0], None, prune=False), is_whole


def cut(dynamics: Dynamics, order: int, limit: Limit, prune: bool, footprint: Footprint) -> Cut:
    """The states up to depth `order`, or with several closed classes of Q0 the whole chain."""
    budget = Budget(dynamics, order, limit, footprint)

    def from_whole(chain: StateSpace) -> Cut:
        inside = recurrent(dynamics, chain.states, chain.links(slice(None))[:-1, :-1])
        roots = [n for n in chain.components.roots() if inside[n]]
        everything = chain.around(roots, None, prune=False)
        space = everything if len(roots) > 1 else chain.around(roots, order, prune)
        return Cut(space, list(range(len(roots))), everything)

    if dynamics.known_states:
        return from_whole(whole_chain(dynamics, limit))
    # Depths here count from the initial state, and only steer the search.
    space, is_whole = _survey(budget, dynamics.initial, order)
    if is_whole:
        return from_whole(space)
    if len(roots := space.components.roots()) <= 1:
        root = space.states[roots[0]] if roots else _first_root(budget)
        surroundings = space if root == dynamics.initial else _survey(budget, root, order)[0]
        space = _Explorer(dynamics.frontier([root])).explore(budget, order, prune)
        if len(roots := space.components.roots()) == 1:
            dynamics.finish()
            return Cut(space, roots, surroundings)
    try:
        chain = whole_chain(dynamics, limit)
    except Error as error:
        error.args = (
            "With the small parameter at 0 there are several closed classes, around "
            f"{examples(dynamics, [space.states[n] for n in roots])}, so the whole chain is needed. {error}",
        )
        raise
    return from_whole(chain)
