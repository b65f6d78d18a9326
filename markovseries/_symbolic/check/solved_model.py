"""What the graph engine finds for a claim's model at one size, by the symbols of the claim."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import sympy

from markovseries._base.errors import LimitError
from markovseries._base.limits import Limit
from markovseries._base.types import Expression, ParameterValue
from markovseries._compile.binding import BoundModel
from markovseries._compile.layout import places_of
from markovseries._compile.preparation import prepare
from markovseries._methods.exact.stationary_means import stationary_means
from markovseries._methods.series.expansion import configuration_of
from markovseries._methods.series.graph.solution import Solution
from markovseries._model.coefficients import AnyState, Coefficient
from markovseries._model.variables import Count, Occupancy
from markovseries._states.forecast.budget import Endless
from markovseries._states.packed.packing import PackedStates
from markovseries._states.rule_dynamics import RuleDynamics
from markovseries._states.truncation.cutoffs import FIRST_STEPS
from markovseries._symbolic.claims.claim import Claim
from markovseries._symbolic.claims.evaluation import Bindings, Evaluator

_MOST_STATES, _MOST_WHOLE_STATES, _MOST_CUT_STATES = 6000, 300, 30_000
_MEMORY = 0.5  # gigabytes
_LEAST_PROBABILITY, _ACCURACY = 1e-290, 1e-9  # of a steady state in floats


class Unresolved(Exception):
    """Floats cannot tell this value, since it is too small, or lies too near the cutoff of a counter."""


class Solved:
    """The model's solution, which is exact unless the claim is about infinitely many states."""

    def __init__(self, claim: Claim, size: Bindings, evaluate: Evaluator) -> None:
        self._claim, self._size, self._evaluate = claim, size, evaluate
        self._model, limit = claim.setting.model, Limit.of(_MEMORY)
        self._observables = sorted({symbol.observable for symbol in claim.symbols if symbol.observable})
        given = claim.setting.values.keys() & self._model.structure.used
        self.bound = BoundModel(
            self._model,
            {name: self._number(name) for name in prepare(self._model, claim.order).structural}
            | {
                name: claim.setting.values[name]
                for name in given - prepare(self._model, claim.order).structural
            },
            claim.order,
            observables=self._observables,
            exact=True,
            symbol=self._symbol,
        )
        self.space, self.is_exact = self.bound.space, True
        dynamics = RuleDynamics(self.bound)
        try:
            most = _MOST_WHOLE_STATES if claim.order is None else _MOST_STATES
            self.solution = Solution(dynamics, claim.order or 0, limit.within(most), prune=False)
            self.states: list[Any] = list(self.solution.space.states)
            self._weights = self.solution.probabilities()
            self._means = self.solution.observables()[0]
        except (Endless, LimitError):
            if claim.order is not None or dynamics.is_bounded:
                raise
            self._solve_truncated(limit.within(_MOST_CUT_STATES))

    def _solve_truncated(self, limit: Limit) -> None:
        bound = BoundModel(self._model, self.values(), None, observables=self._observables)
        found = stationary_means(RuleDynamics(bound), limit)
        self.states, self.is_exact = list(found.states), False
        assert isinstance(found.states, PackedStates)
        counts, is_cut = found.states.counts, np.isinf(self.space.maxima)
        # A counter that stays low is taken to end there by its rules.
        self._cutoffs = np.where(is_cut & (counts.max(axis=0) >= FIRST_STEPS), counts.max(axis=0), np.inf)
        at_cutoff = found.probabilities[(counts >= self._cutoffs).any(axis=1)].sum()
        is_resolved = found.probabilities > max(at_cutoff / _ACCURACY, _LEAST_PROBABILITY)
        self._weights = np.where(is_resolved, found.probabilities, np.nan)[None]
        self._means = np.where(found.errors <= _ACCURACY * np.abs(found.means), found.means, np.nan)[None]

    def _number(self, name: str) -> Any:
        return self._evaluate(self._claim.setting.values.get(name, sympy.Symbol(name)), self._size)

    def _symbol(self, what: str | Expression) -> Any:
        if not isinstance(what, str):
            return self._evaluate(what, self._size)
        if what in self._model.structure.per_site:
            return lambda *site: self._evaluate.rate(sympy.IndexedBase(what)[site])
        return self._number(what)

    def values(self) -> dict[str, ParameterValue]:
        """The parameters' values, with which any solver finds the same solution."""
        found = {
            name: self.bound.values[name]
            for name in sorted(self._model.structure.used & self.bound.values.keys())
        }
        for name, entry in found.items():
            if callable(entry):
                low, high = self.bound.layout.spans.get(name, np.array([[1], [0]]))
                sites = np.indices(high - low + 1) + low.reshape(-1, *[1] * len(low))
                found[name] = np.frompyfunc(entry, len(low), 1)(*sites).tolist() or 1
        return found

    @cached_property
    def _index(self) -> dict[Any, int]:
        return {state: n for n, state in enumerate(self.states)}

    @cached_property
    def axes(self) -> dict[str, list[list[int]]]:
        return {
            name: [list(map(int, axis)) for axis in each.sites()] for name, each in self.bound.outputs.items()
        }

    def value(self, symbol: Coefficient, places: Sequence[Any], bound: Bindings) -> Any:
        """A symbol's value at these sites or counts, or None if there is no such state or entry."""
        found = self._value(symbol, places, bound)
        if isinstance(found, float) and math.isnan(found):
            raise Unresolved
        return found

    def _value(self, symbol: Coefficient, places: Sequence[Any], bound: Bindings) -> Any:
        if any(place % 1 for place in places):
            return None
        if name := symbol.observable:
            axes = self.axes[name]
            if not all(place in axis for place, axis in zip(places, axes, strict=True)):
                return None
            entries = self._means[symbol.order, places_of(self.bound.outputs)[name]].reshape(
                [*map(len, axes)]
            )
            return entries[tuple(axis.index(place) for place, axis in zip(places, axes, strict=True))]
        if isinstance(symbol, AnyState):
            particles = [(each.kind_of.name, int(each.site)) for each in bound if isinstance(each, Occupancy)]
            counts = {each.kind_of.name: n for each, n in bound.items() if isinstance(each, Count)}
        else:
            numbers = iter(map(int, places))
            particles = [(each.kind_of.name, next(numbers)) for each in symbol.particles]
            counts = {kind.name: next(numbers) for kind in symbol.counts}
        if (state := configuration_of(self.space, particles, counts, ordered=True)) is None:
            return None
        if state in self._index:
            return self._weights[symbol.order, self._index[state]]
        return 0 if self.is_exact or (2 * np.array(state[1], float) < self._cutoffs).all() else math.nan
