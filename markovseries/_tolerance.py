"""Reach a tolerance by the cheapest method: an exact solve, a higher order, or a simulation."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

from . import _progress as progress
from ._checks import MOST_EVENTS, checked_tolerance, simulate_to, solve_exactly
from ._compilation.budget import Endless
from ._compilation.limits import SECONDS_PER_SWEPT_STATE, Limit
from ._compilation.tables import Tables, chosen
from ._compilation.values import Values
from ._declaration.chain import Chain
from ._declaration.model import Model
from ._errors import ConvergenceError, Error, LimitError
from ._results.estimates import Estimate, announced
from ._solving import available_cores, solve_within

_ORDERS = (2, 3, 4, 5, 6, 8, 11, 15, 20, 28, 40)
_SERIES_MARGIN = 2.0  # a true error can be twice the reported one
_SECOND_ORDER_MARGIN = 6.0  # and more where the estimate rests on one step alone
_STANDARD_ERRORS = 2.5
# Costs in seconds. They are fixed, not timed, so that the same input always takes the same route.
_GRAPH_STATE, _EVENT = 4e-5, 8e-8
_SWEEPS_FOR_CYCLES = 12
_CHEAP, _TRIVIAL, _QUICK, _SHORT, _LONGEST = 0.05, 0.3, 0.8, 5.0, 600.0
_TOO_LARGE = (LimitError, ConvergenceError, Endless)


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

    A small chain is solved exactly. Otherwise the order rises until the error estimate meets `tol` with
    room to spare. Where that would cost more than simulating, or the series does not converge, it
    simulates. `method` records which it was.
    """
    tol, limit, cores = checked_tolerance(tol), Limit.of(memory), available_cores(cores)
    with progress.job("estimate"):
        result = _Search(model, values, tol, observables, seed, limit, cores).run()
    return announced(result)


@dataclass
class _Search:
    model: Model | Chain
    values: Values | None
    tol: float
    observables: Iterable[str] | None
    seed: int | None
    limit: Limit
    cores: int
    last: Estimate | None = None  # from the highest order so far

    def run(self) -> Estimate:
        if not isinstance(self.model, Chain):
            Tables(self.model, self.values, None, observables=[], limit=self.limit)  # It checks the values.
        self.observables = chosen(self.model, self.observables)
        if (result := self._exact(_QUICK)) is not None:
            with contextlib.suppress(Error):  # The result offers a series, but does not need one.
                self.last = self._series(_ORDERS[0], _QUICK)
        else:
            result = self._converged_series() or self._without_series()
        result.series = None if self.last is None else self.last.series
        if not result.warnings and (missed := [n for n, v in result.items() if v.relative_error > self.tol]):
            result.warnings.append(f"Rounding keeps {', '.join(missed)} from the tolerance {self.tol:g}.")
        return result

    def _within(self, seconds: float) -> Limit:
        return replace(self.limit, states=seconds / _GRAPH_STATE)

    def _exact(self, seconds: float) -> Estimate | None:
        with contextlib.suppress(*_TOO_LARGE):
            return solve_exactly(self.model, self.values, self.observables, self._within(seconds))
        return None

    def _series(self, order: int, seconds: float, or_simulation: bool = False) -> Estimate | None:
        """None if this order costs more than `seconds` and, if that counts, more than simulating."""
        cost = _sweep_cost(self.model, self.values, order)
        if or_simulation and (cost is None or cost > seconds):
            seconds = max(seconds, min(self._simulation_cost, _LONGEST))
        if cost is not None and cost > seconds:
            return None
        with contextlib.suppress(*_TOO_LARGE):
            limit = self._within(seconds)
            return solve_within(
                self.model, order, self.values, self.observables, limit, self.cores
            )._estimate()
        return None

    def _is_met(self, found: Estimate, order: int) -> bool:
        margin = _SERIES_MARGIN if order > 2 else _SECOND_ORDER_MARGIN
        return not found.warnings and all(margin * item.relative_error <= self.tol for item in found.values())

    def _converged_series(self) -> Estimate | None:
        order = 0
        while order < _ORDERS[-1]:
            order = next(each for each in _ORDERS if each > order)
            if (found := self._series(order, _TRIVIAL, or_simulation=True)) is None:
                return None
            self.last = found
            # A bottleneck shows only at the order that fills it, so look further ahead while that is cheap.
            for higher in (2 * order + 2, order + 2, order + 1) if self._is_met(found, order) else ():
                if (found := self._series(higher, _CHEAP)) is not None:
                    self.last, order = found, higher
                    break
            if self._is_met(last := self.last, order):
                return last
            if order >= 5 and last.series and last.at * last.series._gauge.trend(order)[1] >= 1:
                return None
        return None

    def _without_series(self) -> Estimate:
        """A simulation, unless an exact solve is quicker or the simulation leaves a doubt."""
        if isinstance(self.model, Chain):
            return solve_exactly(self.model, self.values, self.observables, self.limit)
        seconds = self._simulation_cost
        is_hopeless = seconds > MOST_EVENTS * _EVENT
        if seconds > _SHORT and (result := self._exact(seconds if is_hopeless else seconds / 4)) is not None:
            return result
        try:
            tol = self.tol / _STANDARD_ERRORS
            simulated = simulate_to(self.model, self._tables, tol, None, None, self.seed)
        except ConvergenceError as error:
            if not is_hopeless and (result := self._exact(_LONGEST)) is not None:
                return result
            best = max(item.relative_error for item in self.last.values()) if self.last else math.inf
            raise ConvergenceError(
                f"The tolerance {self.tol:g} is out of reach. The series stopped at a relative error of "
                f"{best:.2g}, and the simulation failed too: {error}"
            ) from None
        if simulated.warnings and not is_hopeless and (result := self._exact(_LONGEST)) is not None:
            return result
        return simulated

    @cached_property
    def _tables(self) -> Tables:
        assert isinstance(self.model, Model)
        return Tables(self.model, self.values, None, observables=self.observables)

    @cached_property
    def _simulation_cost(self) -> float:
        """The seconds that a simulation would take, from the noise of a short one."""
        from ._engines.gillespie import Simulation, shortest_run

        if isinstance(self.model, Chain):
            return math.inf
        pilot = Simulation(self._tables, self.seed, shortest_run(self._tables), None)
        run = pilot.run()
        if run.unseen:
            return math.inf
        events = run.events * max(1.0, 1.5 * (run.worst * _STANDARD_ERRORS / self.tol) ** 2)
        rare = None if run.absorbed_in is not None else pilot.rare_rule()
        return _EVENT * max(events, rare.events or 0 if rare else 0)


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
        min(count_states(plan, order), 1e30)
        * SECONDS_PER_SWEPT_STATE
        * effort
        * (_SWEEPS_FOR_CYCLES if cyclic else 1)
    )
