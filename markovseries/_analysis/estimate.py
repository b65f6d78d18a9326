"""The order in which the methods are tried, and for how long."""

import contextlib
import copy
import functools
import math
from collections.abc import Iterable, Iterator

from markovseries._base import progress
from markovseries._base.arguments import checked_tolerance
from markovseries._base.errors import ConvergenceError, Error
from markovseries._base.machine import available_cores
from markovseries._base.types import Values
from markovseries._model.chain import Chain
from markovseries._model.model import Model
from markovseries._results.series import Estimate, Series, announced
from markovseries._states.dynamics import Problem
from .attempts import (
    ExactSolve,
    Method,
    Outcome,
    RisingOrder,
    Simulating,
    Task,
    WideningWindow,
    series_within,
)

# Seconds, as the methods count them.
_TRIVIAL, _QUICK, _SHORT, _LONG, _LONGEST = 0.3, 0.8, 5.0, 30.0, 600.0
_QUICK_STATES = 20_000  # at order 4; with more, the first orders take longer than a closure


def estimate(
    model: Model | Chain,
    values: Values | None = None,
    *,
    tol: float,
    observables: Iterable[str] | None = None,
    seed: int | None = 0,
    memory: float | None = None,
    cores: int | None = None,
) -> Estimate:
    """Find the observables to a relative error, by the cheapest method that can.

    It seeks sum(abs(error)) <= tol * sum(abs(value)) for each observable. A small chain is solved
    exactly. Otherwise the order of the series rises, or the window of a closure widens. Where those
    would cost more or do not converge, the model is simulated.

    Parameters
    ----------
    model : Model or Chain
    values : mapping
        By parameter, the small one included.
    tol : float
        Between 0 and 1.
    observables : list of str, optional
        Compute only these. The tolerance holds for each, so ask only for those that you need.
    seed : int or None
        For a simulation.
    memory : float, optional
        The limit in gigabytes.
    cores : int, optional
        The most threads to use.

    Returns
    -------
    Estimate
        Its `method` says how it was found.

    Raises
    ------
    InputError
        If a value is missing or invalid.
    ConvergenceError, LimitError
        If no method reaches the tolerance.

    Warns
    -----
    AccuracyWarning
        If the best result is a simulation that has hardly seen some rule or state.

    Examples
    --------
    >>> found = ms.estimate(ms.load_model("tasep"), {"L": 50, "alpha": 0.05, "beta": 1}, tol=0.01)
    >>> found.method, round(found["current"].value, 4)
    ('closure', 0.0475)
    """
    tol, cores = checked_tolerance(tol), available_cores(cores)
    with progress.job("estimate"):
        problem = Problem.of(model, values, observables, memory)
        result = _reach(Task(problem, problem.dynamics(None, math.inf), tol, seed, cores))
    return announced(result)


def _attempts(task: Task, series: RisingOrder) -> Iterator[tuple[Method, float]]:
    """Each method with the seconds that it may take, which are weighed against those of a simulation."""
    exact, closure, simulation = ExactSolve(task), WideningWindow(task), Simulating(task)
    yield exact, _QUICK
    if task.dynamics.least_states(4) > _QUICK_STATES and closure.covers():
        yield closure, min(max(_TRIVIAL, 20 * closure.cost()), _LONGEST)
    yield series, _TRIVIAL
    yield closure, _TRIVIAL
    simulation_seconds = simulation.cost()
    if simulation_seconds > _TRIVIAL:
        yield closure, min(simulation_seconds / 2, _LONG)
        yield series, min(simulation_seconds / 3, _LONGEST)
    if simulation_seconds > _SHORT:
        yield exact, simulation_seconds / 4
    yield simulation, math.inf
    yield exact, math.inf


def _reach(task: Task) -> Estimate:
    series, outcomes = RisingOrder(task), []
    for method, seconds in _attempts(task, series):
        if method.covers() and (method.cost() or 0) <= seconds:
            outcomes.append(outcome := method.attempt(seconds))
            if outcome.is_met:
                break
    results = [outcome.result for outcome in outcomes if outcome.result is not None]
    if not results:
        raise _out_of_reach(task, series, outcomes)
    result = results[-1]
    if series.series is None and series.covers():
        values = copy.deepcopy(task.problem.values and dict(task.problem.values))
        result.series = functools.partial(_second_order, task.problem._replace(values=values))
    else:
        result.series = series.series
    missed = [name for name, item in result.items() if item.relative_error > task.tol]
    if missed and not result.warnings:
        result.warnings.append(f"Rounding keeps {', '.join(missed)} from the tolerance {task.tol:g}.")
    return result


def _second_order(problem: Problem) -> Series | None:
    """The series that a result of another method offers, or None unless it is quick."""
    with contextlib.suppress(Error), progress.job("solve"):
        return series_within(problem, 2, 1, _QUICK)
    return None


def _out_of_reach(task: Task, series: RisingOrder, outcomes: list[Outcome]) -> Error:
    failures = [outcome.failure for outcome in outcomes if outcome.failure]
    best = max(item.relative_error for item in series.latest.values()) if series.latest else math.inf
    cause = next(failure for failure in reversed(failures) if isinstance(failure, ConvergenceError))
    return ConvergenceError(
        f"The tolerance {task.tol:g} is out of reach. The series stopped at a relative error of "
        f"{best:.2g}, and the other methods failed too: {cause}"
    )
