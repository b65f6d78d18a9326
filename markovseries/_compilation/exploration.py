"""Find the states that matter up to an order, and the transitions between them."""

from __future__ import annotations

import math
from array import array
from collections.abc import Callable, Hashable, Iterable, MutableSequence, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .. import _progress as progress
from .._errors import Error, InputError
from .._types import Mask, State
from .budget import Budget, Census, examples
from .dynamics import ChainDynamics, Dynamics
from .limits import BYTES_PER_EDGE, Limit
from .statespace import StateSpace, closed_classes

# Past the cut, this many states are searched for further closed classes and for slow states.
LOOKAHEAD_STATES = 3000
LOOKAHEAD_DEPTH = 100
NEXT_LAYER_STATES = 200_000


class Cut(NamedTuple):
    """The states that an order needs, and one state of each closed class of Q0 among them."""

    space: StateSpace
    roots: list[int]
    surroundings: StateSpace  # all that was seen on the way, with depths from the same roots


class _Explorer:
    """Expands states in order of depth, up to `order` or with None to the end.

    A `survey` is stopped by its caller, so its size needs no check.
    """

    def __init__(
        self, budget: Budget, roots: Iterable[State], order: int | None, survey: bool = False
    ) -> None:
        self.budget, self.dynamics, self.order, self.survey = budget, budget.dynamics, order, survey
        self._beyond: list[tuple[int, State]] = []  # edges whose target may yet turn up inside the cut
        self.states = list(roots)
        self.index = {state: n for n, state in enumerate(self.states)}
        self.depths = [0] * len(self.states)
        self.waiting = {0: list(range(len(self.states)))}
        self.layers: list[list[Hashable]] = [[]]
        self.source, self.target, self.power = array("q"), array("q"), array("q")
        self.value: MutableSequence[Any] = [] if self.dynamics.exact else array("d")
        self.rule: list[str] = []

    def run(self, stop: Callable[[int, int], bool] = lambda depth, found: False, prune: bool = False) -> bool:
        """Explore to the order, or until `stop(depth, states found)`. Returns whether it finished."""
        states, index, depths, waiting = self.states, self.index, self.depths, self.waiting
        last = math.inf if self.order is None else self.order
        checkpoint = self.budget.next_check(states[0], 0)
        stage = progress.stage("exploring", unit="states")
        while waiting and (depth := min(waiting)) <= last:
            if depth >= len(self.layers):
                if not self.survey and (depth < 20 or not depth & (depth - 1)):
                    self.budget.forecast(self.layers)
                self.layers += [[] for _ in range(depth + 1 - len(self.layers))]
            stack, layer = waiting[depth], self.layers[depth]
            # An edge matters only if its power and its source's depth add up to at most the order.
            max_power = last - depth if prune else math.inf
            while stack:
                stage.done = len(states)
                if stop(depth, len(states)):
                    return False
                if depths[current := stack.pop()] != depth:
                    continue
                layer.append(states[current])
                for state, power, value, rule in self.dynamics.moves(states[current], max_power):
                    target = index.get(state, -1)
                    if target == current:
                        continue
                    if target < 0 and depth + power <= last:
                        target = index[state] = len(states)
                        states.append(state)
                        depths.append(depth + power + 1)
                    if target >= 0 and depth + power < depths[target]:
                        depths[target] = depth + power
                        waiting.setdefault(depth + power, []).append(target)
                    if target < 0:
                        self._beyond.append((len(self.source), state))
                    self.source.append(current)
                    self.target.append(target)
                    self.power.append(power)
                    self.value.append(value)
                    self.rule.append(rule)
                if len(self.source) > checkpoint:
                    checkpoint = self.budget.next_check(states[current], len(self.source))
                    self._check(depth)
            del waiting[depth]
        return True

    def _check(self, depth: int) -> None:
        found, edges = len(self.states), len(self.source)
        if self.survey:
            self.budget.take_census(self.layers[depth], edges)
        elif self.order is None:
            self.budget.check(self.states, found, edges, None)
        else:
            self.budget.check(self.layers[depth], found, edges, depth)

    def result(self) -> StateSpace:
        """The expanded states, by depth."""
        numbers = (sorted(map(self.index.__getitem__, layer)) for layer in self.layers)
        kept = np.array([n for layer in numbers for n in layer], dtype=np.int64)
        renumber = np.full(len(self.states) + 1, -1)
        renumber[kept] = np.arange(len(kept))
        for edge, state in self._beyond:
            self.target[edge] = self.index.get(state, -1)
        return StateSpace(
            [self.states[n] for n in kept.tolist()],
            np.array(self.depths)[kept],
            renumber[np.array(self.source, dtype=np.int64)],
            renumber[np.array(self.target, dtype=np.int64)],
            np.array(self.power, dtype=np.int64),
            np.array(self.value, dtype=object if self.dynamics.exact else float),
            np.array(self.rule, dtype=object),
        )


