"""Find the states that matter up to an order, and the transitions between them."""

from __future__ import annotations

import math
from array import array
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from .._errors import Error, InputError
from .dynamics import Dynamics, RuleDynamics
from .limits import Limit, highest, rounded

BYTES_PER_STATE = 1500
# Past the cut, this many states are searched for further closed classes.
LOOKAHEAD_STATES = 3000
LOOKAHEAD_DEPTH = 100
NEXT_LAYER_STATES = 200_000


class Endless(InputError):
    """There are infinitely many states where finitely many are needed."""


@dataclass
class StateSpace:
    """Edge k has rate `value[k] * small ** power[k]`. A target of -1 lies beyond the cut."""

    states: list[Any]
    depth: np.ndarray
    source: np.ndarray
    target: np.ndarray
    power: np.ndarray
    value: np.ndarray
    rule: list[str]

    def components(self, edges: np.ndarray | slice) -> np.ndarray:
        """Strongly connected components. The extra last state stands for all beyond the cut."""
        size = len(self.states) + 1
        source, target = self.source[edges], self.target[edges] % size
        links = sparse.csr_array((np.ones(len(source), bool), (source, target)), shape=(size, size))
        return csgraph.connected_components(links, connection="strong")[1]

    def closed_classes(self, max_power: float) -> list[int]:
        """The first state of each class that no edge up to `max_power` leaves."""
        edges = self.power <= max_power
        labels = self.components(edges)
        start, end = labels[self.source[edges]], labels[self.target[edges]]
        closed = np.flatnonzero(~np.isin(labels[:-1], start[start != end]))
        return sorted(closed[np.unique(labels[closed], return_index=True)[1]].tolist())


