"""Order by order, from the most particles down to the empty lattice.

Q0 adds no particle, so c_n Q0 = -sum(c_(n-k) Q_k for k >= 1) is triangular by levels: what leaves one level
joins the right side of those below. The empty lattice takes what makes sum(c_0) = 1, and sum(c_n) = 0.
"""

import bisect
import math

import numpy as np

from markovseries._base import costs, progress
from markovseries._base.limits import Limit, highest, rounded
from markovseries._base.types import Floats
from markovseries._compile.binding import BoundModel
from markovseries._compile.layout import places_of
from markovseries._linalg.solvers.elimination import Elimination
from markovseries._linalg.solvers.gmres import KRYLOV_VECTORS, check_balance
from markovseries._methods.series.coefficient_growth import check_range
from markovseries._methods.series.convergence.crowding import crowding_of
from markovseries._methods.series.convergence.jams import sizes_by_particles, with_jams
from markovseries._results.resummation.diagnostics import Diagnostics, Scale, Sojourns
from .irregular_moves import most_edges
from .levels import LevelSolver, LevelTables
from .plan import Plan

_PAST_ANY_LIMIT, _MOST_COUNTED = 10**30, 200  # bytes, and particles; counting further would itself be slow
_SWEEPS_FOR_CYCLES = 12
_NONE = np.zeros(0)


def count_states(plan: Plan, order: int) -> int:
    return sum(plan.states(n) for n in range(min(order, plan.top) + 1))


def count_bytes(plan: Plan, order: int) -> int:
    total = costs.BYTES_PER_MEASUREMENT * (order + 1) * (plan.width + plan.sites * plan.internal(1))
    for n in range(min(order, plan.top) + 1):
        listed = sum(most_edges(plan, group, n) for group in plan.irregular if group.power + n <= order)
        unknowns = min(listed, plan.states(n))
        total += costs.BYTES_PER_IRREGULAR_MOVE * listed + 8 * (KRYLOV_VECTORS + 6) * unknowns
        if n < order:
            total += 8 * plan.states(n) * (order - n + 2)
        else:
            total += 8 * plan.internal(n) * (2 * plan.leader_block(n) or plan.positions(n))
        if total > _PAST_ANY_LIMIT:
            break
    return total


def count_visits(plan: Plan, order: int) -> int:
    """The states that one sweep for each order solves."""
    return sum(plan.states(n) * (order - n + 1) for n in range(1, min(order, plan.top) + 1))


def count_seconds(plan: Plan) -> float:
    """A rough time for the sweep, with the cost of internal states and of iterating."""
    moves = [(group.takes, group.puts) for group in plan.irregular if group.takes.size and group.puts.size]
    goes_back = any((puts.min(axis=1) < takes.min(axis=1)).any() for takes, puts in moves)
    internal = plan.internal(plan.top)
    effort = 1 + (internal**2 / 16 if plan.reversible else math.log2(internal))
    states = min(count_states(plan, plan.order), _PAST_ANY_LIMIT)
    return states * costs.SECONDS_PER_SWEPT_STATE * effort * (_SWEEPS_FOR_CYCLES if goes_back else 1)


def check_size(plan: Plan, limit: Limit) -> None:
    def is_too_large(order: int) -> bool:
        return count_bytes(plan, order) > limit.bytes or count_visits(plan, order) > limit.swept_states

    if is_too_large(plan.order):
        remedy = highest(bisect.bisect(range(min(plan.order, 2**62)), False, key=is_too_large) - 1)
        states = rounded(count_states(plan, min(plan.order, _MOST_COUNTED)))
        size = f"Order {plan.order} has {states} states" + " or more" * (plan.top > _MOST_COUNTED)
        if (needed := count_bytes(plan, plan.order)) > limit.bytes:
            raise limit.refuse(size, needed if needed < _PAST_ANY_LIMIT else None, remedy)
        raise limit.refuse_time(size, count_visits(plan, plan.order) * costs.SECONDS_PER_SWEPT_STATE, remedy)


