"""Time averages of a simulation, with standard errors from batch means.

Batch k of B = 64 lasts a time T_k, over which an observable has the integral I_k. Then

    average = sum I_k / sum T_k,      deviation d_k = (I_k - average T_k) / mean(T),
    error^2 = (1 + 2 max(rho, 0)) sum d_k^2 / (B (B - 1)),

where rho is the correlation of neighbouring deviations. Batch means know only what the run has seen. So the
ergodicity check, `Simulation.gap`, looks for other closed classes, rare rules and slow states.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, cast

import numpy as np

from markovseries._base import progress
from markovseries._base.errors import InputError
from markovseries._base.types import Floats
from markovseries._compile.derived_observables import DerivedObservable
from markovseries._compile.layout import cumulants_of, places_of
from markovseries._results.arithmetic import Alignment, combine_rows
from markovseries._results.value import Value, as_value, by_output
from markovseries._states.chain_dynamics import ChainDynamics
from markovseries._states.dynamics import Dynamics
from markovseries._states.exploration import closed_classes_near
from markovseries._states.forecast.budget import examples
from .chain_trajectory import ChainRun
from .control_variates import control_variates_of, with_control_variates
from .count_cumulants import Tally
from .ergodicity import RuleRun
from .trajectory import Batch

BATCHES = 64
# Neighbouring batches that are more alike than this are too short to count as independent.
_MOST_CORRELATION = 0.3
_FEWEST_FIRINGS = 50  # With fewer, the spread of what follows a firing is itself unknown.
_MULTIPLES = 1.25, 2.5  # of the standard errors, for many independent entries and for one number
_BATCHES_TO_RETURN = 3
_FEW_PASSAGES = BATCHES**0.5  # the noise of those that the ends of the batches cut in two
_LARGEST_INTEGRAL = 1e305
_WIDER = 1.5  # A batch is unusual if it departs from the mean by this much more than any other.


class Run(Protocol):
    """One trajectory: a `RuleRun` or a `ChainRun`."""

    events: int
    absorbed: bool
    stage: progress.Stage
    tallies: dict[frozenset[str], Tally]  # by the rules that a cumulant counts

    def advance(self, events: int) -> Batch: ...

    def restarted(self, state: Any) -> Run: ...

    def label(self) -> object:
        """The state in which the run stands, as users see it."""

    def far_states(self) -> tuple[list[Any], int]:
        """Some states that the run can reach and may never have, and the most steps to one of them."""

    def firings_by_rule(self, firings: Floats, lately: Floats) -> dict[str, float]:
        """How often each kind of event came, by name, from the firings of all batches and of the last."""


@dataclass
class Averages:
    values: Floats
    errors: Floats
    events: int
    settled: bool  # whether the batches look independent
    worst: float = 0.0  # the largest relative error of an observable
    unseen: Sequence[str] = ()  # the observables that can differ from 0, and did not
    absorbed_in: object = None
    unlikely: float = 0.0  # a relative error that the true one of any observable hardly exceeds
    combined: Mapping[str, Value] | None = None


@dataclass
class Gap:
    """Something that can happen, and that the run has hardly seen."""

    description: str
    events: float | None  # a run that would see it, if that can be told

    @property
    def warning(self) -> str:
        return f"{self.description}. The errors leave that out: run for longer, or use steady_state."


def shortest_run(dynamics: Dynamics) -> int:
    """Events enough for each batch to see a few particles cross the lattice."""
    return BATCHES * max(200, 30 * dynamics.cells)


def _standard_errors(deviations: Floats) -> tuple[Floats, float]:
    """The errors of one observable's entries, and the correlation between neighbouring batches."""
    unit = np.abs(deviations).max(initial=0) or 1.0  # Squares must not leave the range of floats.
    scaled = deviations / unit
    squares = (scaled**2).sum(axis=0)
    correlation = float((scaled[1:] * scaled[:-1]).sum() / squares.sum()) if squares.any() else 0.0
    return unit * np.sqrt(squares * (1 + 2 * max(correlation, 0)) / (BATCHES * (BATCHES - 1))), correlation


def _unlikely_multiple(deviations: Floats) -> float:
    """The multiple of an observable's summed standard errors that its L1 error hardly exceeds."""
    scaled = deviations / (np.abs(deviations).max(initial=0) or 1.0)
    norms, spread = np.abs(scaled).sum(axis=1), scaled.std(axis=0).sum()
    return float(np.clip((norms.mean() + 3 * norms.std()) / (spread or 1.0), *_MULTIPLES))


def _controlled_averages(
    averages: Floats, noise: Floats, times: Floats, plain_errors: Floats
) -> tuple[Floats, Floats, Floats]:
    """The values, errors and deviations of one observable, from its batches less their noise."""
    controlled, shares = with_control_variates(averages, noise, times), times / times.sum()
    values = shares @ controlled
    deviations = (controlled - values) * BATCHES * shares[:, None]
    errors, _ = _standard_errors(deviations)
    # What is left may come from contacts so rare that none was seen. One would add about this much.
    one_contact = plain_errors * (plain_errors / np.maximum(np.abs(values), plain_errors + 1e-300))
    return values, np.hypot(errors, one_contact), deviations


