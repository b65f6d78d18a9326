"""Choose an engine, run it, and name its results."""

from __future__ import annotations

import functools
import math
import numbers
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ._compilation.dynamics import Dynamics, RuleDynamics, dynamics_of
from ._compilation.limits import Limit
from ._compilation.tables import Tables
from ._compilation.values import Values, checked_order
from ._declaration.chain import Chain
from ._declaration.model import Model
from ._errors import ConvergenceError, InputError, LimitError, unknown
from ._results.estimates import Estimate, Value, announced, shaped
from ._results.series import Series, Terms
from ._results.trust import Gauge

_DEFAULT_EVENTS = 2_000_000
_DRIFT_EVENTS = 50_000_000  # averages that still drift by then may have no steady state
MOST_EVENTS = 2_000_000_000


def solve(
    model: Model | Chain,
    order: int,
    values: Values | None = None,
    *,
    observables: Iterable[str] | None = None,
    engine: str | None = None,
    exact: bool = False,
    memory: float | None = None,
    cores: int | None = None,
) -> Series:
    """The steady-state observables as power series in the small parameter, up to `order`.

    `engine` is "graph" or "sweep"; by default the sweep runs whatever it covers. `exact` works in
    rationals. `memory` is a limit in gigabytes, and `cores` one on threads.
    """
    order, limit, fallback = checked_order(order), Limit.of(memory), None
    threads = min(2, available_cores(cores))
    if engine not in (None, "graph", "sweep"):
        raise unknown("engine", engine, ["graph", "sweep"])
    if engine == "sweep" and (exact or isinstance(model, Chain)):
        raise InputError("The sweep engine runs lattice rules in floats. Leave the engine out.")
    if isinstance(model, Chain):
        dynamics = dynamics_of(model, values, order, observables=observables, exact=exact)
    else:
        tables = Tables(model, values, order, observables=observables, exact=exact)
        if engine == "sweep" or (engine is None and not exact and tables.space.cells):
            if isinstance(outcome := _swept(model, tables, order, limit, threads), Series):
                return outcome
            if engine == "sweep":
                raise InputError(f"The sweep engine cannot run this model: {outcome}. Use the graph engine.")
            fallback = outcome
        dynamics = RuleDynamics(tables)
    from ._engines.graph import Solution

    try:
        solution = Solution(dynamics, order, limit)
    except (LimitError, ConvergenceError) as error:
        raise type(error)(
            f"{error} The sweep engine was not used: {fallback}." if fallback else error
        ) from None
    series = as_series(model, dynamics, "graph", *solution.observables(), solution.load())
    series.fallback = fallback
    return series


def _swept(model: Model, tables: Tables, order: int, limit: Limit, threads: int) -> Series | str:
    """The series, or the reason why the graph engine is needed."""
    from ._engines.sweep.clusters import NotCovered
    from ._engines.sweep.coverage import Plan
    from ._engines.sweep.expansion import Sweep, check_size

    try:
        plan = Plan(tables, order)
        check_size(plan, limit)
        sweep = Sweep(plan, threads)
    except NotCovered as reason:
        return str(reason)
    except ConvergenceError:
        return "its iteration over the model's cycles did not converge"
    return as_series(model, tables, "sweep", sweep.coefficients, sweep.rounding, sweep.load)


def available_cores(cores: int | None) -> int:
    if cores is None:
        return _usable_cores()
    if isinstance(cores, bool) or not isinstance(cores, numbers.Integral) or cores < 1:
        raise InputError(f"The number of cores must be a whole number, 1 or more, not {cores!r}.")
    return cores


@functools.cache
def _usable_cores() -> int:
    from loky import cpu_count  # It knows of containers' quotas.

    return cpu_count()


def _parts(source: Tables | Dynamics) -> Iterator[tuple[str, slice, tuple[np.ndarray, ...]]]:
    """Each observable's place in the engines' flat vectors, and its axes."""
    start = 0
    for name, output in source.outputs.items():
        yield (
            name,
            slice(start, start := start + math.prod(output.shape)),
            tuple(a.copy() for a in output.axes),
        )


def as_series(
    model: Model | Chain,
    source: Tables | Dynamics,
    engine: str,
    coefficients: np.ndarray,
    rounding: np.ndarray,
    load: np.ndarray | None,
) -> Series:
    order = len(coefficients) - 1
    if coefficients.dtype != object:
        _check_range(coefficients, rounding)
    items = {}
    for name, part, sites in _parts(source):
        shape = (order + 1, *map(len, sites))
        rows, errors = coefficients[:, part].reshape(shape), rounding[:, part].reshape(shape)
        items[name] = Terms(rows, sites, errors, source.bounds(name))
    at = source.values.get(model.small)
    gauge = Gauge(np.zeros((order + 1, 0)), np.zeros(0)) if load is None else Gauge(load, source.rate_sizes())
    return Series(items, model.name, model.small, order, engine, at, None, gauge)


