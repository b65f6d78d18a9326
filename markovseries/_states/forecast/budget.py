"""Tell early that an exploration will not fit, from what it has found so far."""

from __future__ import annotations

import copy
import math
from collections.abc import Hashable, Sequence

import numpy as np

from markovseries._base.costs import Footprint
from markovseries._base.errors import InputError
from markovseries._base.limits import Limit, highest, rounded
from markovseries._compile.layout import Space
from markovseries._compile.sizing import arrangements
from markovseries._states.dynamics import Dynamics, Frontier
from markovseries._states.packed.frontier import ANY_POWER
from markovseries._states.packed.packing import PackedStates
from .state_count import state_counter_of

_LONG_JOB = 20_000  # edges, from which a counter that keeps growing is suspect
_WALKING_BYTES = 5e7  # Exploring so much takes about as long as estimating the number of states.
_MOST_STATES = 2**30  # Their numbers have 31 bits.


class Endless(InputError):
    """There are infinitely many states where finitely many are needed, since this counter grows."""

    counter: int


class Budget:
    """The memory of one job's explorations. `order` is None if it needs the whole chain."""

    def __init__(self, dynamics: Dynamics, order: int | None, limit: Limit, footprint: Footprint) -> None:
        self.dynamics, self.order, self.limit = dynamics, order, limit
        self.state_counter = state_counter_of(dynamics)
        self._footprint, self._has_counted, self._expected = footprint, False, 0
        self._bytes_per_state = footprint.state + 100.0  # until a frontier has been measured
        limit.reserve(
            2 * self._series_bytes(0), f"Order {order} has a coefficient for every order", "Lower it."
        )

    def _series_bytes(self, depth: int) -> float:
        return self._footprint.coefficient * max((self.order or 0) + 1 - depth, 1)

    def _bytes_at(self, depth: int) -> int:
        return round(
            self._bytes_per_state + self._series_bytes(depth) + self._footprint.in_cycle * (depth == 0)
        )

    def _bytes_for(self, sizes: Sequence[int]) -> int:
        return sum(n * self._bytes_at(depth) for depth, n in enumerate(sizes))

    def most_states(self, depth: int) -> float:
        """How many states of this depth would fit."""
        return min(self.limit.bytes / self._bytes_at(depth), self.limit.states, _MOST_STATES)

    def _fits(self, sizes: Sequence[int]) -> bool:
        most_states = min(self.limit.states, _MOST_STATES)
        return self._bytes_for(sizes) <= self.limit.bytes and sum(sizes) <= most_states

    def _for_order(self, order: int) -> Budget:
        other = copy.copy(self)
        other.order = order
        return other

    def measure(self, frontier: Frontier, edges_per_state: float) -> None:
        per_state, per_edge = frontier.bytes_held
        per_edge += self._footprint.edge
        self._bytes_per_state = per_state + self._footprint.state + per_edge * edges_per_state

    def check(self, frontier: Frontier, sizes: Sequence[int]) -> None:
        """Refuse a job that has outgrown the limit, or will. `sizes` counts the states found by depth."""
        self.measure(frontier, frontier.edges / frontier.found)
        depth, fits = len(sizes) - 1, self._fits(sizes)
        if frontier.edges < _LONG_JOB and fits:
            return
        # A Chain's states are a list, which slicing would copy at every check.
        layer = frontier.states[frontier.found - sizes[-1] :] if self.dynamics.bound or not fits else ()
        self._check_counters(layer, None if self.order is None else depth)
        if not fits:
            found, shown = rounded(frontier.found), f"States include {examples(self.dynamics, layer)}."
            if self.order is None:
                size = f"The whole chain has {found} states or more"
                raise self.limit.refuse(size, None, f"It may be infinite. {shown}")
            remedy = f"{highest(depth - 1)} Depth {depth} may hold infinitely many. {shown}"
            if self._series_bytes(depth) > self._bytes_per_state:
                remedy = "Each state has a coefficient for every order, so lower the order."
            raise self.limit.refuse(f"Order {self.order} has over {found} states", None, remedy)
        if frontier.found > self._expected and frontier.found * self._bytes_per_state > _WALKING_BYTES:
            self._check_estimate(layer)

    def _check_counters(self, states: Sequence[Hashable], depth: int | None) -> None:
        dynamics = self.dynamics
        if (counter := dynamics.runaway(states, ANY_POWER if depth is None else 0)) is None:
            return
        assert dynamics.bound
        where = "The chain has" if depth is None else f"Depth {depth} holds"
        error = Endless(
            f"{where} infinitely many states, such as {examples(dynamics, states)}: "
            f"'{dynamics.bound.space.counters[counter]}' grows without "
            f"bound{'' if depth is None else ' through rules with no small parameter'}. "
            "Give it a maximum, or use solve in floats or steady_state, which cut it."
        )
        error.counter = counter
        raise error

    def _check_estimate(self, layer: Sequence[Hashable]) -> None:
        """Estimate the number of states, once, and refuse the job if they are too many."""
        if not self.state_counter or self._has_counted:
            return
        self._has_counted = True
        for order in dict.fromkeys([None] if self.order is None else [0, self.order]):
            if order == 0 and self._series_bytes(0) > 10 * self._bytes_per_state:
                continue  # The order is to blame.
            most = self.most_states(order or 0)
            count: float = self.state_counter.least_reachable(layer[0]) if order == self.order else 0
            if count <= most and (count := self.state_counter.estimate(order, most)) <= most:
                continue
            job, remedy = f"Order {order}", "Lower the order, or simulate."
            if order is None:
                job, remedy = "The whole chain", "Use the series, or simulate."
            elif order == 0:
                job = "Depth 0"
                remedy = f"{highest(-1)} Give the rules that fill it the small parameter, or simulate."
            raise self.limit.refuse(f"{job} has {rounded(count)} states or more", None, remedy)

    def forecast(self, frontier: Frontier, sizes: list[int]) -> None:
        """Extrapolate the sizes of the finished layers to the order."""
        if self.order is None or len(sizes) < 2 or not all(sizes):
            return
        ahead = range(len(sizes), min(self.order, len(sizes) + 199) + 1)
        states = frontier.states
        if self.dynamics.bound and _is_particle_number(states, sizes):
            sizes = sizes + _by_arrangements(sizes, ahead, self.dynamics.bound.space)
        elif len(sizes) > 2 and sizes[-1] >= 1000:
            sizes = sizes + _by_binomials(sizes, ahead)
        else:
            return
        if not self._fits(sizes):
            fits = sum(self._for_order(n)._fits(sizes[: n + 1]) for n in range(len(sizes))) - 1
            remedy = highest(fits) if fits < len(sizes) - 1 else "Lower the order."
            size = f"Order {self.order} has about {rounded(sum(sizes))} states on the graph engine"
            raise self.limit.refuse(size, self._bytes_for(sizes), remedy)
        self._expected = 2 * sum(sizes)
        if len(ahead) == 1:
            frontier.expect(sum(sizes))


