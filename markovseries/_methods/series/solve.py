"""Choose an engine for a series, run it, and name its results."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from markovseries._base import progress
from markovseries._base.arguments import checked_order
from markovseries._base.errors import ConvergenceError, InputError, LimitError, unknown
from markovseries._base.limits import Limit
from markovseries._base.machine import available_cores
from markovseries._base.types import Floats, Scalars, Values
from markovseries._compile.binding import BoundModel
from markovseries._compile.layout import places_of
from markovseries._model.chain import Chain
from markovseries._model.model import Model
from markovseries._results.arithmetic import combine_series, no_series
from markovseries._results.resummation.diagnostics import Diagnostics
from markovseries._results.series import ObservableSeries, Series
from markovseries._states.chain_dynamics import ChainDynamics
from markovseries._states.dynamics import Dynamics, RuleDynamics, dynamics_of
from .coefficient_growth import out_of_range

if TYPE_CHECKING:
    from .graph.solution import Solution

Found = TypeVar("Found", bound=Series)

UNBOUNDED = -math.inf, math.inf
_MOST_FURTHER_ORDERS = 40
_MOST_CANCELLATION = 1e4  # of the terms of a rate, before a small model leaves the sweep
_QUICK_GRAPH_STATES = 2_000_000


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
    """Expand the steady state in the small parameter.

    With the generator Q = Q0 + small * Q1 + ... and the steady state P = sum(c_n * small ** n), it solves
    c_n Q0 = -sum(c_(n-k) Q_k for k >= 1) order by order, and returns the means of the observables.

    Parameters
    ----------
    model : Model or Chain
    order : int
        The highest power of the small parameter.
    values : mapping
        By parameter: a number, a fraction such as "3/4", or for a per-site parameter a list.
        The small parameter needs none.
    observables : list of str, optional
        Compute only these.
    engine : {"graph", "sweep"}, optional
        By default the sweep runs whatever it covers.
    exact : bool
        Work in rationals. 0.1 then means one tenth.
    memory : float, optional
        The limit in gigabytes. By default 4.
    cores : int, optional
        The most threads to use.

    Returns
    -------
    Series

    Raises
    ------
    InputError
        If a value is missing or invalid, or the steady state is not unique.
    LimitError
        If the job does not fit.
    ConvergenceError
        If an iteration over the model's cycles stalls.

    Examples
    --------
    >>> series = ms.solve(ms.load_model("tasep"), 3, {"L": 2, "beta": 1}, exact=True)
    >>> print(*series["current"].coefficients)
    0 1 -1 0
    """
    order, limit = checked_order(order), Limit.of(memory)
    cores = available_cores(cores)
    if engine not in (None, "graph", "sweep"):
        raise unknown("engine", engine, ["graph", "sweep"])
    if engine == "sweep" and (exact or isinstance(model, Chain)):
        raise InputError("The sweep engine runs lattice rules in floats. Leave the engine out.")
    with progress.job("solve"):
        if not exact and engine != "graph":
            return solve_within(model, order, values, observables, limit, cores, must_sweep=engine == "sweep")

        def on_graph(order: int, names: Iterable[str] | None) -> Series:
            dynamics = dynamics_of(model, values, order, limit, observables=names, exact=exact)
            return _on_graph(model, dynamics, order, limit)

        return in_full(on_graph, order, observables)


def in_full(
    solve_to: Callable[[int, Iterable[str] | None], Found], order: int, observables: Iterable[str] | None
) -> Found:
    """A division by a series that starts late costs orders. Such an observable is solved again, further."""
    found, further = solve_to(order, observables), order
    items = dict(found.observables)
    while short := [name for name, item in items.items() if len(item.coefficients) <= order]:
        further += order + 1 - min(len(items[name].coefficients) for name in short)
        if further > 2 * order + _MOST_FURTHER_ORDERS:
            raise no_series(short[0], "it divides by something that is 0 at every order tried")
        try:
            higher = solve_to(further, short)
        except LimitError as error:
            raise LimitError(f"Order {order} of '{short[0]}' needs order {further}. {error}") from None
        for name in short:
            rows, rounding = higher[name].coefficients[: order + 1], higher[name].rounding[: order + 1]
            items[name] = replace(higher[name], coefficients=rows, rounding=rounding)
    found.observables = items
    return found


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
    return in_full(
        lambda order, names: _in_floats(model, order, values, names, limit, cores, must_sweep),
        order,
        observables,
    )


def _in_floats(
    model: Model | Chain,
    order: int,
    values: Values | None,
    observables: Iterable[str] | None,
    limit: Limit,
    cores: int,
    must_sweep: bool,
) -> Series:
    if isinstance(model, Chain):
        return _on_graph(model, ChainDynamics(model, values, order, observables=observables), order, limit)
    bound = BoundModel(
        model, values, order, observables=observables, limit=limit, most_states=limit.swept_states
    )
    if not must_sweep and not bound.space.cells:
        return _on_graph(model, RuleDynamics(bound), order, limit)
    if isinstance(outcome := _swept(model, bound, order, limit, min(2, cores), not must_sweep), Series):
        return outcome
    if must_sweep:
        raise InputError(f"The sweep engine cannot run this model: {outcome}. Use the graph engine.")
    try:
        series = _on_graph(model, RuleDynamics(bound), order, limit)
    except (LimitError, ConvergenceError) as error:
        raise type(error)(f"{error} The sweep engine was not used: {outcome}.") from None
    series.fallback = outcome
    return series


def _on_graph(model: Model | Chain, dynamics: Dynamics, order: int, limit: Limit) -> Series:
    from .convergence.graph_diagnostics import diagnostics_of
    from .graph.solution import solve_on_graph

    solution = solve_on_graph(dynamics, order, limit)
    return series_of(model, solution, diagnostics_of(solution))


def series_of(model: Model | Chain, solution: Solution, diagnostics: Diagnostics | None) -> Series:
    coefficients, rounding = solution.observables()
    return as_series(
        model, solution.dynamics, "graph", coefficients, rounding, diagnostics, solution.lost_orders
    )


def _swept(
    model: Model, bound: BoundModel, order: int, limit: Limit, threads: int, may_decline: bool
) -> Series | str:
    """The series, or the reason why the graph engine is needed."""
    from .sweep.clusters import NotCovered
    from .sweep.plan import Plan
    from .sweep.sweep_orders import Sweep, check_size, count_states

    try:
        plan = Plan(bound, order)
        check_size(plan, limit)
        is_small = count_states(plan, order) < min(limit.graph_states / 10, limit.states, _QUICK_GRAPH_STATES)
        if may_decline and is_small and plan.cancellation() > _MOST_CANCELLATION:
            return "a neighbour slows a rule down so much that the sweep would lose digits"
        sweep = Sweep(plan, threads)
    except NotCovered as reason:
        return str(reason)
    except ConvergenceError:
        return "its iteration over the model's cycles did not converge"
    return as_series(model, bound, "sweep", sweep.coefficients, sweep.rounding, sweep.diagnostics(bound), {})


def sweep_seconds(model: Model | Chain, values: Values | None, order: int) -> float | None:
    """What the sweep would take, or None if the model needs the graph engine."""
    if (
        isinstance(model, Chain)
        or not (bound := BoundModel(model, values, order, observables=[])).space.cells
    ):
        return None
    from .sweep.clusters import NotCovered
    from .sweep.plan import Plan
    from .sweep.sweep_orders import count_seconds

    try:
        return count_seconds(Plan(bound, order))
    except NotCovered:
        return None


def as_series(
    model: Model | Chain,
    source: BoundModel | Dynamics,
    engine: str,
    coefficients: np.ndarray,
    rounding: np.ndarray,
    diagnostics: Diagnostics | None,
    lost_orders: Mapping[str, int],
) -> Series:
    order, items = len(coefficients) - 1, plain_series(source, coefficients, rounding, lost_orders)
    for name, definition in source.derived.items():
        parts = {part: items[part] for part in definition.parts}
        items[name] = ObservableSeries(*combine_series(name, definition, parts), UNBOUNDED, definition, parts)
    items = {name: items[name] for name in source.names}
    small = model.small or ""
    at = source.values.get(small)
    diagnostics = diagnostics or Diagnostics(np.zeros((order + 1, 0)), np.zeros(0))
    return Series(items, model.name, small, order, engine, at, None, diagnostics)


def plain_series(
    source: BoundModel | Dynamics, coefficients: Scalars, rounding: Floats, lost_orders: Mapping[str, int]
) -> dict[str, ObservableSeries]:
    """From an engine's flat rows. An observable that has `lost_orders` is so much shorter: see `in_full`."""
    if coefficients.dtype != object:
        _check_range(coefficients, rounding)
    items = {}
    for name, part in places_of(source.outputs).items():
        sites, known = source.outputs[name].sites(), len(coefficients) - lost_orders.get(name, 0)
        shape = (known, *map(len, sites))
        rows, errors = coefficients[:known, part].reshape(shape), rounding[:known, part].reshape(shape)
        items[name] = ObservableSeries(rows, sites, errors, source.bounds(name))
    return items


def _check_range(coefficients: np.ndarray, rounding: np.ndarray) -> None:
    sizes = rounding.max(axis=1, initial=0)
    if not (finite := np.isfinite(coefficients).all(axis=1) & np.isfinite(sizes)).all():
        raise out_of_range(int(np.argmin(finite)), too_large=True)
    for n, size in enumerate(sizes[1:-1].tolist(), 1):
        # An order that has underflowed looks like 0, so judge it by the one before.
        if 0 < size < 1 and size ** (1 + 1 / n) < 1e-305:
            raise out_of_range(n + 1, too_large=False)
