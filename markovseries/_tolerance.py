"""Reach a tolerance by the cheapest method: a higher order, a simulation, or an exact solve."""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Callable, Iterable
from typing import Any

from ._compilation.exploration import BYTES_PER_STATE, Endless
from ._compilation.limits import Limit
from ._compilation.tables import Tables, chosen
from ._compilation.values import Values
from ._declaration.chain import Chain
from ._declaration.model import Model
from ._errors import AccuracyWarning, ConvergenceError, LimitError
from ._results.estimates import Estimate
from ._solving import MOST_EVENTS, checked_tolerance, simulate, solve, steady_state

_ORDERS = (2, 3, 4, 5, 6, 8, 11, 15, 20, 28, 40)
_SERIES_MARGIN = 2.0  # a true error can be twice the reported one
_SECOND_ORDER_MARGIN = 6.0  # and more where the estimate rests on one step alone
_STANDARD_ERRORS = 2.5
# Costs in seconds. They are fixed, not timed, so that the same input always takes the same route.
_SWEPT_STATE, _GRAPH_STATE, _EVENT = 4e-9, 4e-5, 8e-8
_SWEEPS_FOR_CYCLES = 12
_CHEAP, _TRIVIAL, _SHORT, _LONGEST = 0.05, 0.3, 5.0, 600.0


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
    """The observables to the relative error `tol`, in the L1 norm for a profile.

    The order rises until the error estimate meets `tol` with room to spare. Where that would cost more
    than simulating, or the series does not converge, it simulates. `method` records which it was.
    """
    tol, gigabytes = checked_tolerance(tol), Limit.of(memory).bytes / 1e9
    shortest = 0.0 if isinstance(model, Chain) else _shortest_simulation(model, values)
    names, last, simulation = chosen(model, observables), None, None

    def simulation_cost() -> float:
        nonlocal simulation
        if simulation is None:
            simulation = (
                math.inf if isinstance(model, Chain) else _pilot(model, values, names, tol, shortest, seed)
            )
        return simulation

    def graph_memory(seconds: float) -> float:
        return min(gigabytes, seconds / _GRAPH_STATE * BYTES_PER_STATE / 1e9)

    def attempt(order: int, free: float, seconds: Callable[[], float]) -> Estimate | None:
        """None if this order costs more than `free` and `seconds()`, which may take a pilot run."""
        cost = _sweep_cost(model, values, order)
        if cost is not None and cost > free and cost > seconds():
            return None
        room = gigabytes if cost is not None else graph_memory(max(free, seconds()))
        with contextlib.suppress(LimitError, ConvergenceError, Endless):
            return solve(model, order, values, observables=names, memory=room, cores=cores)._estimate()
        return None

    def is_met(found: Estimate, order: int) -> bool:
        margin = _SERIES_MARGIN if order > 2 else _SECOND_ORDER_MARGIN
        return not found.warnings and all(margin * item.relative_error <= tol for item in found.values())

    order = 0
    while order < _ORDERS[-1]:
        order = next(each for each in _ORDERS if each > order)
        if (found := attempt(order, _TRIVIAL, lambda: min(simulation_cost(), _LONGEST))) is None:
            break
        last = found
        # A bottleneck shows only at the order that fills it, so look further ahead while that is cheap.
        for higher in (2 * order + 2, order + 2, order + 1) if is_met(last, order) else ():
            if (found := attempt(higher, _CHEAP, lambda: 0)) is not None:
                last, order = found, higher
                break
        if is_met(last, order):
            return last
        if order >= 5 and last.series and last.at * last.series._gauge.trend(order)[1] >= 1:
            break
    result = None
    if (seconds := simulation_cost()) > _SHORT:
        with contextlib.suppress(
            *(() if isinstance(model, Chain) else (LimitError, ConvergenceError, Endless))
        ):
            room = graph_memory(seconds if seconds > MOST_EVENTS * _EVENT else _SHORT / 4)
            result = steady_state(model, values, observables=names, memory=room)
    if result is None:
        try:
            result = simulate(model, values, tol=tol / _STANDARD_ERRORS, observables=names, seed=seed)
        except ConvergenceError as error:
            best = max(item.relative_error for item in last.values()) if last else math.inf
            raise ConvergenceError(
                f"The tolerance {tol:g} is out of reach. The series stopped at a relative error of "
                f"{best:.2g}, and the simulation failed too: {error}"
            ) from None
    result.series = None if last is None else last.series
    return result


def _shortest_simulation(model: Model, values: Values | None) -> int:
    """It also checks the values, the small parameter's among them."""
    from ._engines.gillespie import shortest_run

    return shortest_run(Tables(model, values, None, observables=[]))


def _pilot(model: Model, values: Any, names: list[str], tol: float, events: Any, seed: Any) -> float:
    """The seconds that a simulation would take, from the noise of a short one."""
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        run = simulate(model, values, events=events, observables=names, seed=seed)
    if any("stayed 0" in message for message in run.warnings):
        return math.inf
    noise = max((item.relative_error for item in run.values()), default=0.0)
    return events * _EVENT * max(1.0, 1.5 * (noise * _STANDARD_ERRORS / tol) ** 2)


def _sweep_cost(model: Model | Chain, values: Values | None, order: int) -> float | None:
    """None if the model needs the graph engine."""
    if isinstance(model, Chain) or not (tables := Tables(model, values, order, observables=[])).space.cells:
        return None
    from ._engines.sweep.clusters import NotCovered
    from ._engines.sweep.coverage import Plan
    from ._engines.sweep.expansion import count_states

    try:
        plan = Plan(tables, order)
    except NotCovered:
        return None
    cyclic = any(
        g.puts.size and g.takes.size and (g.puts.min(axis=1) < g.takes.min(axis=1)).any()
        for g in plan.irregular
    )
    internal = plan.internal(plan.top)
    effort = 1 + (internal**2 / 16 if plan.reversible else math.log2(internal))
    return (
        min(count_states(plan, order), 1e30) * _SWEPT_STATE * effort * (_SWEEPS_FOR_CYCLES if cyclic else 1)
    )
