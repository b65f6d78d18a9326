"""The ways to a tolerance. Each says whether it covers a model, what it would cost, and what it reached."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Protocol

from markovseries._base import costs
from markovseries._base.errors import ConvergenceError, Error, InputError, LimitError
from markovseries._methods.closure.closure import as_closed, window_sequence_for
from markovseries._methods.exact.steady_state import solve_exactly
from markovseries._methods.series.solve import solve_series, sweep_seconds
from markovseries._methods.simulation.simulate import MOST_EVENTS, simulate_to
from markovseries._model.chain import Chain
from markovseries._results.arithmetic import NotASeries
from markovseries._results.series import Estimate, Series
from markovseries._states.dynamics import Dynamics, Problem
from markovseries._states.forecast.budget import Endless

if TYPE_CHECKING:
    from markovseries._methods.closure.window_sequence import WindowSequence

_ORDERS = (2, 3, 4, 5, 6, 8, 11, 15, 20, 28, 40)
_SERIES_MARGIN = 2.0  # a true error can be twice the reported one
_SECOND_ORDER_MARGIN = 6.0  # and more where the estimate rests on one step alone
_LOOKAHEAD_SECONDS = 0.05
_OVERRUN = 2  # A window that has been begun is worth finishing.
_CLOSURE_REACH = 30  # No window in reach lowers an error by more than this factor.


@dataclass(frozen=True)
class Task:
    """What `estimate` was asked. `dynamics` has the small parameter at its value."""

    problem: Problem
    dynamics: Dynamics
    tol: float
    seed: int | None
    cores: int


class Outcome(NamedTuple):
    """What an attempt reached. `is_met` says that the true error, bias included, is within the tolerance.

    A `result` that does not meet it is a last resort, and carries a warning that says why.
    """

    result: Estimate | None = None
    is_met: bool = False
    failure: Error | None = None


class Method(Protocol):
    def covers(self) -> bool:
        """Whether it can take the task's model, as far as its attempts so far have shown."""
        return True

    def cost(self) -> float | None:
        """The seconds that its next attempt would take. None if only trying can tell."""

    def attempt(self, seconds: float) -> Outcome:
        """Go as far as that time allows. A later call may allow more, and goes on from there."""


@dataclass
class ExactSolve(Method):
    task: Task
    _tried: float = 0.0
    _failure: Error | None = None

    def cost(self) -> float:
        """A lower bound, from the states of a lattice that fills."""
        return self.task.dynamics.least_states(None) * costs.SECONDS_PER_EXACT_STATE

    def attempt(self, seconds: float) -> Outcome:
        task = self.task
        if seconds > self._tried:
            self._tried = seconds
            try:
                states = seconds / costs.SECONDS_PER_EXACT_STATE
                return Outcome(solve_exactly(task.problem.within(states)), is_met=True)
            except (LimitError, ConvergenceError) as error:
                self._failure = error
            except Endless as error:
                raise ConvergenceError(f"The tolerance {task.tol:g} is out of reach. {error}") from None
        return Outcome(failure=self._failure)


def series_within(problem: Problem, order: int, cores: int, seconds: float) -> Series | None:
    """The series of this order, or None if it cannot be had in that time."""
    if (sweep_seconds(problem, order) or 0) > seconds:
        return None
    is_chain = isinstance(problem.model, Chain)
    states = seconds / (costs.SECONDS_PER_PYTHON_STATE if is_chain else costs.SECONDS_PER_GRAPH_STATE)
    try:
        return solve_series(problem.within(states), order, cores)
    except (LimitError, ConvergenceError, Endless, NotASeries):
        return None


