"""Count states by random walks, so that a hopeless job is refused long before it fills the memory.

Walks from one start visit some states once and some twice. Those counts, f1 and f2, show that at
least f1 ** 2 / (2 * f2) states have not been visited at all (Chao's estimator).
"""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Any

import numpy as np

from markovseries._base import progress
from markovseries._base.errors import InputError
from markovseries._base.types import Configuration, Floats, Integers
from markovseries._states.dynamics import Dynamics
from markovseries._states.packed.packing import PackedStates
from markovseries._states.rule_dynamics import RuleDynamics
from .independent_parts import least_reachable

if TYPE_CHECKING:
    from markovseries._states.walks.exploratory_walks import ExploratoryWalks

_ROUNDS = ((1000, 200), (10_000, 100), (50_000, 60), (100_000, 100))  # steps in a walk, and walks
_SETTLING_STEPS, _LONGEST_WALK = 1_000_000, 6_000_000
_CAUTION = 2  # The estimate is divided by this, since a wrong refusal is worse than a slow one.


def state_counter_of(dynamics: Dynamics) -> StateCounter | None:
    """None unless the model is made of rules with numbers as rates."""
    return StateCounter(dynamics) if isinstance(dynamics, RuleDynamics) and not dynamics.is_symbolic else None


class StateCounter:
    """Random walks on a rule model, which are far quicker than exploring it."""

    def __init__(self, dynamics: RuleDynamics) -> None:
        self._dynamics = dynamics

    @functools.cached_property
    def _explorer(self) -> ExploratoryWalks | None:
        from markovseries._states.walks.exploratory_walks import (
            ExploratoryWalks,  # Most jobs end before they would need its kernel.
        )

        try:
            return ExploratoryWalks(self._dynamics.bound, self._dynamics.maxima)
        except (OverflowError, InputError):  # exact rates beyond the range of floats
            return None

    @functools.cached_property
    def _settled(self) -> Integers:
        explorer = self._explorer
        assert explorer
        return explorer.walk(
            explorer.start, int(_SETTLING_STEPS / explorer.step_cost), explorer.made_up_rates(strength=0), 0
        ).end

    def settled(self) -> Configuration | None:
        # In floats a factor that is exactly 0 may not be, and the walk may then stray from the chain.
        dynamics = self._dynamics
        has_factors = any(rates.factors for table in dynamics.bound.rules for rates in table.rates)
        if (dynamics.exact and has_factors) or not self._explorer:
            return None
        cells, counts = np.split(self._settled, [dynamics.space.cells])
        return tuple(np.flatnonzero(cells).tolist()), tuple(counts.tolist())

    def least_reachable(self, state: Any) -> int:
        """A sure lower bound on the states that the rules without the small parameter lead to from one."""
        return least_reachable(self._dynamics.rules, PackedStates.of([state], state[0]))

    def count(self, order: int | None, enough: float) -> float:
        from markovseries._states.walks.exploratory_walks import UNLIMITED

        with progress.interlude("counting states"):
            if not (explorer := self._explorer):
                return 0
            start = explorer.start if order is None else self._settled
            return _count(explorer, start, UNLIMITED if order is None else order, enough)


def _count(explorer: ExploratoryWalks, start: Integers, allowance: int, enough: float) -> float:
    best = 0.0
    for steps, walks in _ROUNDS:
        if (steps, walks) == _ROUNDS[-1] and best < enough / 5:  # Even this round would not get there.
            break
        if best and walks < explorer.step_cost:  # Each step is slow where rules watch many sites.
            return best
        drifts = [_drift(explorer, steps, allowance) for _ in range(int(walks / explorer.step_cost) + 2)]
        trails, longest = [], 0
        for rates in drifts:
            if not len(trail := explorer.walk(start, steps, rates, allowance).trail):
                return 1  # Nothing can fire.
            trails.append(_distinct(trail))
            excursion = np.diff(np.flatnonzero(trail == trail[0]), append=len(trail)).max()
            longest = max(longest, min(excursion, len(trails[-1])))
        visits = np.unique(np.concatenate(trails), return_counts=True)[1]
        # Two walks that meet stay together for a while, so allow for a few meetings that were missed.
        twice = np.sum(visits == 2) + 3 * longest
        best = max(best, len(visits) + float(np.sum(visits == 1)) ** 2 / (2 * twice) / _CAUTION)
        if best > enough or max(map(len, trails)) < steps / 10:
            return best
    if longest < max(map(len, trails)) / 2:
        return best
    # A walk still finds new states far from its start, so follow the one that went furthest.
    rates = drifts[int(np.argmax([len(trail) for trail in trails]))]
    steps = int(min(1.5 * enough, _LONGEST_WALK / explorer.step_cost))
    return max(best, len(_distinct(explorer.walk(start, steps, rates, allowance).trail)))


def _drift(explorer: ExploratoryWalks, steps: int, allowance: int) -> Floats:
    """Mostly weak, since a strong drift keeps to the edges. The few small moves are spread over the walk."""
    rarity = min(1.0, (allowance + 1) / min(steps, 3000)) ** explorer.random.random()
    return explorer.made_up_rates(explorer.random.random() ** 4, is_rough=True, rarity=rarity)


def _distinct(trail: Integers) -> Integers:
    ordered = np.sort(trail)
    return ordered[np.append(True, ordered[1:] != ordered[:-1])[: len(ordered)]]
