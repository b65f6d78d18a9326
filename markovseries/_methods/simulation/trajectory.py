"""A run of a rule model, cut into batches, with the time integrals of its observables."""

from __future__ import annotations

import copy
from typing import NamedTuple, Self

import numpy as np

from markovseries._base.errors import InputError
from markovseries._base.progress import Stage
from markovseries._base.types import Floats, Integers
from markovseries._compile.binding import BoundModel, bad_value
from markovseries._compile.flat_rules import compile_rules, initial_state
from markovseries._compile.layout import Label, cumulants_of
from markovseries._states.walks.events import ABSORBED, Stretch, run_events
from markovseries._states.walks.walker import walker_at
from .count_cumulants import Tally

_EVENTS_PER_CALL = 2_000_000  # Python sees Ctrl-C between calls.


class Batch(NamedTuple):
    """A part of a run. Integrals are over its time."""

    time: float
    integrals: Floats  # of each entry of the observables
    firings: Floats  # the integral of each rule instance's rate, which is how often it should have fired

    def followed_by(self, other: Batch) -> Batch:
        return Batch(self.time + other.time, self.integrals + other.integrals, self.firings + other.firings)


def generator(seed: int | None) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"The seed must be a whole number, 0 or more, not {seed!r}.") from None


class Trajectory:
    """The kernel keeps the value of each instance of the `members`. A density is read from its cell."""

    def __init__(self, bound: BoundModel, seed: int | None) -> None:
        self.bound, self.events, self.absorbed = bound, 0, False
        self.random = generator(seed)
        observed = list(bound.observed())
        watched_terms = [table for table, _ in observed if not table.is_density]
        members = {id(table): table for table in (*bound.rules, *watched_terms)}
        self.members = [table for table in members.values() if table.rates]
        starts = np.cumsum([0] + [len(table.instances) for table in self.members])
        first = {id(table): start for table, start in zip(self.members, starts, strict=False)}
        # For each observed term: its places among the values and variables, their weights, and their entries.
        self._sources: list[tuple[Integers, Floats | float, Integers]] = [
            (starts[-1] + table.instances.takes[:, 0], table.rates[0].weights, entries)
            if table.is_density
            else (first[id(table)] + np.arange(len(entries)), 1.0, entries)
            for table, entries in observed
            if table.rates
        ]
        self.starts, self.table = starts, compile_rules(bound, self.members)
        self.walker = walker_at(self.table, initial_state(bound))
        self.stage = Stage("simulating")
        cumulants = cumulants_of(bound.outputs).values()
        self.tallies = {output.rules: self._tally(output.rules) for output in cumulants}

    def _tally(self, rules: frozenset[str]) -> Tally:
        tables = [table.instances for table in self.bound.rules if table.rates]
        is_counted = [np.full(len(each), each.template.name in rules) for each in tables]
        return Tally(np.concatenate([*is_counted, [False]]))  # The last stands for no event.

    def restarted(self, state: Integers) -> Self:
        """Another run of the same model from `state`, which draws on the same random numbers."""
        other = copy.copy(self)
        other.walker, other.events, other.absorbed = walker_at(self.table, state), 0, False
        other.tallies = {}
        return other

    def advance(self, events: int) -> Batch:
        """The next `events` events. If the run is absorbed, one unit of time in its last state."""
        time, rules = 0.0, self.table.rules
        integrals = np.zeros(len(self.walker.values) + len(self.walker.state))
        for start in range(0, events, _EVENTS_PER_CALL):
            stretch = self._run(min(_EVENTS_PER_CALL, events - start))
            now = np.concatenate([self.walker.values, self.walker.state.astype(np.float64)])
            if stretch.status == ABSORBED:
                self.absorbed = True
                return Batch(1.0, self._observed(now), np.zeros(rules))
            time += stretch.time
            integrals += stretch.offsets + stretch.time * now
        return Batch(time, self._observed(integrals), integrals[:rules])

    def _run(self, events: int) -> Stretch:
        stretch = run_events(self.table, self.walker, self.random, events)
        if stretch.status >= 0:
            member = int(np.searchsorted(self.starts, stretch.status, "right")) - 1
            instances, instance = self.members[member].instances, stretch.status - self.starts[member]
            raise bad_value(instances, instance, self.label(), self.walker.stack[0])
        self.events += len(stretch.fired)
        self.stage.done += len(stretch.fired)
        if self.tallies:
            # The spread of a count needs true holding times, where a mean does not.
            waits = stretch.waits * self.random.standard_exponential(len(stretch.waits))
            for tally in self.tallies.values():
                tally.add(stretch.fired, waits)
        return stretch

    def _observed(self, quantities: Floats) -> Floats:
        """The entries of the observables, from a number for each instance and then each variable."""
        result = np.zeros(self.bound.width)
        for places, weights, entries in self._sources:
            result += np.bincount(entries, weights * quantities[places], len(result)).astype(np.float64)
        return result

    def label(self) -> Label:
        cells, counts = np.split(self.walker.state, [self.table.cells])
        return self.bound.space.label(np.flatnonzero(cells), counts)