class Sweep:
    """The solved series. Its `coefficients` and `rounding` have one row for each order."""

    def __init__(self, plan: Plan, threads: int) -> None:
        self.plan, order = plan, plan.order
        progress.stage("listing the irregular moves")
        self.tables = tables = LevelTables(plan)
        levels = range(plan.top + 1)
        self.small = [(n, each) for n in levels for each in tables.edges(n, small=True)]
        # Level n starts at order n. The top level of the last order is never stored.
        self.stored = [np.empty((order - n + 1, plan.states(n))) for n in levels if n < max(order, 1)]
        arrivals = [each.target for _, each in self.small if each.particles == order]
        self.solvers = {
            n: LevelSolver(tables, n, arrivals if n == order else [], threads) for n in levels[1:]
        }
        self.others = np.arange(plan.internal(0)) != plan.resting
        self.accuracy = 4e-16 * (10 + plan.sites**0.5) * plan.cancellation()
        is_cyclic = any(solver.cyclic for solver in self.solvers.values())
        progress.stage("sweeping", None if is_cyclic else count_visits(plan, order), "states")
        self._prepare_empty()
        with np.errstate(over="ignore", invalid="ignore"):
            for n in range(order + 1):
                self._solve_order(n)
                check_range(n, float(tables.measurements.sizes[n].max()))
            tables.measurements.widen(is_cyclic or plan.cancellation() > 1)
            self.coefficients, magnitudes = tables.measurements.observables()
            self.rounding = self.accuracy * magnitudes * np.arange(1, order + 2)[:, None]
        self.sweeps = self.solvers[plan.top].sweeps if self.solvers else 0

    def diagnostics(self, bound: BoundModel) -> Diagnostics:
        """What the errors of estimates rest on."""
        measurements = self.tables.measurements
        scales = {
            name: Scale(
                *measurements.scale(place),
                bound.outputs[name].is_limited_by_arrivals,
                sizes_by_particles(bound, name),
            )
            for name, place in places_of(bound.outputs).items()
        }
        sojourns = Sojourns(*self.plan.sojourns())
        is_full = len(sojourns.longest) <= self.plan.order
        sojourns = sojourns.ended() if is_full else with_jams(sojourns, bound, self.plan.order + 1)
        return Diagnostics(
            measurements.occupancy(),
            bound.rate_sizes(),
            sojourns,
            scales,
            crowding=crowding_of(bound, self.plan.order),
        )

    def _prepare_empty(self) -> None:
        """Factor the counters' own chain without the resting environment, and find its steady state."""
        switching, resting = self.plan.switching, self.plan.resting
        pairs = np.argwhere(switching).tolist()
        number = np.where(self.others, np.cumsum(self.others) - 1, -1).tolist()
        rates = ((number[a], number[b], switching[a, b]) for a, b in pairs if a != resting)
        self.solve_empty = Elimination(len(switching) - 1, rates)
        weights = np.ones(len(switching))
        weights[self.others] = self.solve_empty(switching[resting, self.others])
        self.at_rest = weights / weights.sum()

    def _solve_order(self, order: int) -> None:
        plan, top = self.plan, min(order, self.plan.top)
        right_sides = [np.zeros(plan.states(n)) if n < len(self.stored) else _NONE for n in range(top + 1)]
        arriving = self._small_moves(order, right_sides)
        total = 0.0
        for n in range(top, 0, -1):
            solver, values = self.solvers[n], self.stored[n][order - n] if n < len(self.stored) else None
            lower, extra = self.stored[n - 1][: order - n + 1], arriving if values is None else _NONE
            before = sum(flow.sum() for flow in right_sides[:n]) if solver.cyclic else 0.0
            total += self.tables.measurements.add(order, n, solver.solve(values, lower, right_sides, extra))
            if solver.cyclic:
                # Entries take from the level below what they bring here, so only the rest must come back.
                returned = sum(flow.sum() for flow in right_sides[:n]) - before
                entry_rate = sum(rates.sum() for move, rates in plan.moves.items() if move.power)
                entered = entry_rate * np.abs(lower[-1]).sum()
                scale = entered + sum(np.abs(flow).sum() for flow in (extra, *right_sides[: n + 1]))
                mismatch = check_balance(right_sides[n].sum() + extra.sum(), returned, scale)
                self.accuracy = max(self.accuracy, mismatch, solver.tolerance)
        empty = self.stored[0][order]
        empty[:] = 0
        empty[self.others] = self.solve_empty(right_sides[0][self.others])
        empty += ((order == 0) - total - empty.sum()) * self.at_rest
        self.tables.measurements.add_shares(order, empty)

    def _small_moves(self, order: int, right_sides: list[Floats]) -> Floats:
        """Apply the listed moves with the small parameter. Returns the flows into the unstored level."""
        arriving = [_NONE]
        for n, each in self.small:
            if n + each.power <= order:
                source = self.tables.address(each.source, n)
                flow = each.rate * self.stored[n][order - each.power - n][source]
                np.subtract.at(right_sides[n], source, flow)
                if each.particles < len(self.stored):
                    target = self.tables.address(each.target, each.particles)
                    np.add.at(right_sides[each.particles], target, flow)
                else:
                    arriving.append(flow)
        return np.concatenate(arriving)
