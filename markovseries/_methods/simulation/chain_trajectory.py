"""Gillespie's algorithm on a `Chain`. Its functions are called once for a state, and their answers kept."""

from __future__ import annotations

import contextlib
import copy
import itertools
import math
from bisect import bisect
from collections import Counter
from typing import NamedTuple

import numpy as np

from markovseries._base.errors import InputError
from markovseries._base.progress import Stage
from markovseries._base.types import Floats, Integers, State
from markovseries._states.chain_dynamics import ChainDynamics
from .count_cumulants import Tally
from .trajectory import Batch, generator

_EVENTS_PER_PIECE = 50_000
_MOST_KEPT = 1_000_000  # transitions and entries of observables
_DECADES = 330  # of the chance that a transition is the next
_COMMON_DECADES = 3
_WALK_STEPS = 1000  # a chosen budget, as for a model of rules with under ten cells
_WALK_EXPONENTS = (0.0, 0.0, 0.5, -0.5, -1.0)  # An exploratory walk takes each rate to such a power.


class _Row(NamedTuple):
    """What is known of a state."""

    thresholds: list[float]  # for a uniform number, between one target and the next
    targets: list[State]
    rates: list[float]
    entries: Integers  # of the observables, and after those one for each decade of transitions
    values: Floats  # times the mean holding time, which comes last


class _Rows(dict[State, _Row]):
    """The row of each state, made when it is first asked for."""

    def __init__(self, dynamics: ChainDynamics) -> None:
        self.dynamics, self.size = dynamics, 0
        self.examples: dict[int, str] = {}  # of a transition, by decade

    def __missing__(self, state: State) -> _Row:
        moves = [
            (target, float(rate)) for target, _, rate in self.dynamics.moves(state, 0) if target != state
        ]
        targets, rates = [target for target, _ in moves], [rate for _, rate in moves]
        total, width = sum(rates), self.dynamics.width
        if total == math.inf:
            raise InputError(f"The rates from {state!r} add up to more than a float holds. Rescale time.")
        terms = [(entry, float(value)) for entry, value in self.dynamics.observe(state)]
        for target, rate in moves:
            decade = min(int(math.log10(total) - math.log10(rate)), _DECADES - 1)
            if decade >= _COMMON_DECADES:
                self.examples.setdefault(decade, f"The transition from {state!r} to {target!r}")
                terms.append((width + decade, rate))
        entries, values = zip(*terms, (width + _DECADES, 1.0), strict=True)
        thresholds = [each / total for each in itertools.accumulate(rates[:-1])]
        per_visit = np.array(values) / (total or 1)
        self[state] = row = _Row(thresholds, targets, rates, np.array(entries), per_visit)
        self.size += len(targets) + len(entries)
        return row


class ChainRun:
    def __init__(self, dynamics: ChainDynamics, seed: int | None) -> None:
        self._rows, self._random, self._width = _Rows(dynamics), generator(seed), dynamics.width
        self.state: State = dynamics.initial
        self.events, self.absorbed, self.stage = 0, False, Stage("simulating")
        self.tallies: dict[frozenset[str], Tally] = {}  # A Chain has no rules to count.

    def restarted(self, state: State) -> ChainRun:
        other = copy.copy(self)
        other.state, other.events, other.absorbed = state, 0, False
        return other

    def label(self) -> State:
        return self.state

    @np.errstate(over="ignore", invalid="ignore")
    def advance(self, events: int) -> Batch:
        """The next `events` events. If the run is absorbed, one unit of time in its last state."""
        sums = np.zeros(self._width + _DECADES + 1)
        for start in range(0, events, _EVENTS_PER_PIECE):
            if self._rows.size > _MOST_KEPT:
                self._rows.clear()
                self._rows.size = 0
            visits = self._run(min(_EVENTS_PER_PIECE, events - start))
            self.events += visits.total()
            self.stage.done += visits.total()
            if self.absorbed:
                sums = self._sums(Counter([self.state]))
                break
            sums += self._sums(visits)
        return Batch(float(sums[-1]), sums[: self._width], sums[self._width : -1])

    def _run(self, events: int) -> Counter[State]:
        rows, state, visited = self._rows, self.state, []
        for uniform in self._random.random(events).tolist():
            row = rows[state]
            if not row.targets:
                self.absorbed = True
                break
            visited.append(state)
            state = row.targets[bisect(row.thresholds, uniform)]
        self.state = state
        return Counter(visited)

    def _sums(self, visits: Counter[State]) -> Floats:
        """The integrals over these visits. Each lasts its mean time, which adds no noise and no bias."""
        rows = [self._rows[state] for state in visits]
        counts = np.repeat(list(visits.values()), [len(row.entries) for row in rows])
        entries = np.concatenate([row.entries for row in rows])
        values = np.concatenate([row.values for row in rows])
        return np.bincount(entries, counts * values, self._width + _DECADES + 1).astype(float)

    def far_states(self) -> tuple[list[State], int]:
        """From each exploratory walk a far state, a nearer one, and the slowest. Then the steps to them."""
        random, found = np.random.default_rng(0), []
        for exponent in _WALK_EXPONENTS:
            trail = self._exploratory_walk(exponent, random)
            slowest = min(trail, key=lambda state: sum(self._rows[state].rates))
            found += [trail[-1], trail[len(trail) // 4], slowest]
        return list(dict.fromkeys(found)), _WALK_STEPS

    def _exploratory_walk(self, exponent: float, random: np.random.Generator) -> list[State]:
        """The states of a walk that goes to the least visited targets, by odds of rate ** exponent."""
        row, visits = self._rows[self.state], Counter([self.state])
        with contextlib.suppress(InputError, ArithmeticError):  # The function may fail so far out.
            for _ in range(_WALK_STEPS):
                if not row.targets:
                    break
                odds = exponent * np.log(row.rates) + random.gumbel(size=len(row.rates))
                times_seen = np.array([visits[target] for target in row.targets], float)
                state = row.targets[np.lexsort((-odds, times_seen))[0]]
                row = self._rows[state]
                visits[state] += 1
        return list(visits)

    def firings_by_rule(self, firings: Floats, lately: Floats) -> dict[str, float]:
        """The firings of unlikely transitions from the states visited, by the decade of their chance."""
        return {self._rows.examples[decade]: firings[decade] for decade in np.flatnonzero(firings).tolist()}