@np.errstate(invalid="ignore")
def _combined(
    definition: DerivedObservable, found: Mapping[str, Value], spreads: Mapping[str, Floats]
) -> tuple[Value, Floats]:
    """A combination and its deviations, by the jackknife, since the noise of its parts is related."""
    alignment = Alignment(definition, [found[name].sites for name in definition.parts])
    values, without_one, unshown = [], [], []
    for name, entries in zip(definition.parts, alignment.entries, strict=True):
        value, error, deviations = np.ravel(found[name].value), np.ravel(found[name].error), spreads[name]
        values.append(value[entries])
        without_one.append((value - deviations / (BATCHES - 1))[:, entries])
        shown = np.minimum(_standard_errors(deviations)[0] / np.maximum(error, 1e-300), 1)
        unshown.append((error * np.sqrt(1 - shown**2))[entries])  # the error that batches do not show
    value, floor = combine_rows(definition, values, unshown)
    jackknifed, _ = combine_rows(definition, without_one, [0 * each for each in without_one])
    deviations = (BATCHES - 1) * (value - jackknifed)
    floor[np.isnan(deviations).any(axis=0)] = np.inf
    deviations = np.nan_to_num(deviations)
    return as_value(value, np.hypot(_standard_errors(deviations)[0], floor), alignment.sites), deviations