def _is_particle_number(states: Sequence[Hashable], sizes: list[int]) -> bool:
    """Whether the depth of each state is its number of particles."""
    if not isinstance(states, PackedStates) or states.reference:
        return False
    return np.array_equal(states.lengths, np.repeat(np.arange(len(sizes)), sizes))


def _by_arrangements(sizes: list[int], ahead: range, space: Space) -> list[int]:
    """The next layers: arrangements of n particles, each with as many internal states as in the last."""
    done = len(sizes) - 1
    ways = arrangements(space, ahead[-1]) + [0] * len(ahead)
    kinds = (sizes[done] / sizes[0] / max(ways[done], 1)) ** (1 / done)
    return [sizes[0] * ways[n] * round(1000 * kinds) ** n // 1000**n for n in ahead]


def _by_binomials(sizes: list[int], ahead: range) -> list[int]:
    """The next layers, if n size(n) / size(n - 1) goes on falling evenly, as for binomial coefficients."""
    done = len(sizes) - 1
    before, growth = (n * sizes[n] // sizes[n - 1] for n in (done - 1, done))
    growths = [max(growth - max(before - growth, 0) * (n - done), 0) for n in ahead]
    return [sizes[done] * math.prod(growths[: n - done]) // math.prod(ahead[: n - done]) for n in ahead]


def examples(dynamics: Dynamics, states: Sequence[Hashable]) -> str:
    picks = dict.fromkeys(states[n] for n in (0, len(states) // 2, -1) if len(states))
    return ", ".join(f"'{str(dynamics.label(state))[:120]}'" for state in picks)