class _Explorer:
    """Expands states in order of depth."""

    def __init__(
        self, dynamics: Dynamics, roots: Iterable[Any], limit: Limit, order: int | None, forecast: bool = True
    ) -> None:
        self.dynamics, self.limit, self.order, self.forecast = dynamics, limit, order, forecast
        self._beyond: list[tuple[int, Any]] = []  # edges whose target may yet turn up inside the cut
        self.states = list(roots)
        self.index = {state: n for n, state in enumerate(self.states)}
        self.depths = [0] * len(self.states)
        self.waiting = {0: list(range(len(self.states)))}
        self.layers: list[list[int]] = [[]]
        self.source, self.target, self.power = array("q"), array("q"), array("q")
        self.value: Any = [] if dynamics.exact else array("d")
        self.rule: list[str] = []
        self.bytes_per_state = BYTES_PER_STATE * limit.weight * (3 if dynamics.exact else 1)

    def run(self, stop: Callable[[int, int], bool] = lambda depth, found: False, prune: bool = False) -> bool:
        """Explore to the order, or until `stop(depth, states found)`. Returns whether it finished."""
        states, index, depths, waiting = self.states, self.index, self.depths, self.waiting
        last = math.inf if self.order is None else self.order
        most = self.limit.bytes / self.bytes_per_state
        checkpoint = 20_000
        while waiting and (depth := min(waiting)) <= last:
            if depth >= len(self.layers):
                self._forecast()
                self.layers += [[] for _ in range(depth + 1 - len(self.layers))]
            stack, layer = waiting[depth], self.layers[depth]
            # An edge matters only if its power and its source's depth add up to at most the order.
            max_power = last - depth if prune else math.inf
            while stack:
                if stop(depth, len(states)):
                    return False
                if depths[current := stack.pop()] != depth:
                    continue
                layer.append(current)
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
                if len(states) > min(checkpoint, most):
                    checkpoint *= 2
                    self._check_growth(depth)
            del waiting[depth]
        return True

    def result(self) -> StateSpace:
        """The expanded states, by depth."""
        kept = np.array([state for layer in self.layers for state in sorted(layer)], dtype=np.int64)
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
            self.rule,
        )

    def _forecast(self) -> None:
        """Extrapolate the sizes of the layers, to refuse a job before it is built."""
        sizes = [len(layer) for layer in self.layers]
        done = len(sizes) - 1
        if self.order is None or not self.forecast or done < 1 or not all(sizes):
            return
        dynamics, ahead = self.dynamics, range(done + 1, min(self.order, done + 200) + 1)
        if isinstance(dynamics, RuleDynamics) and all(
            dynamics.particles(self.states[state]) == depth
            for depth, layer in enumerate(self.layers)
            for state in layer[:: 1 + len(layer) // 50]
        ):
            ways = dynamics.arrangements(ahead[-1]) + [0] * len(ahead)
            kinds = (sizes[done] / sizes[0] / max(ways[done], 1)) ** (1 / done)
            sizes += [sizes[0] * ways[n] * round(1000 * kinds) ** n // 1000**n for n in ahead]
        elif done >= 2 and sizes[done] >= 1000:
            # Exact for binomial coefficients, and too low for faster growth.
            before, growth = ((n * sizes[n] // sizes[n - 1]) for n in (done - 1, done))
            sizes += [
                sizes[done]
                * math.prod(max(growth - max(before - growth, 0) * (k - done), 0) for k in ahead[: n - done])
                // math.prod(ahead[: n - done])
                for n in ahead
            ]
        totals = np.cumsum(np.array(sizes, dtype=object))
        if totals[-1] * self.bytes_per_state > self.limit.bytes:
            fits = sum(total * self.bytes_per_state <= self.limit.bytes for total in totals) - 1
            size = f"Order {self.order} has about {rounded(totals[-1])} states on the graph engine"
            raise self.limit.refuse(size, totals[-1] * self.bytes_per_state, highest(fits))

    def _check_growth(self, depth: int) -> None:
        dynamics, whole = self.dynamics, self.order is None
        states = self.states if whole else [self.states[n] for n in self.layers[depth]]
        if states and (name := dynamics.runaway(states, math.inf if whole else 0)):
            raise endless(dynamics, states, name, None if whole else depth)
        found = len(self.states)
        if whole and isinstance(dynamics, RuleDynamics) and dynamics.has_lattice:
            seen = {dynamics.particles(state) for state in states}
            ways = dynamics.arrangements(max(seen))
            found = max(found, sum(ways[n] for n in seen))
        if found * self.bytes_per_state > self.limit.bytes:
            examples = f"States include {_examples(dynamics, states)}."
            if whole:
                size = f"The whole chain has {rounded(found)} states or more"
                raise self.limit.refuse(size, None, f"It may be infinite. {examples}")
            remedy = f"{highest(depth - 1)} Depth {depth} may hold infinitely many. {examples}"
            raise self.limit.refuse(f"Order {self.order} has over {rounded(found)} states", None, remedy)


def _examples(dynamics: Dynamics, states: Sequence[Any]) -> str:
    picks = dict.fromkeys(states[n] for n in (0, len(states) // 2, -1) if states)
    return ", ".join(f"'{str(dynamics.label(state))[:120]}'" for state in picks)


def endless(dynamics: Dynamics, states: Sequence[Any], counter: str, depth: int | None) -> Endless:
    where = "The chain has" if depth is None else f"Depth {depth} holds"
    return Endless(
        f"{where} infinitely many states, such as {_examples(dynamics, states)}: '{counter}' grows without "
        f"bound{'' if depth is None else ' through rules with no small parameter'}. "
        "Give it a maximum, or simulate."
    )


def _into_closed_class(dynamics: Dynamics, limit: Limit) -> Any:
    """A state of a closed class of Q0: the first component that a depth-first search completes."""
    order = {dynamics.initial: 0}
    path = [(dynamics.initial, iter(dynamics.moves(dynamics.initial, 0)))]
    roots, checkpoint = [0], 20_000
    while True:
        state, moves = path[-1]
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
            if len(order) > checkpoint:
                checkpoint *= 2
                if name := dynamics.runaway(list(order), 0):
                    raise endless(dynamics, list(order), name, 0)
                if len(order) * BYTES_PER_STATE > limit.bytes:
                    remedy = f"It may hold infinitely many, such as {_examples(dynamics, list(order))}."
                    raise limit.refuse(f"Depth 0 has over {rounded(len(order))} states", None, remedy)


def recurrent(dynamics: Dynamics, space: StateSpace) -> np.ndarray:
    """The states of the one closed class of the whole chain."""
    dynamics.finish()
    classes = space.closed_classes(math.inf)
    if len(classes) > 1:
        raise InputError(
            f"The steady state is not unique: there are {len(classes)} sets of states that are never left, "
            f"around {_examples(dynamics, [space.states[n] for n in classes])}. "
            "Add a rule that connects them, or start inside one with `initial`."
        )
    labels = space.components(slice(None))[:-1]
    return labels == labels[classes[0]]


def whole_chain(dynamics: Dynamics, limit: Limit) -> StateSpace:
    """Every reachable state."""
    explorer = _Explorer(dynamics, dynamics.known_states or [dynamics.initial], limit, None)
    explorer.run()
    return explorer.result()


def cut(dynamics: Dynamics, order: int, limit: Limit, prune: bool) -> tuple[StateSpace, list[int]]:
    """The states that orders up to `order` need, and one state of each closed class of Q0.

    With several closed classes that is the whole chain.
    """

    def from_roots(roots: list[Any]) -> tuple[StateSpace, list[int]]:
        explorer = _Explorer(dynamics, roots, limit, order if len(roots) == 1 else None)
        explorer.run(prune=prune and len(roots) == 1)
        space = explorer.result()
        return space, space.closed_classes(0)

    def far_enough(depth: int, found: int) -> bool:
        nearby = depth <= order + 1 and not dynamics.has_lattice
        budget = min(NEXT_LAYER_STATES if nearby else LOOKAHEAD_STATES, limit.bytes / 4 / BYTES_PER_STATE)
        return found > budget or (depth > order + LOOKAHEAD_DEPTH and not dynamics.is_bounded)

    def from_whole(chain: StateSpace) -> tuple[StateSpace, list[int]]:
        inside = recurrent(dynamics, chain)
        return from_roots([chain.states[n] for n in chain.closed_classes(0) if inside[n]])

    if dynamics.known_states:
        return from_whole(whole_chain(dynamics, limit))
    # Depths here count from the initial state, and only steer the search.
    survey = _Explorer(dynamics, [dynamics.initial], limit, order=10**9, forecast=False)
    if survey.run(far_enough):
        return from_whole(survey.result())
    space = survey.result()
    roots = space.closed_classes(0)
    if len(roots) <= 1:
        space, roots = from_roots([space.states[roots[0]] if roots else _into_closed_class(dynamics, limit)])
    if len(roots) == 1:
        dynamics.finish()
        return space, roots
    try:
        chain = whole_chain(dynamics, limit)
    except Error as error:
        raise type(error)(
            "With the small parameter at 0 there are several closed classes, around "
            f"{_examples(dynamics, [space.states[n] for n in roots])}, so the whole chain is needed. {error}"
        ) from None
    return from_whole(chain)