class Simulation:
    """A run that can be doubled. Unless `burn_in` is given, its first fifth is left out."""

    def __init__(self, dynamics: Dynamics, seed: int | None, events: int, burn_in: int | None) -> None:
        self.dynamics = dynamics
        self._trajectory: Run = (
            RuleRun(dynamics.bound, seed) if dynamics.bound else ChainRun(cast(ChainDynamics, dynamics), seed)
        )
        self._trajectory.stage = progress.stage("simulating the burn-in", burn_in)
        self._trajectory.advance(burn_in or 0)
        self._spare = BATCHES // 4 if burn_in is None else 0  # batches that serve as the burn-in
        self._length = -(-events // BATCHES)  # of a batch, in events
        self._batches: list[Batch] = []
        self._control_variates = dynamics.bound and control_variates_of(dynamics.bound)
        self._places, self._cumulants = places_of(dynamics.outputs), cumulants_of(dynamics.outputs)
        self._observables = list(self._places.values())

    @property
    def _kept(self) -> list[Batch]:
        return self._batches[self._spare :]

    def run(self) -> Averages:
        """Averages over the events asked for, and at each further call over twice as many."""
        trajectory, batches, count = self._trajectory, self._batches, BATCHES + self._spare
        if batches:
            batches[:] = [a.followed_by(b) for a, b in zip(batches[::2], batches[1::2], strict=True)]
            self._length *= 2
        events = self._length * BATCHES
        trajectory.stage = progress.stage(f"simulating {events:,} events", self._length * count)
        trajectory.stage.done = self._length * len(batches)
        while len(batches) < count and not (batches and trajectory.absorbed):
            batches.append(trajectory.advance(self._length))
        if trajectory.absorbed:
            values, errors = batches[-1].integrals, np.zeros(self.dynamics.width)
            return Averages(values, errors, trajectory.events, True, absorbed_in=trajectory.label())
        return self._averages(events)

    def _averages(self, events: int) -> Averages:
        times, values, deviations = self._deviations()
        errors, settled, noise = np.zeros(len(values)), True, None
        if self._control_variates:
            noise = self._control_variates(np.array([batch.firings / batch.time for batch in self._kept]))
        for part in self._observables:
            errors[part], correlation = _standard_errors(deviations[:, part])
            settled &= correlation < _MOST_CORRELATION
            unvaried = self._unvaried(values[part], errors[part], events)
            if noise is not None and errors[part].any():
                averages = values[part] + deviations[:, part] * times.mean() / times[:, None]
                controlled = _controlled_averages(averages, noise[:, part], times, errors[part])
                values[part], errors[part], deviations[:, part] = controlled
            errors[part] = np.hypot(errors[part], unvaried)
        settled &= self._put_cumulants(values, errors, deviations, times)
        errors += 1e-9 * np.abs(values)
        found = by_output(self.dynamics.outputs, values, errors)
        spreads = {name: deviations[:, place] for name, place in self._places.items()}
        for name, definition in self.dynamics.derived.items():
            found[name], spreads[name] = _combined(definition, found, spreads)
        shares = np.array([found[name].relative_error for name in self.dynamics.names])
        multiples = np.array([_unlikely_multiple(spreads[name]) for name in self.dynamics.names])
        zeros = [name for name, place in self._places.items() if not values[place].any()]
        unseen = [name for name in zeros if self.dynamics.bounds(name) != (0, 0)]
        worst, unlikely = (float(each.max(initial=0)) for each in (shares, multiples * shares))
        combined = {name: found[name] for name in self.dynamics.derived}
        return Averages(values, errors, events, settled, worst, unseen, unlikely=unlikely, combined=combined)

    def _unvaried(self, values: Floats, errors: Floats, events: int) -> Floats:
        """The error that one unusual passage of a particle would add, where all have gone alike."""
        sizes = np.where(values == 0, np.abs(values).sum() / max(len(values), 1), np.abs(values))
        one_passage = sizes * (1 + self.dynamics.cells) / events
        return one_passage * (errors < _FEW_PASSAGES * one_passage)

    def _put_cumulants(self, values: Floats, errors: Floats, deviations: Floats, times: Floats) -> bool:
        """Put the cumulants in place of their means. Returns whether the run is long enough for them."""
        is_long_enough = True
        for name, output in self._cumulants.items():
            found = self._trajectory.tallies[output.rules].cumulant(output.cumulant, times.sum(), BATCHES)
            entry = self._places[name].start
            values[entry], errors[entry], deviations[:, entry] = found.value, found.error, found.deviations
            is_long_enough &= found.has_levelled
        return is_long_enough

    def gap(self) -> Gap | None:
        """The ergodicity check: something that the errors of the last `run` may be blind to."""
        return self._other_class() or self.rare_rule() or self._slow_state()

    def _other_class(self) -> Gap | None:
        with contextlib.suppress(InputError, ArithmeticError):  # The run has not needed the state that fails.
            if len(roots := closed_classes_near(self.dynamics)) > 1:
                where = examples(self.dynamics, roots)
                reason = f"the run could end up around any of {where}"
                return Gap(f"The steady state is not unique, since {reason}", math.inf)
        return None

    def _deviations(self) -> tuple[Floats, Floats, Floats]:
        """Each batch's time, the averages, and each batch's deviation from them."""
        times = np.array([batch.time for batch in self._kept])
        integrals = np.array([batch.integrals for batch in self._kept])
        if not max(times.max(), np.abs(integrals).max(initial=0)) < _LARGEST_INTEGRAL:
            raise InputError(
                "The run's time, or an observable summed over it, is too large for floats. Rescale it."
            )
        values = integrals.sum(axis=0) / times.sum()
        deviations = (integrals - times[:, None] * values) / times.mean()
        # Rounding in the running integrals is not noise.
        deviations[:, np.abs(deviations).max(axis=0) <= 1e-9 * np.abs(values)] = 0
        return times, values, deviations

    def rare_rule(self) -> Gap | None:
        """The kind of event that has come least often, if that is too seldom."""
        firings = np.sum([batch.firings for batch in self._kept], axis=0)
        counts = self._trajectory.firings_by_rule(firings, self._kept[-1].firings)
        where, fewest = min(counts.items(), key=lambda pair: pair[1], default=("", math.inf))
        if fewest >= _FEWEST_FIRINGS:
            return None
        needed = self._length * BATCHES * _FEWEST_FIRINGS / fewest if fewest else None
        how_often = f"only about {fewest:.0f} times" if fewest >= 2 else "hardly or not at all"
        return Gap(f"{where} can fire, but did so {how_often}", needed)

    def _slow_state(self) -> Gap | None:
        """A far state from which a run lingers on its way back, or is not soon like any other batch."""
        times, values, deviations = self._deviations()
        usual_time = times.mean()
        most_delay = usual_time / 2 + 3 * np.abs(times - usual_time).max()
        sizes = np.abs(deviations) + 1e-6 * np.abs(values)
        widest = [sizes[:, part].sum(axis=1).max() for part in self._observables]

        def is_usual(batch: Batch) -> bool:
            departure = np.abs(batch.integrals - batch.time * values) / min(batch.time, usual_time)
            pairs = zip(self._observables, widest, strict=True)
            return all(departure[part].sum() <= _WIDER * most for part, most in pairs)

        self._trajectory.stage = progress.stage("checking for slow states", unit="events")
        states, steps = self._trajectory.far_states()

        def gap_at(state: object) -> Gap | None:
            other = self._trajectory.restarted(state)
            label = str(other.label())[:120]
            # The way back may take as many events as the way there.
            time, is_back = other.advance(2 * steps).time, False
            for _ in range(_BATCHES_TO_RETURN):
                batch = other.advance(self._length)
                time += batch.time
                if is_back := is_usual(batch):
                    break
            if other.absorbed:
                return Gap(f"The model can reach '{other.label()}', which it never leaves", math.inf)
            if not is_back or time - usual_time * other.events / self._length > most_delay:
                return Gap(f"The model can reach '{label}', and is slow to return from it", None)
            return None

        for state in states:
            with contextlib.suppress(InputError, ArithmeticError):  # A formula may overflow so far out.
                if gap := gap_at(state):
                    return gap
        return None
