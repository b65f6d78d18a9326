"""Solve a model whose counters grow without bound: raise a cutoff on each until it does not matter.

What the last rise changed, and what the tail past the cutoff may add, become part of the error.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from markovseries._base.errors import ConvergenceError, LimitError
from markovseries._base.types import Floats, Mask, Scalars
from markovseries._compile.formulas.trees import walk
from markovseries._states.dynamics import Dynamics
from markovseries._states.forecast.budget import Endless
from markovseries._states.packed.packing import PackedStates
from markovseries._states.packed.terms import Overflow
from markovseries._states.rule_dynamics import RuleDynamics
from .attractors import far_attractor
from .tails import LEAST_WEIGHT, BoundaryMass, Tail, boundary_mass_at, largest_step, tail_of

FIRST_STEPS = 16  # up to the first cutoff
# Up to so many states, the share of each value that the cut may cost.
_TOLERANCES = ((100_000, 1e-12), (1_000_000, 1e-6), (math.inf, 1e-3))
_CHANGE_MARGIN = 3  # A heavy tail leaves more to come than the last rise has changed.
_SETTLING = 0.75  # Each change must be at most this share of the one before, for the margin to hold.
_HOPELESS_CUTOFF, _HOPELESS_STATES = 4096, 50_000  # for a tail that shows no sign of falling


class Weighted(NamedTuple):
    """A solve, with a row for each order. The exact solve has one row."""

    states: Sequence[Hashable]
    weights: Sequence[Scalars]  # of the first states
    values: Scalars
    errors: Floats


class Solved(Protocol):
    def weighted(self) -> Weighted: ...


Result = TypeVar("Result", bound=Solved)


def solve_truncated(dynamics: Dynamics, solve: Callable[[Dynamics], Result]) -> tuple[Result, Floats | float]:
    """The result, and for each of its values the error that cuts have added."""
    if dynamics.exact or not isinstance(dynamics, RuleDynamics):
        return solve(dynamics), 0.0
    search = _Search(dynamics)
    while True:
        try:
            result = solve(RuleDynamics(dynamics.bound, search.cutoffs) if search.cutoffs else dynamics)
        except Endless as endless:
            search.cut(endless.counter)
            continue
        except Overflow as overflow:
            if not search.keeps_below(overflow.counts):
                raise
            continue
        except (LimitError, ConvergenceError) as error:
            raise type(error)(search.progress() + str(error)) from None
        if (errors := search.judge(result.weighted()) if search.cutoffs else 0.0) is not None:
            return result, errors
        del result


def _reads_counters(dynamics: RuleDynamics) -> Mask:
    """The entries of the observables that depend on a counter."""
    found = np.zeros(dynamics.width, bool)
    for table, entries in dynamics.bound.observed():
        factors = (factor for rates in table.rates for factor in rates.factors or ())
        has_count = any(node.op == "count" for factor in factors for node in walk(factor))
        found[entries] |= has_count or any(table.instances.counts_taken)
    return found


class _Search:
    def __init__(self, uncut: RuleDynamics) -> None:
        self._uncut = uncut
        self.cutoffs: dict[int, int] = {}
        self._values: Floats | float = math.inf  # under the last cutoffs
        self._change: Floats | float = math.inf  # from those before them
        self._has_looked_far = False
        self._boundary_masses: dict[int, dict[int, float]] = {}  # by counter and cutoff
        self._lowered: set[int] = set()

    def _first_cutoff(self, counter: int) -> int:
        return self._uncut.initial[1][counter] + FIRST_STEPS * largest_step(self._uncut, counter)

    def cut(self, counter: int) -> None:
        self.cutoffs[counter] = self._first_cutoff(counter)

    def keeps_below(self, counts: tuple[int, ...]) -> bool:
        """Whether a cutoff now spares a state in which a formula overflows. It may never matter."""
        free = [k for k, most in enumerate(self._uncut.maxima) if most == math.inf and k not in self._lowered]
        if not (high := [k for k in free if counts[k] > 2 * self._first_cutoff(k)]):
            return False
        if (counter := max(high, key=counts.__getitem__)) in self.cutoffs:
            self._lowered.add(counter)
            self.cutoffs[counter] = counts[counter] - 1
        else:
            self.cut(counter)
        return True

    def progress(self) -> str:
        names = self._uncut.space.counters
        listed = " and ".join(f"'{names[k]}' at {cutoff:,}" for k, cutoff in self.cutoffs.items())
        return listed and f"With no maximum given, the cut was raised to {listed}, and had not yet settled. "

    @np.errstate(invalid="ignore", over="ignore")
    def judge(self, found: Weighted) -> Floats | None:
        """The errors of the cut. If they still matter, it raises the cutoffs and returns None."""
        states, rows, values, rounding = found
        assert isinstance(states, PackedStates)
        tolerance = next(share for most, share in _TOLERANCES if len(states) <= most)
        allowed = tolerance * np.abs(values) + 10 * rounding + LEAST_WEIGHT
        weights = np.zeros(len(states))
        for row in rows:
            weights[: len(row)] += np.abs(row) / (np.abs(row).sum() or 1)
        change = np.abs(values - self._values)
        is_settling = (change <= np.maximum(10 * rounding, _SETTLING * self._change) + LEAST_WEIGHT).all()
        self._values, self._change = values, change
        # An entry that is still 0 may be an event that no probe has met.
        is_unseen = ~(rounding.any(axis=0) | values.any(axis=0)) & _reads_counters(self._uncut)
        seeks_unseen = is_unseen.any() and len(states) < _TOLERANCES[0][0]
        errors, unseen_errors, too_low = _CHANGE_MARGIN * change, np.zeros(values.shape), []
        for counter, cutoff in self.cutoffs.items():
            tail = tail_of(
                self._uncut, states, weights, counter, cutoff, self._boundary_mass(states, weights, counter)
            )
            self._check_hope(tail, counter, len(states))
            in_band = np.array([np.abs(row[tail.band[tail.band < len(row)]]).sum() for row in rows])
            shares = in_band[:, None] / (weights[tail.band].sum() or 1)
            missed = shares * (tail.sums + tail.weight * np.abs(values[0]))
            errors, unseen_errors = errors + missed, unseen_errors + shares * tail.weight * is_unseen
            most_weight = LEAST_WEIGHT if seeks_unseen else tolerance
            if tail.has_new_rule or tail.weight > most_weight or not (missed <= allowed).all():
                too_low.append(counter)
        if too_low or not (is_settling and (errors <= (1 + len(self.cutoffs)) * allowed).all()):
            self._raise(too_low or list(self.cutoffs), is_check=not too_low)
            return None
        return None if self._meets_far_attractor(states, weights) else errors + unseen_errors

    def _boundary_mass(self, states: PackedStates, weights: Floats, counter: int) -> BoundaryMass:
        """It is taken not to fall until a rise has shown that it does."""
        cutoff, boundary_masses = self.cutoffs[counter], self._boundary_masses.setdefault(counter, {})
        boundary = boundary_mass_at(self._uncut, states, weights, counter, cutoff)
        boundary_masses[cutoff] = boundary.weight
        lower = max((each for each in boundary_masses if each < cutoff), default=0)
        if not (lower and 0 < boundary.weight < boundary_masses[lower]):
            return boundary
        fall = math.log(boundary_masses[lower]) - math.log(boundary.weight)
        return boundary._replace(exponent=fall / math.log(cutoff / lower))

    def _raise(self, counters: list[int], is_check: bool) -> None:
        """Several cutoffs multiply the states, so they rise more gently."""
        factor = 2 if len(self.cutoffs) == 1 else 1.25 if is_check else 1.5
        for counter in counters:
            self.cutoffs[counter] = math.ceil(factor * self.cutoffs[counter])

    def _check_hope(self, tail: Tail, counter: int, states: int) -> None:
        steps = self.cutoffs[counter] / largest_step(self._uncut, counter)
        if tail.diverges and (steps >= _HOPELESS_CUTOFF or states >= _HOPELESS_STATES):
            raise Endless(
                f"There seems to be no steady state, or a mean is infinite or out of reach: "
                f"'{self._uncut.space.counters[counter]}' grows without bound, and its highest values "
                "outweigh the rest. Check the rates, or give it a maximum."
            )

    def _meets_far_attractor(self, states: PackedStates, weights: Floats) -> bool:
        """If so, the cutoffs now lie above it."""
        space = self._uncut.space
        if self._has_looked_far or space.cells + len(space.counters) == 1:
            return False
        self._has_looked_far = True
        if (counts := far_attractor(self._uncut, states[int(np.argmax(weights))], self.cutoffs)) is None:
            return False
        for counter, cutoff in self.cutoffs.items():
            self.cutoffs[counter] = max(cutoff, math.ceil(1.5 * counts[counter]))
        return True