def _into_closed_class(budget: Budget) -> Hashable:
    """A state of a closed class of Q0: the first component that a depth-first search completes."""
    dynamics = budget.dynamics
    order = {dynamics.initial: 0}
    path = [(dynamics.initial, iter(dynamics.moves(dynamics.initial, 0)))]
    roots, edges, checkpoint = [0], 0, budget.next_check(dynamics.initial, 0)
    stage = progress.stage("searching for the states of depth 0", unit="states")
    while True:
        state, moves = path[-1]
        edges += 1
        if (move := next(moves, None)) is None:
            if roots[-1] == order[state]:
                return state
            path.pop()
        elif move[0] in order:
            while roots[-1] > order[move[0]]:
                roots.pop()
        else:
            roots.append(order.setdefault(move[0], len(order)))
            path.append((move[0], iter(dynamics.moves(move[0], 0))))
            stage.done = len(order)
            if edges > checkpoint:
                checkpoint = budget.next_check(move[0], edges)
                budget.check(list(order), len(order), edges, 0)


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


def whole_chain(dynamics: Dynamics, limit: Limit, census: Census | None = None) -> StateSpace:
    """Every reachable state."""
    if isinstance(dynamics, ChainDynamics) and dynamics.has_matrices:
        matrices = dynamics.matrices()
        if (needed := BYTES_PER_EDGE * (edges := sum(matrix.nnz for matrix in matrices))) > limit.bytes:
            raise limit.refuse(f"The chain has {edges:,} transitions", needed, "steady_state needs less.")
        return StateSpace.of_matrices(matrices)
    budget = Budget(dynamics, None, limit, census)
    explorer = _Explorer(budget, dynamics.known_states or [dynamics.initial], None)
    explorer.run()
    return explorer.result()


def whole_generator(
    dynamics: Dynamics, limit: Limit, census: Census | None
) -> tuple[Sequence[Hashable], sparse.csr_array]:
    """Every reachable state, and the rates between them at the small parameter's value."""
    if isinstance(dynamics, ChainDynamics) and dynamics.has_matrices:
        (rates,) = dynamics.matrices()
        return range(rates.shape[0]), rates
    space = whole_chain(dynamics, limit, census)
    shape = (len(space.states),) * 2
    return space.states, sparse.csr_array((space.value, (space.source, space.target)), shape=shape)


def cut(
    dynamics: Dynamics, order: int, limit: Limit, prune: bool, census: Census | None, series_bytes: int = 0
) -> Cut:
    """With several closed classes of Q0 the cut is the whole chain. Each state will hold `series_bytes`."""
    budget = Budget(dynamics, order, limit, census, series_bytes)

    def far_enough(depth: int, found: int) -> bool:
        nearby = depth <= order + 1 and not dynamics.has_lattice
        most = min(
            NEXT_LAYER_STATES if nearby else LOOKAHEAD_STATES, limit.graph_states / 5, limit.states / 4
        )
        return found > most or (depth > order + LOOKAHEAD_DEPTH and not dynamics.is_bounded)

    def from_whole(chain: StateSpace) -> Cut:
        inside = recurrent(dynamics, chain.states, chain.links(slice(None))[:-1, :-1])
        roots = [n for n in chain.closed_classes(0) if inside[n]]
        everything = chain.around(roots, None, prune=False)
        space = everything if len(roots) > 1 else chain.around(roots, order, prune)
        return Cut(space, list(range(len(roots))), everything)

    if dynamics.known_states:
        return from_whole(whole_chain(dynamics, limit))
    # Depths here count from the initial state, and only steer the search.
    survey = _Explorer(budget, [dynamics.initial], None, survey=True)
    if survey.run(far_enough):
        return from_whole(survey.result())
    space = survey.result()
    roots = space.closed_classes(0)
    if len(roots) <= 1:
        root = space.states[roots[0]] if roots else _into_closed_class(budget)
        if root != dynamics.initial:
            survey = _Explorer(budget, [root], None, survey=True)
            survey.run(far_enough)
        surroundings = survey.result()
        del survey
        explorer = _Explorer(budget, [root], order)
        explorer.run(prune=prune)
        space = explorer.result()
        if len(roots := space.closed_classes(0)) == 1:
            dynamics.finish()
            return Cut(space, roots, surroundings)
    try:
        chain = whole_chain(dynamics, limit, census)
    except Error as error:
        raise type(error)(
            "With the small parameter at 0 there are several closed classes, around "
            f"{examples(dynamics, [space.states[n] for n in roots])}, so the whole chain is needed. {error}"
        ) from None
    return from_whole(chain)
