"""The two checks, which use no expansion: the exact solve and the simulation."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from . import _progress as progress
from ._compilation.dynamics import Dynamics, dynamics_of
from ._compilation.layout import places_of
from ._compilation.limits import Limit
from ._compilation.tables import Tables
from ._compilation.values import Values
from ._declaration.chain import Chain
from ._declaration.model import Model
from ._errors import ConvergenceError, InputError
from ._results.estimates import Estimate, Value, announced, shaped
from ._types import Floats

if TYPE_CHECKING:
    from ._engines.gillespie import Averages

_DEFAULT_EVENTS = 2_000_000
_DRIFT_EVENTS = 50_000_000  # averages that still drift by then may have no steady state
MOST_EVENTS = 2_000_000_000


def steady_state(
    model: Model | Chain,
    values: Values | None = None,
    *,
    observables: Iterable[str] | None = None,
    memory: float | None = None,
) -> Estimate:
    """The observables of a finite model from its whole master equation, with no expansion."""
    with progress.job("steady_state"):
        result = solve_exactly(model, values, observables, Limit.of(memory))
    return announced(result)


def solve_exactly(
    model: Model | Chain, values: Values | None, observables: Iterable[str] | None, limit: Limit
) -> Estimate:
    from ._engines import steady

    dynamics = dynamics_of(model, values, None, limit, observables=observables)
    found = steady.steady_state(dynamics, limit)
    result = _as_estimate(model, dynamics, "steady_state", found.means, found.errors)
    labels = map(dynamics.label, found.states)
    result.probabilities = dict(zip(labels, found.probabilities.tolist(), strict=True))
    for name, item in result.items():
        if 0 < np.max(item.error, initial=0) <= np.finfo(float).tiny and item.relative_error > 0.1:
            result.warnings.append(f"'{name}' is not 0, but is too small for a float: below 1e-307.")
    return result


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
    """Time averages of a Gillespie simulation, with standard errors.

    It runs for `events` events, or with `tol` until every relative error is below it, and then `events`
    is the most allowed. The first `burn_in` events are left out; by default a fifth of the run.
    A rule or a slow state that the run has hardly seen makes it run on, or gives a warning.
    """
    from ._engines import gillespie

    if isinstance(model, Chain):
        raise InputError("Only a Model declared by rules can be simulated. For a Chain use steady_state.")
    tol = None if tol is None else checked_tolerance(tol)
    events, burn_in = _count(events, "events", gillespie.BATCHES), _count(burn_in, "burn_in", 0)
    with progress.job("simulate"):
        tables = Tables(model, values, None, observables=observables)
        if tol is None:
            events = events or max(_DEFAULT_EVENTS, gillespie.shortest_run(tables))
            result = _simulate_for(model, tables, events, burn_in, seed)
        else:
            result = simulate_to(model, tables, tol, events, burn_in, seed)
    return announced(result)


def _simulate_for(
    model: Model, tables: Tables, events: int, burn_in: int | None, seed: int | None
) -> Estimate:
    from ._engines.gillespie import Simulation

    simulation = Simulation(tables, seed, events, burn_in)
    run = simulation.run()
    result = _as_simulated(model, tables, run)
    if run.absorbed_in is None:
        result.warnings += [f"'{name}' stayed 0 in this run, so its error is unknown." for name in run.unseen]
        if not run.settled:
            result.warnings.append("The run is too short for its errors to be trusted.")
        elif not run.unseen and (gap := simulation.gap()):
            result.warnings.append(gap.warning)
    return result


def simulate_to(
    model: Model, tables: Tables, tol: float, events: int | None, burn_in: int | None, seed: int | None
) -> Estimate:
    """Double the run until its standard errors are below `tol`, and it has seen all that can happen."""
    from ._engines.gillespie import Simulation, shortest_run

    most, shortest = events or MOST_EVENTS, shortest_run(tables)
    patience = events or max(_DRIFT_EVENTS, 500 * shortest)
    simulation = Simulation(tables, seed, min(shortest, most), burn_in)
    while True:
        run = simulation.run()
        result, can_double = _as_simulated(model, tables, run), 2 * run.events <= most
        if run.absorbed_in is not None:
            return result
        if run.settled and not run.unseen and run.worst <= tol:
            if (gap := simulation.gap()) is None:
                return result
            if can_double and (run.events < patience if gap.events is None else gap.events < most / 2):
                continue
            result.warnings.append(gap.warning)
            return result
        # Errors fall as the square root of the length, so a hopeless run can stop early.
        hopeful = run.events * (run.worst / tol) ** 2 < 30 * most if run.settled else run.events < patience
        if not (can_double and hopeful):
            fault = (
                f"'{run.unseen[0]}' is still 0" if run.unseen else f"the relative error is {run.worst:.2g}"
            )
            raise ConvergenceError(
                f"After {run.events:,} events {fault if run.settled else 'the averages still drift'}, and "
                f"the tolerance {tol:g} is out of reach within {most:,}. Allow more events, widen the "
                "tolerance, or check that the model has a steady state."
            )


def _as_simulated(model: Model, tables: Tables, run: Averages) -> Estimate:
    result = _as_estimate(model, tables, "simulation", run.values, run.errors)
    result.events = run.events
    if run.absorbed_in is not None:
        result.warnings.append(f"The run ended in '{run.absorbed_in}', which it never leaves.")
    return result


def _as_estimate(
    model: Model | Chain, source: Tables | Dynamics, method: str, values: Floats, errors: Floats
) -> Estimate:
    items = {}
    for name, place in places_of(source.outputs).items():
        sites = source.outputs[name].sites()
        items[name] = Value(shaped(values[place], sites), shaped(errors[place], sites), sites)
    return Estimate(items, model.name, model.small, float(source.values[model.small]), method)


def _count(value: object, name: str, least: int) -> int | None:
    if value is None:
        return None
    if not isinstance(value, numbers.Real) or not least <= float(value) < math.inf or value % 1:
        raise InputError(f"`{name}` must be a whole number, {least} or more, not {value!r}.")
    return int(float(value))


def checked_tolerance(tol: object) -> float:
    if not isinstance(tol, numbers.Real) or not 0 < float(tol) < 1:
        raise InputError(f"The tolerance is a relative error between 0 and 1, such as 0.01, not {tol!r}.")
    return float(tol)
