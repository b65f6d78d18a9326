"""Estimate the number of states, so that a hopeless job is refused long before it fills the memory.

Rules that stay within different parts of a lattice do not meet, so the product of the parts' numbers of
states is a sure lower bound. Chao's estimator is a likely one. If exploratory walks have seen S states, f1
of them on one walk alone and f2 on two, then

    states >= S + f1^2 / (2 f2).
"""

from __future__ import annotations

import functools
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from markovseries._base import progress
from markovseries._base.errors import InputError
from markovseries._base.types import Configuration, Floats, Integers
from markovseries._states.dynamics import Dynamics
from markovseries._states.packed.frontier import ANY_POWER, PackedFrontier
from markovseries._states.packed.packing import PackedStates
from markovseries._states.rule_dynamics import RuleDynamics

if TYPE_CHECKING:
    from markovseries._states.walks.exploratory_walks import ExploratoryWalks

_PARTS, _EDGES_PER_PART = (2, 3, 8), 50_000
_ROUNDS = ((1000, 200), (10_000, 100), (50_000, 60), (100_000, 100))  # steps in a walk, and walks
_SETTLING_STEPS, _LONGEST_WALK = 1_000_000, 6_000_000
_CAUTION = 2  # The unseen states are divided by this, since a wrong refusal is worse than a slow one.


def state_counter_of(dynamics: Dynamics) -> StateCounter | None:
    """A counter of states, if the model is made of rules with numbers as rates."""
    return StateCounter(dynamics) if isinstance(dynamics, RuleDynamics) and not dynamics.is_symbolic else None


class StateCounter:
    """Ways to size up a rule model that are far quicker than exploring it."""

    def __init__(self, dynamics: RuleDynamics) -> None:
        self._dynamics = dynamics

    @functools.cached_property
    def _walks(self) -> ExploratoryWalks | None:
        from markovseries._states.walks import exploratory_walks  # Most jobs never need its kernel.

        try:
            return exploratory_walks.ExploratoryWalks(self._dynamics.bound, self._dynamics.maxima)
        except (OverflowError, InputError):  # exact rates beyond the range of floats
            return None

    @functools.cached_property
    def _settled(self) -> Integers:
        walks = self._walks
        assert walks
        steps = int(_SETTLING_STEPS / walks.step_cost)
        return walks.walk(walks.start, steps, walks.made_up_rates(strength=0), allowance=0).end

    def settled(self) -> Configuration | None:
        """The end of a long walk without the small parameter, which is likely to lie in a closed class."""
        # In floats a factor that is exactly 0 may not be, and the walk may then stray from the chain.
        dynamics = self._dynamics
        has_factors = any(rates.factors for table in dynamics.bound.rules for rates in table.rates)
        if (dynamics.exact and has_factors) or not self._walks:
            return None
        cells, counts = np.split(self._settled, [dynamics.cells])
        return tuple(np.flatnonzero(cells).tolist()), tuple(counts.tolist())

    def least_reachable(self, state: Any) -> int:
        """A sure lower bound on the states that the rules without the small parameter lead to from one."""
        rules, start = self._dynamics.rules, PackedStates.of([state], state[0])
        table, best = rules.table, 1
        term = np.append(table.watches["instance"], table.changes["instance"])
        variable = np.append(table.watches["variable"], table.changes["variable"])
        for parts in _PARTS if table.cells else ():
            part = variable * parts // table.cells  # The counters lie past the cells, and so in no part.
            within = (np.bincount(term, part != k, table.rules) == 0 for k in range(parts))
            counts = (_reached(PackedFrontier(rules, start, allowed=allowed)) for allowed in within)
            best = max(best, math.prod(counts))
        return best

    def estimate(self, order: int | None, enough: float) -> float:
        """A likely lower bound on the states of an order, or of the whole chain. It stops at `enough`."""
        with progress.interlude("counting states"):
            if not (walks := self._walks):
                return 0
            start, allowance = (walks.start, ANY_POWER) if order is None else (self._settled, order)
            return _by_walks(walks, start, allowance, enough)


def _reached(frontier: PackedFrontier) -> int:
    while frontier.expanded < frontier.found and frontier.edges < _EDGES_PER_PART:
        frontier.expand(_EDGES_PER_PART, max_power=0, at_once=0)
    return frontier.found


def _by_walks(walks: ExploratoryWalks, start: Integers, allowance: int, enough: float) -> float:
    """Chao's estimate, from rounds of ever longer walks."""
    best = 0.0
    for steps, count in _ROUNDS:
        if (steps, count) == _ROUNDS[-1] and best < enough / 5:  # Even this round would not get there.
            break
        if best and count < walks.step_cost:
            return best
        all_rates = [_rates(walks, steps, allowance) for _ in range(int(count / walks.step_cost) + 2)]
        seen, longest_excursion = [], 0
        for rates in all_rates:
            if not len(trail := walks.walk(start, steps, rates, allowance).trail):
                return 1  # Nothing can fire.
            seen.append(_distinct(trail))
            excursion = np.diff(np.flatnonzero(trail == trail[0]), append=len(trail)).max()
            longest_excursion = max(longest_excursion, min(excursion, len(seen[-1])))
        visits = np.unique(np.concatenate(seen), return_counts=True)[1]
        # Two walks that meet stay together for a while, so allow for a few meetings that were missed.
        once, twice = float(np.sum(visits == 1)), np.sum(visits == 2) + 3 * longest_excursion
        best = max(best, len(visits) + once**2 / (2 * twice) / _CAUTION)
        furthest = int(np.argmax([len(each) for each in seen]))
        if best > enough or len(seen[furthest]) < steps / 10:
            return best
    if longest_excursion < len(seen[furthest]) / 2:
        return best
    # A walk still finds new states far from its start, so follow the one that went furthest.
    steps = int(min(1.5 * enough, _LONGEST_WALK / walks.step_cost))
    return max(best, len(_distinct(walks.walk(start, steps, all_rates[furthest], allowance).trail)))


def _rates(walks: ExploratoryWalks, steps: int, allowance: int) -> Floats:
    """Rates for one walk. A strong drift would keep to the edges, and small moves must last the walk."""
    rarity = min(1.0, (allowance + 1) / min(steps, 3000)) ** walks.random.random()
    return walks.made_up_rates(strength=walks.random.random() ** 4, is_rough=True, rarity=rarity)


def _distinct(trail: Integers) -> Integers:
    ordered = np.sort(trail)
    return ordered[np.append(True, ordered[1:] != ordered[:-1])[: len(ordered)]]
