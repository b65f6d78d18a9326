"""Random walks that ignore the rates, and so go where a simulation would hardly ever go."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from markovseries._base.types import Floats, Integers, Mask
from markovseries._compile.binding import BoundModel, RateTable
from markovseries._compile.flat_rules import compile_rules, initial_state, walker_at
from .events import run_events

_SPREAD = 2.0  # of the logarithm of a rule's made-up rate
UNLIMITED = 2**62


class Walk(NamedTuple):
    end: Integers
    trail: Integers  # a hash of each state on the way
    enabled: Mask  # the instances that could fire somewhere on the way
    least_factors: Floats  # as in a `Walker`
    slowest_states: Integers


class ExploratoryWalks:
    """Walks on the state graph. Each rule gets a made-up rate, so that each walk drifts its own way."""

    def __init__(self, bound: BoundModel, maxima: Sequence[float] | None = None) -> None:
        self.random = np.random.default_rng(0)
        members = [RateTable(table.instances, [rates]) for table in bound.rules for rates in table.rates]
        table = compile_rules(bound, members, maxima)
        self.start = initial_state(bound)
        self._lengths = [len(member.instances) for member in members]
        self._is_possible = table.weights != 0
        powers = np.repeat([member.rates[0].power for member in members], self._lengths).astype(np.int64)
        keys = self.random.integers(-UNLIMITED, UNLIMITED, len(self.start))
        rule_of = np.repeat(np.arange(len(members)), self._lengths)
        self._table = table._replace(
            rule_of=rule_of, powers=powers, with_power=np.flatnonzero(powers), keys=keys
        )
        self.cost = (
            1 + len(table.operations) // max(table.rules, 1) * len(table.watches) / max(len(keys), 1) / 100
        )

    def drift(self, strength: float = 1.0, is_rough: bool = False) -> Floats:
        """A made-up rate for each instance. Rough ones differ within a rule, to scatter particles."""
        by_rule = np.exp(strength * _SPREAD * self.random.standard_normal(len(self._lengths)))
        rates = np.repeat(by_rule, self._lengths) * self._is_possible
        if is_rough:
            has_peers = np.repeat(np.array(self._lengths) > 1, self._lengths)
            rates[has_peers] *= self.random.random(has_peers.sum()) ** 4
        return rates

    def walk(self, start: Integers, steps: int, rates: Floats, allowance: int = UNLIMITED) -> Walk:
        """Up to `steps` moves, to states that are at most `allowance` deeper than the start."""
        walker = walker_at(self._table, start)._replace(trail=np.zeros(steps, np.int64))
        walker.allowance[0] = allowance
        table = self._table._replace(weights=rates)
        _, done, _ = run_events(table, walker, self.random.random(steps))
        enabled = (walker.areas[: len(rates)] != 0) | (walker.values != 0)
        return Walk(walker.state, walker.trail[:done], enabled, walker.least_factors, walker.slowest_states)

    def with_rare_small_moves(self, rates: Floats, rarity: float) -> Floats:
        return np.where(self._table.powers > 0, rates * rarity, rates)
