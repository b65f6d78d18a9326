"""Tell early that an exploration will not fit, from what it has found so far."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence

import numpy as np

from .._errors import InputError
from .dynamics import Dynamics, RuleDynamics
from .limits import BYTES_PER_EDGE, BYTES_PER_PARTICLE, BYTES_PER_STATE, Limit, highest, rounded

# From an order (None for the whole chain) and a number of states that is enough, a lower estimate of them.
Census = Callable[[int | None, float], float]

_FIRST_CHECK = 60_000  # edges, weighted by the size of their states: about a third of a second
_PARTICLES_PER_EDGE = 40  # Copying so many takes as long as the rest of a move.
_EXACT_WEIGHT = 3


class Endless(InputError):
    """There are infinitely many states where finitely many are needed."""


class Budget:
    """The memory of one job's explorations. `order` is None if it needs the whole chain."""

    def __init__(
        self,
        dynamics: Dynamics,
        order: int | None,
        limit: Limit,
        census: Census | None,
        series_bytes: int = 0,
    ) -> None:
        self._series_bytes = series_bytes
        self.dynamics, self.order, self.limit = dynamics, order, limit
        self._census = census if limit.states > _FIRST_CHECK else None
        self._weight = limit.weight * (_EXACT_WEIGHT if dynamics.exact else 1)
        self._particles, self._edges_per_state = 0, 2.0
        if series_bytes > limit.bytes / 2:
            raise limit.refuse(
                f"Order {order} has a coefficient for every order", 2 * series_bytes, "Lower it."
            )

    @property
    def bytes_per_state(self) -> int:
        own = BYTES_PER_STATE + BYTES_PER_PARTICLE * self._particles
        return round(self._weight * (own + BYTES_PER_EDGE * self._edges_per_state)) + self._series_bytes

    @property
    def most_states(self) -> float:
        return min(self.limit.bytes / self.bytes_per_state, self.limit.states)

    def next_check(self, state: Hashable, edges: int) -> float:
        """The number of edges at which an exploration that has reached `state` should call `check`."""
        self._particles = self.dynamics.particles(state) if isinstance(self.dynamics, RuleDynamics) else 0
        first = min(_FIRST_CHECK / (1 + self._particles / _PARTICLES_PER_EDGE), self.most_states)
        return max(min(first, 1000 + 8 * edges), 1.3 * edges)

    def check(self, states: Sequence[Hashable], found: int, edges: int, depth: int | None) -> None:
        """`states` are those of the layer at `depth`, or with None those of the whole chain."""
        dynamics = self.dynamics
        self._edges_per_state = edges / found
        is_long = edges * (1 + self._particles / _PARTICLES_PER_EDGE) >= _FIRST_CHECK
        # The tests below can err on a small graph, which matters only if the job is more than an attempt.
        if not is_long and found <= self.most_states and self.limit.states == math.inf:
            return
        if name := dynamics.runaway(states, math.inf if depth is None else 0):
            raise _endless(dynamics, states, name, depth)
        if depth is None and isinstance(dynamics, RuleDynamics) and dynamics.has_lattice:
            seen = {dynamics.particles(state) for state in states}
            ways = dynamics.arrangements(max(seen))
            found = max(found, sum(ways[n] for n in seen))
        if found > self.most_states:
            shown = f"States include {examples(dynamics, states)}."
            if depth is None:
                size = f"The whole chain has {rounded(found)} states or more"
                raise self.limit.refuse(size, None, f"It may be infinite. {shown}")
            remedy = f"{highest(depth - 1)} Depth {depth} may hold infinitely many. {shown}"
            if 2 * self._series_bytes > self.bytes_per_state:
                remedy = "Each state has a coefficient for every order, so lower the order."
            raise self.limit.refuse(f"Order {self.order} has over {rounded(found)} states", None, remedy)
        self.take_census(states, edges)

    def take_census(self, states: Sequence[Hashable], edges: int) -> None:
        """Once a job is no longer quick, count its states by random walks, which is far quicker."""
        if not self._census or edges * (1 + self._particles / _PARTICLES_PER_EDGE) < _FIRST_CHECK:
            return
        census, self._census = self._census, None
        for order in dict.fromkeys([None] if self.order is None else [0, self.order]):
            if order == 0 and 2 * self._series_bytes > self.bytes_per_state:
                continue  # The order is to blame.
            if (count := census(order, self.most_states)) <= self.most_states:
                continue
            if name := self.dynamics.runaway(states, math.inf if order is None else 0):
                raise _endless(self.dynamics, states, name, None if order is None else 0)
            job, remedy = {
                None: ("The whole chain", "Use the series, or simulate."),
                0: (
                    "Depth 0",
                    f"{highest(-1)} Give the rules that fill it the small parameter, or simulate.",
                ),
            }.get(order, (f"Order {order}", "Lower the order, or simulate."))
            raise self.limit.refuse(f"{job} has {rounded(count)} states or more", None, remedy)

    def forecast(self, layers: list[list[Hashable]]) -> None:
        """Extrapolate the sizes of the finished layers to the order."""
        sizes, done = [len(layer) for layer in layers], len(layers) - 1
        if self.order is None or done < 1 or not all(sizes):
            return
        dynamics, ahead = self.dynamics, range(done + 1, min(self.order, done + 200) + 1)
        if isinstance(dynamics, RuleDynamics) and all(
            dynamics.particles(state) == depth
            for depth, layer in enumerate(layers)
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
        if totals[-1] > self.most_states:
            fits = sum(total <= self.most_states for total in totals) - 1
            size = f"Order {self.order} has about {rounded(totals[-1])} states on the graph engine"
            raise self.limit.refuse(size, totals[-1] * self.bytes_per_state, highest(fits))


def examples(dynamics: Dynamics, states: Sequence[Hashable]) -> str:
    picks = dict.fromkeys(states[n] for n in (0, len(states) // 2, -1) if states)
    return ", ".join(f"'{str(dynamics.label(state))[:120]}'" for state in picks)


def _endless(dynamics: Dynamics, states: Sequence[Hashable], counter: str, depth: int | None) -> Endless:
    where = "The chain has" if depth is None else f"Depth {depth} holds"
    return Endless(
        f"{where} infinitely many states, such as {examples(dynamics, states)}: '{counter}' grows without "
        f"bound{'' if depth is None else ' through rules with no small parameter'}. "
        "Give it a maximum, or simulate."
    )
