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
from .trajectory import Batch, generator

_EVENTS_PER_PIECE = 50_000
_MOST_KEPT = 1_000_000  # transitions and entries of observables
_DECADES = 330  # of the chance that a transition is the next
_COMMON_DECADES = 3
_EXPLORING_STEPS = 1000
_EXPLORING_EXPONENTS = (0.0, 0.0, 0.5, -0.5, -1.0)  # A scout takes each rate to such a power.


class _Row(NamedTuple):
    """What is known of a state."""

    thresholds: list[float]  # for a uniform number, between one target and the next
    targets: list[State]
    rates: list[float]
    entries: Integers  # of the observables, and after those one for each decade of transitions
    values: Floats  # times the mean holding time, which comes last


class _Rows(dict[State, _Row]):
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
        self[state] = row = _Row(
            thresholds, targets, rates, np.array(entries), np.array(values) / (total or 1)
        )
        self.size += len(targets) + len(entries)
        return row


class ChainRun:
    def __init__(self, dynamics: ChainDynamics, seed: int | None) -> None:
        self._rows, self._random, self._width = _Rows(dynamics), generator(seed), dynamics.width
        self.state: State = dynamics.initial
        self.events, self.absorbed, self.stage = 0, False, Stage("simulating")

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
            visits = self._walk(min(_EVENTS_PER_PIECE, events - start))
            self.events += visits.total()
            self.stage.done += visits.total()
            if self.absorbed:
                sums = self._sums(Counter([self.state]))
                break
            sums += self._sums(visits)
        return Batch(float(sums[-1]), sums[: self._width], sums[self._width : -1])

    def _walk(self, events: int) -> Counter[State]:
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
        """The mean holding time gives the same averages as a random one, with less noise."""
        rows = [self._rows[state] for state in visits]
        counts = np.repeat(list(visits.values()), [len(row.entries) for row in rows])
        entries, values = (
            np.concatenate([row.entries for row in rows]),
            np.concatenate([row.values for row in rows]),
        )
        return np.bincount(entries, counts * values, self._width + _DECADES + 1).astype(float)

    def far_states(self) -> tuple[list[State], int]:
        """On walks that shun their own trail: a far state, a nearer one, and the slowest. Then the steps."""
        random, found = np.random.default_rng(0), []
        for exponent in _EXPLORING_EXPONENTS:
            state, visits = self.state, Counter([self.state])
            with contextlib.suppress(InputError, ArithmeticError):  # The function may fail so far out.
                for _ in range(_EXPLORING_STEPS if self._rows[state].targets else 0):
                    _, targets, rates, _, _ = self._rows[state]
                    odds = exponent * np.log(rates) + random.gumbel(size=len(rates))
                    target = targets[
                        np.lexsort((-odds, np.array([visits[each] for each in targets], float)))[0]
                    ]
                    is_trap = not self._rows[target].targets
                    visits[state := target] += 1
                    if is_trap:
                        break
            trail = list(visits)
            found += [
                trail[-1],
                trail[len(trail) // 4],
                min(trail, key=lambda each: sum(self._rows[each].rates)),
            ]
        return list(dict.fromkeys(found)), _EXPLORING_STEPS

    def firings_by_rule(self, firings: Floats, lately: Floats) -> dict[str, float]:
        """Unlikely transitions from the states visited count together if their chances are of one decade."""
        return {self._rows.examples[decade]: firings[decade] for decade in np.flatnonzero(firings).tolist()}
