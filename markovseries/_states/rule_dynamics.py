"""The `Dynamics` of a `Model`. Its states are packed, and kernels find their moves and observables."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from markovseries._base.errors import InputError
from markovseries._base.types import Configuration, Floats, Indices, Integers, Mask, Scalars, State
from markovseries._compile.binding import BoundModel
from markovseries._compile.formulas.bytecode import NUMBER
from markovseries._compile.layout import Label
from markovseries._compile.sizing import least_states
from markovseries._linalg.edges import Edges, Transitions
from .packed import state_kernels
from .packed.frontier import ANY_POWER, PackedFrontier
from .packed.packing import PackedStates
from .packed.terms import Overflow, Terms
from .statespace import STATES_PER_CHUNK, MaxPowers, ObservableRows

_FAR_COUNTS = (10**15, 10**9, 10**6, 10**5)  # the first at which the rates are finite
_LEAST_SPREAD, _PROBED_EDGES = 20, 10_000
_TERMS_PER_CHUNK = 16 * STATES_PER_CHUNK


class Moves(NamedTuple):
    """The moves out of some states, with one entry for each move."""

    source: Integers
    targets: PackedStates
    term: Indices
    value: Scalars


class RuleDynamics:
    """A state is (sorted cells, counter values). No rule takes a counter past its entry in `cutoffs`."""

    known_states: Sequence[State] | None = None

    def __init__(self, bound: BoundModel, cutoffs: Mapping[int, int] | None = None) -> None:
        self.bound, self.model, self.space, self.cells = bound, bound.model, bound.space, bound.space.cells
        self.values, self.exact, self.is_symbolic = bound.values, bound.exact, bound.is_symbolic
        self.names, self.outputs, self.derived = bound.names, bound.outputs, bound.derived
        self.width = bound.width
        self.initial, self.bounds, self.rate_sizes = bound.layout.initial, bound.bounds, bound.rate_sizes
        self.maxima = [(cutoffs or {}).get(k, most) for k, most in enumerate(self.space.maxima)]
        self.is_bounded = math.inf not in self.maxima

    @cached_property
    def rules(self) -> Terms:
        return Terms(self.bound, self.bound.rules, self.maxima)

    def matrices(self) -> None:
        return None

    def least_states(self, order: int | None) -> int:
        return least_states(self.bound.layout.prepared, self.space, order)

    def frontier(self, roots: Sequence[Any]) -> PackedFrontier:
        return PackedFrontier(self.rules, PackedStates.of(roots, roots[0][0]))

    def moves(self, states: PackedStates, max_power: int, is_checked: bool = True) -> Moves:
        """The moves up to `max_power`. If it `is_checked`, a negative or infinite rate is an error."""
        frontier = PackedFrontier(self.rules, states, is_checked)
        frontier.expand(ANY_POWER, max_power, max_power, stop_state=len(states))
        starts, target, term, value = frontier.finished_edges()
        source = np.repeat(np.arange(len(states)), np.diff(starts))
        return Moves(source, frontier.states[target], term, value)

    def successors(self, state: Any) -> Iterator[Configuration]:
        return iter(self.moves(PackedStates.of([state], self.initial[0]), 0).targets)

    @cached_property
    def _observed(self) -> tuple[Terms, Integers]:
        """The terms of the observables, and the entry that each adds to."""
        observed = list(self.bound.observed())
        entries = [entries for table, entries in observed for _ in table.rates]
        terms = Terms(self.bound, [table for table, _ in observed], self.space.maxima)
        return terms, np.concatenate([np.zeros(0, np.int64), *entries])

    def _background_terms(self, ground: PackedStates | None) -> Mask:
        terms, _ = self._observed
        if ground is None or not ground.reference:
            return np.zeros(len(terms.powers), bool)
        return terms.densities_of(np.setdiff1d(ground.reference, ground.differences()[1]))

    def background(self, ground: Any) -> Scalars:
        (terms, entries), chosen = self._observed, self._background_terms(ground)
        total = np.zeros(self.width, object if self.exact else float)
        np.add.at(total, entries[chosen], terms.weights[chosen])
        return total

    def observable_rows(
        self, states: Any, max_powers: MaxPowers = None, ground: Any = None, is_checked: bool = True
    ) -> Iterator[ObservableRows]:
        return rows_of(*self._observed, states, max_powers, self._background_terms(ground), is_checked)

    def numbers_in_factors(self) -> Floats:
        """Every number that a formula of a rule or an observable names."""
        tables = self.rules.table, self._observed[0].table
        return np.unique(np.concatenate([table.operands[table.operations == NUMBER] for table in tables]))

    def label(self, state: Any) -> Label:
        return self.space.label(*state)

    def runaway(self, states: Any, max_power: int) -> int | None:
        for k, most in enumerate(self.maxima):
            if most < math.inf or not len(states) or np.ptp(states.counts[:, k]) < _LEAST_SPREAD:
                continue
            cells, counts = states[int(np.argmax(states.counts[:, k]))]
            for far in (far for far in _FAR_COUNTS if far > 2 * counts[k]):
                try:
                    if self._rises_from((cells, (*counts[:k], far, *counts[k + 1 :])), k, max_power):
                        return k
                except Overflow:
                    continue
                except InputError:
                    pass  # A negative rate out there shows that the states end earlier.
                break
        return None

    def _rises_from(self, start: Configuration, counter: int, max_power: int) -> bool:
        """Whether the rules lead to the same cells, with this counter higher and no other lower."""
        cells, counts = start
        frontier = PackedFrontier(self.rules, PackedStates.of([start], self.initial[0]))
        while frontier.expanded < frontier.found and frontier.edges < _PROBED_EDGES:
            frontier.expand(2 * frontier.edges + 10, max_power, max_power)
            reached = frontier.states
            gains = reached.counts - counts
            has_gained = (gains >= 0).all(axis=1) & (gains[:, counter] > 0)
            if any(now == cells for now, _ in reached[np.flatnonzero(has_gained)]):
                return True
        return False

    def finish(self) -> None:
        """Every name was checked when the values were bound."""


def rows_of(
    terms: Terms,
    entries: Integers,
    states: PackedStates,
    max_powers: MaxPowers,
    inverted: Mask,
    is_checked: bool,
) -> Iterator[ObservableRows]:
    """The observable matrix, in chunks. An `inverted` term is taken away where it does not hold."""
    index = terms.index_for(states.reference, inverted) if inverted.any() else terms.index(states.reference)
    room = min(len(index.filed) * len(states), max(len(index.filed), _TERMS_PER_CHUNK))
    first = 0
    while first < len(states):
        stop = min(first + STATES_PER_CHUNK, len(states))
        chunk = max_powers(slice(first, stop)) if max_powers else np.zeros(stop - first, np.int64)
        term, value = np.empty(room, np.int32), np.empty(room)
        listed = Edges(np.zeros(len(chunk) + 1, np.int64), term, term, value)
        list_terms = state_kernels.list_terms.for_steps(4 * len(chunk))
        count = list_terms(index, states.packed, first, chunk, listed)
        own, starts = slice(first, first + count), listed.starts[: count + 1]
        term, value = term[: starts[-1]], value[: starts[-1]]
        numbers = terms.decide(states[own], starts, term, value, is_checked)
        if terms.exact:
            numbers[inverted[term]] *= -1
        source = np.repeat(np.arange(count), np.diff(starts))
        yield own, Transitions(source, entries[term], terms.powers[term], numbers)
        first += count
