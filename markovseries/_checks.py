"""The two checks, which use no expansion: the exact solve and the simulation."""

from __future__ import annotations

import functools
import itertools
import math
import numbers
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from . import _progress as progress
from ._arguments import checked_tolerance
from ._compilation.binding import BoundModel
from ._compilation.layout import Space, cumulants_of, places_of
from ._compilation.limits import Limit
from ._declaration.chain import Chain
from ._declaration.model import Model
from ._errors import ConvergenceError, InputError
from ._results.arithmetic import combine_values, undefined
from ._results.records import Value, by_output
from ._results.series import Estimate, announced
from ._states.chains import ChainDynamics
from ._states.dynamics import Dynamics, RuleDynamics, dynamics_of
from ._types import Floats, State, Values

if TYPE_CHECKING:
    from ._engines.gillespie import Averages, Simulated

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
    """Solve the whole master equation, P Q = 0 with sum(P) = 1, with no expansion.

    The elimination never subtracts or underflows, so each probability keeps its relative accuracy. A
    counter that grows without bound is cut where that no longer matters, and the error allows for it.

    Parameters
    ----------
    model : Model or Chain
    values : mapping
        By parameter: a number, a fraction such as "3/4", or for a per-site parameter a list.
    observables : list of str, optional
        Compute only these.
    memory : float, optional
        The limit in gigabytes. By default 4.

    Returns
    -------
    Estimate
        With measured errors, and with `probabilities` by state.

    Raises
    ------
    InputError
        If a value is missing or invalid, or the steady state is not unique.
        Also if a counter grows for ever, so that there is none.
    LimitError
        If the job does not fit.
    ConvergenceError
        If the chain is too wide to eliminate, and mixes too slowly to iterate.

    Examples
    --------
    >>> found = ms.steady_state(ms.load_model("tasep"), {"L": 2, "alpha": 1, "beta": 1})
    >>> round(found["current"].value, 12)
    0.4
    """
    with progress.job("steady_state"):
        result = solve_exactly(model, values, observables, Limit.of(memory))
    return announced(result)


def solve_exactly(
    model: Model | Chain, values: Values | None, observables: Iterable[str] | None, limit: Limit
) -> Estimate:
    from ._engines import steady

    dynamics = dynamics_of(model, values, None, limit, observables=observables)
    found = steady.steady_state(dynamics, limit)
    means, errors = found.means, found.errors
    if cumulants := cumulants_of(dynamics.outputs):
        from ._engines import graph

        # With nothing small, order 0 is the steady state.
        counted, rounding = graph.solve(dynamics, 0, limit).observables()
        for place in map(places_of(dynamics.outputs).get, cumulants):
            means[place], errors[place] = counted[0][place], rounding[0][place]
    result = as_estimate(model, dynamics, "steady_state", means, errors)
    space = dynamics.space if isinstance(dynamics, RuleDynamics) else None
    result.probabilities = functools.partial(_by_state, space, found.states, found.probabilities)
    for name, item in result.items():
        if 0 < np.max(item.error, initial=0) <= np.finfo(float).tiny and item.relative_error > 0.1:
            result.warnings.append(f"'{name}' is not 0, but is too small for a float: below 1e-307.")
        elif np.isinf(item.error).any() and not np.isnan(item.value).any():
            result.warnings.append(f"'{name}' divides by something that is 0 to within rounding.")
    return result


def _by_state(space: Space | None, states: Iterable[Any], probabilities: Floats) -> dict[State, float]:
    labels = itertools.starmap(space.label, states) if space else states
    return dict(zip(labels, probabilities.tolist(), strict=True))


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
    from ._engines import gillespie

    tol = None if tol is None else checked_tolerance(tol)
    events, burn_in = _count(events, "events", gillespie.BATCHES), _count(burn_in, "burn_in", 0)
    with progress.job("simulate"):
        bound = for_simulation(model, values, observables)
        if tol is None:
            events = events or max(_DEFAULT_EVENTS, gillespie.shortest_run(bound))
            result = _simulate_for(model, bound, events, burn_in, seed)
        else:
            result = simulate_to(model, bound, tol, events, burn_in, seed)
    return announced(result)


def for_simulation(
    model: Model | Chain, values: Values | None, observables: Iterable[str] | None, limit: Limit | None = None
) -> Simulated:
    if isinstance(model, Chain):
        return ChainDynamics(model, values, None, observables=observables)
    return BoundModel(model, values, None, observables=observables, limit=limit)


def _simulate_for(
    model: Model | Chain, bound: Simulated, events: int, burn_in: int | None, seed: int | None
) -> Estimate:
    from ._engines.gillespie import Simulation

    simulation = Simulation(bound, seed, events, burn_in)
    run = simulation.run()
    result = _as_simulated(model, bound, run)
    if run.absorbed_in is None:
        result.warnings += [f"'{name}' stayed 0 in this run, so its error is unknown." for name in run.unseen]
        if not run.settled:
            result.warnings.append("The run is too short for its errors to be trusted.")
        elif not run.unseen and (gap := simulation.gap()):
            result.warnings.append(gap.warning)
    return result


def simulate_to(
    model: Model | Chain,
    bound: Simulated,
    tol: float,
    events: int | None,
    burn_in: int | None,
    seed: int | None,
    bounds_true_error: bool = False,
) -> Estimate:
    """Double the run until it has seen all that can happen, and its standard errors are below `tol`.

    If `tol` `bounds_true_error`, that must be unlikely to exceed it.
    """
    from ._engines.gillespie import Simulation, shortest_run

    most, shortest = events or MOST_EVENTS, shortest_run(bound)
    patience = events or max(_DRIFT_EVENTS, 500 * shortest)
    simulation = Simulation(bound, seed, min(shortest, most), burn_in)
    while True:
        run = simulation.run()
        result, can_double = _as_simulated(model, bound, run), 2 * run.events <= most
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


def _as_simulated(model: Model | Chain, bound: Simulated, run: Averages) -> Estimate:
    if isinstance(bound, ChainDynamics):
        bound.finish()
    result = as_estimate(model, bound, "simulation", run.values, run.errors, run.combined)
    result.events = run.events
    if run.absorbed_in is not None:
        result.warnings.append(f"The run ended in '{run.absorbed_in}', which it never leaves.")
    return result


def as_estimate(
    model: Model | Chain,
    source: BoundModel | Dynamics,
    method: str,
    values: Floats,
    errors: Floats,
    combined: Mapping[str, Value] | None = None,
) -> Estimate:
    """`combined` has the combinations of observables, if the method knows how their parts' errors relate."""
    items = by_output(source.outputs, values, errors)
    items |= combined or {name: combine_values(recipe, items) for name, recipe in source.recipes.items()}
    items = {name: items[name] for name in source.names}
    if model.small is None or model.small not in source.values:
        return Estimate(items, model.name, None, None, method, undefined(items))
    return Estimate(
        items, model.name, model.small, float(source.values[model.small]), method, undefined(items)
    )


def _count(value: object, name: str, least: int) -> int | None:
    if value is None:
        return None
    if not isinstance(value, numbers.Real) or not least <= float(value) < math.inf or value % 1:
        raise InputError(f"`{name}` must be a whole number, {least} or more, not {value!r}.")
    return int(float(value))
