"""Choose an engine for a series, run it, and name its results."""

from __future__ import annotations

import functools
import numbers
from collections.abc import Iterable

import numpy as np

from . import _progress as progress
from ._compilation.dynamics import ChainDynamics, Dynamics, RuleDynamics, dynamics_of
from ._compilation.layout import places_of
from ._compilation.limits import Limit
from ._compilation.tables import Tables
from ._compilation.values import Values, checked_order
from ._declaration.chain import Chain
from ._declaration.model import Model
from ._engines.growth import out_of_range
from ._errors import ConvergenceError, InputError, LimitError, unknown
from ._results.gauge import Gauge
from ._results.series import Series, Terms

_MOST_CANCELLATION = 1e4  # of the terms of a rate, before a small model leaves the sweep
_QUICK_GRAPH_STATES = 200_000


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
    order, limit = checked_order(order), Limit.of(memory)
    cores = available_cores(cores)
    if engine not in (None, "graph", "sweep"):
        raise unknown("engine", engine, ["graph", "sweep"])
    if engine == "sweep" and (exact or isinstance(model, Chain)):
        raise InputError("The sweep engine runs lattice rules in floats. Leave the engine out.")
    with progress.job("solve"):
        if exact or engine == "graph":
            dynamics = dynamics_of(model, values, order, limit, observables=observables, exact=exact)
            return _on_graph(model, dynamics, order, limit)
        return solve_within(model, order, values, observables, limit, cores, must_sweep=engine == "sweep")


def solve_within(
    model: Model | Chain,
    order: int,
    values: Values | None,
    observables: Iterable[str] | None,
    limit: Limit,
    cores: int,
    must_sweep: bool = False,
) -> Series:
    """In floats, on the sweep if it covers the model."""
    if isinstance(model, Chain):
        return _on_graph(model, ChainDynamics(model, values, order, observables=observables), order, limit)
    tables = Tables(
        model, values, order, observables=observables, limit=limit, most_states=limit.swept_states
    )
    if not must_sweep and not tables.space.cells:
        return _on_graph(model, RuleDynamics(tables), order, limit)
    if isinstance(outcome := _swept(model, tables, order, limit, min(2, cores), not must_sweep), Series):
        return outcome
    if must_sweep:
        raise InputError(f"The sweep engine cannot run this model: {outcome}. Use the graph engine.")
    try:
        series = _on_graph(model, RuleDynamics(tables), order, limit)
    except (LimitError, ConvergenceError) as error:
        raise type(error)(f"{error} The sweep engine was not used: {outcome}.") from None
    series.fallback = outcome
    return series


def _on_graph(model: Model | Chain, dynamics: Dynamics, order: int, limit: Limit) -> Series:
    from ._engines.graph import Solution
    from ._engines.graph_gauge import gauge_of

    solution = Solution(dynamics, order, limit)
    return as_series(model, dynamics, "graph", *solution.observables(), gauge_of(solution))


def _swept(
    model: Model, tables: Tables, order: int, limit: Limit, threads: int, may_decline: bool
) -> Series | str:
    """The series, or the reason why the graph engine is needed."""
    from ._engines.sweep.clusters import NotCovered
    from ._engines.sweep.coverage import Plan
    from ._engines.sweep.expansion import Sweep, check_size, count_states

    try:
        plan = Plan(tables, order)
        check_size(plan, limit)
        is_small = count_states(plan, order) < min(limit.graph_states / 2, limit.states, _QUICK_GRAPH_STATES)
        if may_decline and is_small and plan.cancellation() > _MOST_CANCELLATION:
            return "a neighbour slows a rule down so much that the sweep would lose digits"
        sweep = Sweep(plan, threads)
    except NotCovered as reason:
        return str(reason)
    except ConvergenceError:
        return "its iteration over the model's cycles did not converge"
    return as_series(model, tables, "sweep", sweep.coefficients, sweep.rounding, sweep.gauge(tables))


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


def as_series(
    model: Model | Chain,
    source: Tables | Dynamics,
    engine: str,
    coefficients: np.ndarray,
    rounding: np.ndarray,
    gauge: Gauge | None,
) -> Series:
    order = len(coefficients) - 1
    if coefficients.dtype != object:
        _check_range(coefficients, rounding)
    items = {}
    for name, part in places_of(source.outputs).items():
        sites = source.outputs[name].sites()
        shape = (order + 1, *map(len, sites))
        rows, errors = coefficients[:, part].reshape(shape), rounding[:, part].reshape(shape)
        items[name] = Terms(rows, sites, errors, source.bounds(name))
    at = source.values.get(model.small)
    gauge = gauge or Gauge(np.zeros((order + 1, 0)), np.zeros(0))
    return Series(items, model.name, model.small, order, engine, at, None, gauge)


def _check_range(coefficients: np.ndarray, rounding: np.ndarray) -> None:
    sizes = rounding.max(axis=1, initial=0)
    if not (finite := np.isfinite(coefficients).all(axis=1) & np.isfinite(sizes)).all():
        raise out_of_range(int(np.argmin(finite)), too_large=True)
    for n, size in enumerate(sizes[1:-1].tolist(), 1):
        # An order that has underflowed looks like 0, so judge it by the one before.
        if 0 < size < 1 and size ** (1 + 1 / n) < 1e-305:
            raise out_of_range(n + 1, too_large=False)