def _check_range(coefficients: np.ndarray, rounding: np.ndarray) -> None:
    sizes = rounding.max(axis=1, initial=0)
    remedy = "Use a lower order, exact arithmetic, or a unit of time in which the rates are nearer to 1."
    if not (finite := np.isfinite(coefficients).all(axis=1) & np.isfinite(sizes)).all():
        raise InputError(f"The coefficients of order {np.argmin(finite)} are too large for floats. {remedy}")
    for n, size in enumerate(sizes[1:-1].tolist(), 1):
        # An order that has underflowed looks like 0, so judge it by the one before.
        if 0 < size < 1 and size ** (1 + 1 / n) < 1e-305:
            raise InputError(f"The coefficients of order {n + 1} are too small for floats. {remedy}")


def _as_estimate(model: Any, source: Tables | Dynamics, method: str, values: Any, errors: Any) -> Estimate:
    items = {
        n: Value(shaped(values[p], sites), shaped(errors[p], sites), sites) for n, p, sites in _parts(source)
    }
    return Estimate(items, model.name, model.small, float(source.values[model.small]), method)


def steady_state(
    model: Model | Chain,
    values: Values | None = None,
    *,
    observables: Iterable[str] | None = None,
    memory: float | None = None,
) -> Estimate:
    """The observables of a finite model from its whole master equation, with no expansion."""
    from ._engines import steady

    dynamics = dynamics_of(model, values, None, observables=observables)
    states, probabilities, means, errors = steady.steady_state(dynamics, Limit.of(memory))
    result = _as_estimate(model, dynamics, "steady_state", means, errors)
    result.probabilities = dict(zip(map(dynamics.label, states), probabilities.tolist(), strict=True))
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
    """
    from ._engines import gillespie

    if isinstance(model, Chain):
        raise InputError("Only a Model declared by rules can be simulated. For a Chain use steady_state.")
    tol = None if tol is None else checked_tolerance(tol)
    events, burn_in = _count(events, "events", gillespie.BATCHES), _count(burn_in, "burn_in", 0)
    tables = Tables(model, values, None, observables=observables)
    shortest = gillespie.shortest_run(tables)
    most = events or (MOST_EVENTS if tol else max(_DEFAULT_EVENTS, shortest))
    patience = events or max(_DRIFT_EVENTS, 500 * shortest)
    for run in gillespie.doubling_runs(tables, seed, min(shortest, most) if tol else most, burn_in):
        result = _as_estimate(model, tables, "simulation", run.values, run.errors)
        result.events = run.events
        unseen = [n for n, v in result.items() if not np.any(v.value) and tables.bounds(n) != (0, 0)]
        worst = max((item.relative_error for item in result.values()), default=0.0)
        if run.absorbed_in is not None:
            result.warnings.append(f"The run ended in '{run.absorbed_in}', which it never leaves.")
        elif tol is None:
            result.warnings += [f"'{name}' stayed 0 in this run, so its error is unknown." for name in unseen]
            result.warnings += ["The run is too short for its errors to be trusted."] * (not run.settled)
        elif unseen or not run.settled or worst > tol:
            # Errors fall as the square root of the length, so a hopeless run can stop early.
            hopeful = run.events * (worst / tol) ** 2 < 30 * most if run.settled else run.events < patience
            if 2 * run.events <= most and hopeful:
                continue
            fault = f"'{unseen[0]}' is still 0" if unseen else f"the relative error is {worst:.2g}"
            raise ConvergenceError(
                f"After {run.events:,} events {fault if run.settled else 'the averages still drift'}, and "
                f"the tolerance {tol:g} is out of reach within {most:,}. Allow more events, widen the "
                "tolerance, or check that the model has a steady state."
            )
        break
    return announced(result)


def _count(value: Any, name: str, least: int) -> int | None:
    if value is None:
        return None
    if not isinstance(value, numbers.Real) or not least <= float(value) < math.inf or value % 1:
        raise InputError(f"`{name}` must be a whole number, {least} or more, not {value!r}.")
    return int(float(value))


def checked_tolerance(tol: Any) -> float:
    if not isinstance(tol, numbers.Real) or not 0 < float(tol) < 1:
        raise InputError(f"The tolerance is a relative error between 0 and 1, such as 0.01, not {tol!r}.")
    return float(tol)
