"""`simulate`: choose the length of a run, and name its results."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable
from typing import TYPE_CHECKING

from markovseries._base import progress
from markovseries._base.arguments import checked_tolerance
from markovseries._base.errors import ConvergenceError, InputError
from markovseries._base.limits import Limit
from markovseries._base.types import Values
from markovseries._model.chain import Chain
from markovseries._model.model import Model
from markovseries._results.series import Estimate, announced, as_estimate
from markovseries._states.dynamics import Dynamics, Problem

if TYPE_CHECKING:
    from .batch_means import Averages

_DEFAULT_EVENTS = 2_000_000
_DRIFT_EVENTS = 50_000_000  # averages that still drift by then may have no steady state
MOST_EVENTS = 2_000_000_000


def simulate(
    model: Model | Chain,
    values: Values | None = None,
    *,
    events: int | None = None,
    tol: float | None = None,
    burn_in: int | None = None,
    seed: int | None = 0,
    observables: Iterable[str] | None = None,
) -> Estimate:
    """Average the observables over the time of one run of Gillespie's algorithm.

    Errors are standard errors from the means of 64 batches. On a lattice, the noise that shows as an
    imbalance of flows is taken out of the averages, which leaves them unbiased.

    Parameters
    ----------
    model : Model or Chain
    values : mapping
        By parameter: a number, a fraction such as "3/4", or for a per-site parameter a list.
    events : int, optional
        The length of the run, or with `tol` the most allowed. By default two million or more.
    tol : float, optional
        Run until every relative error is below this.
    burn_in : int, optional
        The events to leave out at the start. By default a fifth of the run.
    seed : int or None
    observables : list of str, optional
        Compute only these.

    Returns
    -------
    Estimate

    Raises
    ------
    InputError
        If a value is missing or invalid.
    ConvergenceError
        If `tol` is out of reach.

    Warns
    -----
    AccuracyWarning
        If the run is too short, or has hardly seen a rule or a slow state.

    Examples
    --------
    >>> found = ms.simulate(ms.load_model("tasep"), {"L": 2, "alpha": 1, "beta": 1}, tol=0.002)
    >>> round(found["current"].value, 2)
    0.4
    """
    from . import batch_means

    tol = None if tol is None else checked_tolerance(tol)
    events, burn_in = _count(events, "events", batch_means.BATCHES), _count(burn_in, "burn_in", 0)
    with progress.job("simulate"):
        problem = Problem.of(model, values, observables, None)._replace(limit=Limit(math.inf))
        dynamics = problem.dynamics(None)
        if tol is None:
            events = events or max(_DEFAULT_EVENTS, batch_means.shortest_run(dynamics))
            result = _simulate_for(dynamics, events, burn_in, seed)
        else:
            result = simulate_to(dynamics, tol, events, burn_in, seed)
    return announced(result)


def _simulate_for(dynamics: Dynamics, events: int, burn_in: int | None, seed: int | None) -> Estimate:
    from .batch_means import Simulation

    simulation = Simulation(dynamics, seed, events, burn_in)
    run = simulation.run()
    result = _as_simulated(dynamics, run)
    if run.absorbed_in is None:
        result.warnings += [f"'{name}' stayed 0 in this run, so its error is unknown." for name in run.unseen]
        if not run.settled:
            result.warnings.append("The run is too short for its errors to be trusted.")
        elif not run.unseen and (gap := simulation.gap()):
            result.warnings.append(gap.warning)
    return result


def simulate_to(
    dynamics: Dynamics,
    tol: float,
    events: int | None,
    burn_in: int | None,
    seed: int | None,
    bounds_true_error: bool = False,
) -> Estimate:
    """Double the run until it has seen all that can happen, and its standard errors are below `tol`.

    With `bounds_true_error`, the true errors too must be unlikely to exceed `tol`.
    """
    from .batch_means import Simulation, shortest_run

    most, shortest = events or MOST_EVENTS, shortest_run(dynamics)
    patience = events or max(_DRIFT_EVENTS, 500 * shortest)
    simulation = Simulation(dynamics, seed, min(shortest, most), burn_in)
    while True:
        run = simulation.run()
        result, can_double = _as_simulated(dynamics, run), 2 * run.events <= most
        if run.absorbed_in is not None:
            return result
        error = run.unlikely if bounds_true_error else run.worst
        if run.settled and not run.unseen and error <= tol:
            if (gap := simulation.gap()) is None:
                return result
            if can_double and (run.events < patience if gap.events is None else gap.events < most / 2):
                continue
            result.warnings.append(gap.warning)
            return result
        # Errors fall as the square root of the length, so a hopeless run can stop early.
        hopeful = run.events * (error / tol) ** 2 < 30 * most if run.settled else run.events < patience
        if not (can_double and hopeful):
            fault = f"'{run.unseen[0]}' is still 0" if run.unseen else f"the relative error is {error:.2g}"
            raise ConvergenceError(
                f"After {run.events:,} events {fault if run.settled else 'the averages still drift'}, and "
                f"the tolerance {tol:g} is out of reach within {most:,}. Allow more events, widen the "
                "tolerance, or check that the model has a steady state."
            )


def _as_simulated(dynamics: Dynamics, run: Averages) -> Estimate:
    dynamics.finish()
    result = as_estimate(dynamics, "simulation", run.values, run.errors, run.combined)
    result.events = run.events
    if run.absorbed_in is not None:
        result.warnings.append(f"The run ended in '{run.absorbed_in}', which it never leaves.")
    return result


def _count(value: object, name: str, least: int) -> int | None:
    if value is None:
        return None
    if not isinstance(value, numbers.Real) or not least <= float(value) < math.inf or value % 1:
        raise InputError(f"`{name}` must be a whole number, {least} or more, not {value!r}.")
    return int(float(value))
