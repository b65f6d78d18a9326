"""Solve a model whose counters grow without bound: raise a cutoff on each until it does not matter.

    error = 3 |change in the last rise| + what the tails past the cutoffs may add

The cutoffs rise until no tail matters, the changes are small and shrinking, and no second peak lies far out.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from markovseries._base.errors import ConvergenceError, LimitError
from markovseries._base.types import Configuration, Floats, Integers, Mask, Scalars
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


class _Measurement(NamedTuple):
    """What one solve shows of its cutoffs. The arrays are shaped like its values."""

    states: int
    likeliest: Configuration
    tolerance: float
    allowed: Floats  # the error that one tail may make
    is_settling: bool  # whether the last rise changed less than the one before
    has_unseen: bool  # an entry that is still 0, and may be an event that no probe has met
    tails: dict[int, Tail]  # by counter
    missed: dict[int, Floats]  # by counter, what its tail may add
    errors: Floats
    unseen_errors: Floats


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
        if not search.cutoffs:
            return result, 0.0
        measured = search.measure(result.weighted())
        search.check_hope(measured)
        if too_low := _too_low(measured):
            search.raise_cutoffs(too_low, factor=1.5)
        elif not _has_converged(measured):
            search.raise_cutoffs(list(search.cutoffs), factor=1.25)
        elif (peak := search.far_peak(measured.likeliest)) is not None:
            search.raise_above(peak)
        else:
            return result, measured.errors + measured.unseen_errors
        del result  # before the next, larger solve


def _too_low(measured: _Measurement) -> list[int]:
    """The counters whose tails still matter."""
    seeks_unseen = measured.has_unseen and measured.states < _TOLERANCES[0][0]
    most_weight = LEAST_WEIGHT if seeks_unseen else measured.tolerance
    return [
        k
        for k, tail in measured.tails.items()
        if tail.has_new_rule
        or tail.weight > most_weight
        or not (measured.missed[k] <= measured.allowed).all()
    ]


def _has_converged(measured: _Measurement) -> bool:
    """Whether the changes shrink, and the error is within what the change and each tail are allowed."""
    return measured.is_settling and bool(
        (measured.errors <= (1 + len(measured.tails)) * measured.allowed).all()
    )


def _reads_counters(dynamics: RuleDynamics) -> Mask:
    """The entries of the observables that depend on a counter."""
    found = np.zeros(dynamics.width, bool)
    for table, entries in dynamics.bound.observed():
        factors = (factor for rates in table.rates for factor in rates.factors or ())
        has_count = any(node.op == "count" for factor in factors for node in walk(factor))
        found[entries] |= has_count or any(table.instances.counts_taken)
    return found


class _Search:
    """The cutoffs by counter, and what is remembered of the solves under lower ones."""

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
        """Try to set a cutoff below a state where a formula overflows, since that may never matter."""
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
        """A sentence on how far the cutoffs have risen, to open an error's message."""
        names = self._uncut.space.counters
        listed = " and ".join(f"'{names[k]}' at {cutoff:,}" for k, cutoff in self.cutoffs.items())
        return listed and f"With no maximum given, the cut was raised to {listed}, and had not yet settled. "

    @np.errstate(invalid="ignore", over="ignore")
    def measure(self, found: Weighted) -> _Measurement:
        """Compare a solve with the last one, and extrapolate its tails."""
        states, rows, values, rounding = found
        assert isinstance(states, PackedStates)
        weights = np.zeros(len(states))
        for row in rows:
            weights[: len(row)] += np.abs(row) / (np.abs(row).sum() or 1)
        change = np.abs(values - self._values)
        is_settling = (change <= np.maximum(10 * rounding, _SETTLING * self._change) + LEAST_WEIGHT).all()
        self._values, self._change = values, change
        is_unseen = ~(rounding.any(axis=0) | values.any(axis=0)) & _reads_counters(self._uncut)
        tails, missed, unseen_errors = {}, {}, np.zeros(values.shape)
        for counter, cutoff in self.cutoffs.items():
            boundary = self._boundary_mass(states, weights, counter)
            tails[counter] = tail = tail_of(self._uncut, states, weights, counter, cutoff, boundary)
            # Each order is taken to have the share of the tail that it has of the band.
            in_band = np.array([np.abs(row[tail.band[tail.band < len(row)]]).sum() for row in rows])
            shares = in_band[:, None] / (weights[tail.band].sum() or 1)
            missed[counter] = shares * (tail.sums + tail.weight * np.abs(values[0]))
            unseen_errors += shares * tail.weight * is_unseen
        tolerance = next(share for most, share in _TOLERANCES if len(states) <= most)
        return _Measurement(
            states=len(states),
            likeliest=states[int(np.argmax(weights))],
            tolerance=tolerance,
            allowed=tolerance * np.abs(values) + 10 * rounding + LEAST_WEIGHT,
            is_settling=bool(is_settling),
            has_unseen=bool(is_unseen.any()),
            tails=tails,
            missed=missed,
            errors=sum(missed.values(), _CHANGE_MARGIN * change),
            unseen_errors=unseen_errors,
        )

    def _boundary_mass(self, states: PackedStates, weights: Floats, counter: int) -> BoundaryMass:
        """The boundary mass, which is taken not to fall until a rise has shown that it does."""
        cutoff, boundary_masses = self.cutoffs[counter], self._boundary_masses.setdefault(counter, {})
        boundary = boundary_mass_at(self._uncut, states, weights, counter, cutoff)
        boundary_masses[cutoff] = boundary.weight
        lower = max((each for each in boundary_masses if each < cutoff), default=0)
        if not (lower and 0 < boundary.weight < boundary_masses[lower]):
            return boundary
        fall = math.log(boundary_masses[lower]) - math.log(boundary.weight)
        return boundary._replace(exponent=fall / math.log(cutoff / lower))

    def check_hope(self, measured: _Measurement) -> None:
        """Give up on a tail that still diverges under a high cutoff."""
        for counter, tail in measured.tails.items():
            steps = self.cutoffs[counter] / largest_step(self._uncut, counter)
            if tail.diverges and (steps >= _HOPELESS_CUTOFF or measured.states >= _HOPELESS_STATES):
                raise Endless(
                    f"There seems to be no steady state, or a mean is infinite or out of reach: "
                    f"'{self._uncut.space.counters[counter]}' grows without bound, and its highest values "
                    "outweigh the rest. Check the rates, or give it a maximum."
                )

    def far_peak(self, likeliest: Configuration) -> Integers | None:
        """The counters at a second peak past the cutoffs. It is sought only once."""
        space = self._uncut.space
        if self._has_looked_far or space.cells + len(space.counters) == 1:
            return None
        self._has_looked_far = True
        return far_attractor(self._uncut, likeliest, self.cutoffs)

    def raise_cutoffs(self, counters: list[int], factor: float) -> None:
        """A single cutoff doubles. Several multiply the states, so they rise only by `factor`."""
        for counter in counters:
            self.cutoffs[counter] = math.ceil(
                (factor if len(self.cutoffs) > 1 else 2) * self.cutoffs[counter]
            )

    def raise_above(self, peak: Integers) -> None:
        for counter, cutoff in self.cutoffs.items():
            self.cutoffs[counter] = max(cutoff, math.ceil(1.5 * peak[counter]))
