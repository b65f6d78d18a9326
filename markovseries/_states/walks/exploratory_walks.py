"""Exploratory walks: random walks at made-up rates, which go where a simulation would hardly ever go.

An instance fires at its made-up rate wherever its true rate is not 0. A walk may be kept within a depth:
each move spends its power of the small parameter from an allowance, which a return to the start restores.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numba import uint64

from markovseries._base.jit import kernel
from markovseries._base.tiers import OPTIONS
from markovseries._base.types import Floats, Integers, Mask
from markovseries._compile.binding import BoundModel
from markovseries._compile.flat_rules import CompiledRules, by_power, compile_rules, initial_state
from markovseries._compile.formulas.bytecode import evaluate
from .walker import Walker, apply_change, choose, inlined, set_value, total_rate, walker_at

_SPREAD = 2.0  # of the logarithm of a rule's made-up rate
_UNLIMITED = 2**62  # the largest power of 2 in an int64


class Walk(NamedTuple):
    """What a walk has seen."""

    end: Integers
    trail: Integers  # a hash of the state before each move
    can_fire: Mask  # by instance, whether it could somewhere on the way
    least_factors: Floats  # by rule, the least positive state-dependent factor of its rate
    slowest_states: Integers  # by rule, where that was


class _Labels(NamedTuple):
    """What a walk must know besides the compiled rules."""

    rule_of: Integers  # by instance
    powers: Integers  # by instance, of the small parameter
    with_power: Integers  # the instances with a power above 0
    keys: Integers  # by variable, a random number; the hash of a state is state @ keys


class ExploratoryWalks:
    """Walks on the state graph. Each rule gets a made-up rate, so that each walk drifts its own way."""

    def __init__(self, bound: BoundModel, maxima: Sequence[float] | None = None) -> None:
        self.random, self.start = np.random.default_rng(0), initial_state(bound)
        members = by_power(bound.rules)
        self._table = table = compile_rules(bound, members, maxima)
        self._lengths = np.array([len(member.instances) for member in members], np.int64)
        rule_of = np.repeat(np.arange(len(members)), self._lengths)
        powers = np.array([member.rates[0].power for member in members], np.int64)[rule_of]
        keys = self.random.integers(-_UNLIMITED, _UNLIMITED, len(self.start))
        self._labels = _Labels(rule_of, powers, np.flatnonzero(powers), keys)
        code_length = len(table.operations) // max(table.rules, 1)
        self.step_cost = 1 + code_length * len(table.watches) / max(len(keys), 1) / 100  # 1 with no factors

    def made_up_rates(self, strength: float = 1.0, is_rough: bool = False, rarity: float = 1.0) -> Floats:
        """A rate for each instance. Rough ones differ within a rule, to scatter particles.

        `strength` scales how much the rules differ, and `rarity` the moves with the small parameter.
        """
        by_rule = np.exp(strength * _SPREAD * self.random.standard_normal(len(self._lengths)))
        rates = by_rule[self._labels.rule_of] * (self._table.weights != 0)
        if is_rough:
            has_peers = self._lengths[self._labels.rule_of] > 1
            rates[has_peers] *= self.random.random(has_peers.sum()) ** 4
        rates[self._labels.with_power] *= rarity
        return rates

    def walk(self, start: Integers, steps: int, rates: Floats, allowance: int = _UNLIMITED) -> Walk:
        """Make up to `steps` moves, to states that are at most `allowance` deeper than the start."""
        table, rules = self._table._replace(weights=rates), len(self._lengths)
        walker = walker_at(table, start)
        walk = Walk(
            end=walker.state,
            trail=np.zeros(steps, np.int64),
            can_fire=np.zeros(len(rates), bool),
            least_factors=np.full(rules, np.inf),
            slowest_states=np.zeros((rules, len(start)), np.int64),
        )
        home = int(start @ self._labels.keys)
        done = _walk(table, self._labels, walker, walk, self.random.random(steps), home, allowance)
        return walk._replace(trail=walk.trail[:done])


@inlined
def _refresh(table: CompiledRules, labels: _Labels, walker: Walker, walk: Walk, n: int, left: int) -> None:
    """Give an instance its made-up rate if it can fire with the allowance that is `left`, and else 0."""
    can_fire = walker.unmet[n] == 0 and labels.powers[n] <= left
    start, stop = table.code_starts[n], table.code_starts[n + uint64(1)]
    if can_fire and start < stop:
        state, rule = walker.state, labels.rule_of[n]
        factor = evaluate(table.operations, table.operands, start, stop, state, table.cells, walker.stack)
        size = abs(table.weights[n] * factor)
        can_fire = 0 < size < np.inf
        if size and 0 < factor < walk.least_factors[rule]:
            walk.least_factors[rule] = factor
            for variable in range(len(state)):
                walk.slowest_states[rule, variable] = state[variable]
    rate = table.weights[n] if can_fire else 0.0
    walk.can_fire[n] |= rate > 0
    set_value(walker, n, rate, table.rules)


@inlined
def _fire(table: CompiledRules, walker: Walker, chosen: int, keys: Integers, here: int) -> tuple[int, int]:
    """Make an instance's changes. Returns the new hash, and how many instances they have touched."""
    touched = uint64(0)
    for k in range(table.change_starts[chosen], table.change_starts[chosen + uint64(1)]):
        change = table.changes[k]
        step, touched = apply_change(table, walker, change, touched)
        here += step * keys[change["variable"]]
    return here, touched


@kernel(no_cfunc_wrapper=True, **OPTIONS)
def _walk(
    table: CompiledRules,
    labels: _Labels,
    walker: Walker,
    walk: Walk,
    uniforms: Floats,
    home: int,
    allowance: int,
) -> int:
    """Fill in `walk`, from the state whose hash is `home`. Returns the number of moves."""
    here, left, spent = home, allowance, 0
    move, touched, peak = 0, uint64(table.rules), np.inf  # No rate has been found or added up yet.
    while True:
        for k in range(touched):
            _refresh(table, labels, walker, walk, walker.touched[k], left)
        before, left = left, allowance if here == home else left - spent
        if left != before:
            for n in labels.with_power:
                _refresh(table, labels, walker, walk, uint64(n), left)
        total, peak = total_rate(walker, table.rules, peak)
        if total <= 0 or move == len(uniforms):
            return move
        walk.trail[move] = here
        chosen = choose(walker, table.rules, uniforms[move] * total)
        here, touched = _fire(table, walker, chosen, labels.keys, here)
        move, spent = move + 1, labels.powers[chosen] if chosen < table.rules else 0