@dataclass
class RisingOrder(Method):
    """The series. Its order rises until the error meets the tolerance with room to spare."""

    task: Task
    series: Series | None = None  # the highest order so far
    latest: Estimate | None = None  # from that series
    _is_hopeless: bool = False

    def covers(self) -> bool:
        has_value = self.task.dynamics.model.small in self.task.dynamics.values
        return has_value and not self._is_hopeless and self._next_order is not None

    def cost(self) -> float | None:
        return sweep_seconds(self.task.problem, self._next_order or 0)

    def attempt(self, seconds: float) -> Outcome:
        while self.covers() and self.solve(order := self._next_order or 0, seconds):
            # A bottleneck shows only at the order that fills it, so look further ahead while that is cheap.
            for higher in (2 * order + 2, order + 2, order + 1) if self._is_met() else ():
                if self.solve(higher, _LOOKAHEAD_SECONDS):
                    break
            if self._is_met():
                return Outcome(self.latest, True)
            self._is_hopeless = self._is_past_singularity()
        return Outcome()

    def solve(self, order: int, seconds: float) -> bool:
        """Whether this order could be had in that time."""
        series = series_within(self.task.problem, order, self.task.cores, seconds)
        if series is not None:
            self.series, self.latest = series, series.resummed()
        return series is not None

    @property
    def _next_order(self) -> int | None:
        reached = 0 if self.series is None else self.series.order
        return next((order for order in _ORDERS if order > reached), None)

    def _is_met(self) -> bool:
        if self.latest is None or self.series is None or self.latest.warnings:
            return False
        margin = _SERIES_MARGIN if self.series.order > 2 else _SECOND_ORDER_MARGIN
        return all(margin * item.relative_error <= self.task.tol for item in self.latest.values())

    def _is_past_singularity(self) -> bool:
        if self.latest is None or self.series is None or self.series.order < 5:
            return False
        _, positive_growth = self.series.diagnostics.trend(self.series.order)
        return (self.latest.at or 0) * positive_growth >= 1


@dataclass
class WideningWindow(Method):
    """The closure. Its window widens until the error meets the tolerance."""

    task: Task
    _has_failed: bool = False
    _tried: float = 0.0  # the seconds within which the next window has failed to converge

    def covers(self) -> bool:
        return not self._has_failed and self._sequence is not None

    def cost(self) -> float:
        assert self._sequence
        return max(self._sequence.cost(), 2 * self._tried)

    def attempt(self, seconds: float) -> Outcome:
        task, sequence = self.task, self._sequence
        assert sequence and task.dynamics.bound
        while not sequence.is_exact and sequence.cost() <= seconds:
            try:
                sequence.widen(_OVERRUN * seconds)
            except ConvergenceError:
                self._tried = _OVERRUN * seconds
                return Outcome()
            except (LimitError, InputError):
                break
            if sequence.has_error:
                result = as_closed(task.dynamics.bound, sequence.approximations[-1].values, sequence.errors())
                if (worst := max((item.relative_error for item in result.values()), default=0)) <= task.tol:
                    return Outcome(result, True)
                if worst > _CLOSURE_REACH * task.tol:
                    break
        else:
            return Outcome()
        self._has_failed = True
        return Outcome()

    @cached_property
    def _sequence(self) -> WindowSequence | None:
        if not (bound := self.task.dynamics.bound) or not bound.space.cells:
            return None
        try:
            return window_sequence_for(bound, self.task.problem.limit, self.task.tol, None)
        except InputError:
            return None


@dataclass
class Simulating(Method):
    task: Task

    def cost(self) -> float:
        """The seconds of a run, from the noise of a short one and from how rarely its rarest rule fires."""
        return self._cost

    def attempt(self, seconds: float) -> Outcome:
        task = self.task
        try:
            result = simulate_to(task.dynamics, task.tol, None, None, task.seed, bounds_true_error=True)
        except ConvergenceError as error:
            return Outcome(failure=error)
        return Outcome(result, is_met=not result.warnings)

    @cached_property
    def _cost(self) -> float:
        from markovseries._methods.simulation.batch_means import Simulation, shortest_run

        pilot = Simulation(self.task.dynamics, self.task.seed, shortest_run(self.task.dynamics), None)
        run = pilot.run()
        if run.unseen:
            return math.inf
        events = run.events * max(1.0, 1.5 * (run.unlikely / self.task.tol) ** 2)
        if run.absorbed_in is None and (rare := pilot.rare_rule()):
            events = max(events, rare.events or 0)
        per_event = costs.SECONDS_PER_EVENT if self.task.dynamics.bound else costs.SECONDS_PER_PYTHON_EVENT
        return per_event * events if events <= MOST_EVENTS else math.inf
