"""The graph engine: cut the state graph, run the recursion, and sum the observables with their errors.

The recursion runs again with `Noise`. With u the rounding of a float, a coefficient F_n of N states then has

    error = u * (4 + N ** 0.25) * (sum of |terms| + 2 n |F_n|) + 15 * (largest change) / (magnification).
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import TypeVar

import numpy as np

from markovseries._base import costs, progress
from markovseries._base.limits import Limit
from markovseries._base.types import ROUNDING, Floats, Scalars
from markovseries._compile.layout import cumulants_of, places_of
from markovseries._linalg.laurent import Laurent
from markovseries._linalg.noise import MAGNIFICATION
from markovseries._linalg.sparse_maps import to_fraction
from markovseries._methods.series.coefficient_growth import Meter
from markovseries._results.arithmetic import no_series
from markovseries._states.dynamics import Dynamics
from markovseries._states.exploration import cut
from markovseries._states.truncation.cutoffs import Weighted, solve_truncated
from .observable_sums import Sums, measure
from .perturbation import cumulants_on
from .recursion import Recursion

Result = TypeVar("Result")

_NOISY_RUNS, _SAFETY = 3, 15  # The largest of three normal draws is below 1/15 once in 7,000 times.


def solve_on_graph(dynamics: Dynamics, order: int, limit: Limit, prune: bool = True) -> Solution:
    """The solution, with any counter that grows without the small parameter cut where it does not matter."""
    solution, errors = solve_truncated(dynamics, lambda finite: Solution(finite, order, limit, prune))
    solution.cut_errors = errors
    return solution


class Solution:
    """c_n(C) for every state C of the cut graph. `coefficients[n]` ends with the states of depth n."""

    cut_errors: Floats | float = 0.0

    @np.errstate(over="ignore", invalid="ignore", divide="ignore")
    def __init__(self, dynamics: Dynamics, order: int, limit: Limit, prune: bool = True) -> None:
        """`prune` leaves out the edges that cannot matter up to this order."""
        self.dynamics, self.order, self.limit = dynamics, order, limit
        footprint = costs.EXACT_SERIES if dynamics.exact else costs.SERIES_IN_FLOATS
        space, roots, self.surroundings = cut(dynamics, order, limit, prune, footprint)
        numbers = int(space.ends[: order + 1].sum()) + len(space) * max(order - space.deepest, 0)
        job = f"Order {order} has {len(space):,} states with a coefficient for each order,"
        needed = costs.SERIES_IN_FLOATS.coefficient * (numbers + (order + 1) * dynamics.width)
        limit.reserve(needed, job, "Lower the order.")
        progress.stage("factoring")
        held = space.bytes_held + footprint.edge * len(space.target)
        meter = Meter(limit, held, order, numbers * len(roots)) if dynamics.exact else None
        self.space, self.recursion = space, Recursion(space, roots, order, limit, meter)
        self.coefficients = self.recursion.steady_state("solving")

    def probabilities(self) -> Scalars:
        """c_n(C), with a row for each order."""
        return to_fraction(self.recursion.as_table(self.coefficients))

    def observables(self) -> tuple[Scalars, Floats]:
        """The observables' coefficients as one flat row for each order, and their errors."""
        _, _, coefficients, rounding = self.weighted()
        return coefficients, rounding + self.cut_errors

    def weighted(self) -> Weighted:
        """The states' and the observables' coefficients, with no error for a cutoff."""
        values, errors = self.sums.values[0].copy(), self._rounding(self.sums.values, self.sums.magnitudes)
        for name, (rows, own_errors) in self._cumulants.items():
            place = np.s_[: len(rows), places_of(self.dynamics.outputs)[name]]
            values[place], errors[place] = rows, own_errors
        return Weighted(self.space.states, self.coefficients, to_fraction(values), errors)

    @cached_property
    @np.errstate(over="ignore", invalid="ignore", divide="ignore")
    def sums(self) -> Sums:
        return measure(self.dynamics, self.space, self._in_each_run(lambda coefficients: coefficients))

    @cached_property
    def _cumulants(self) -> dict[str, tuple[Scalars, Floats]]:
        if not cumulants_of(self.dynamics.outputs):
            return {}
        progress.stage("counting firings")
        return self.responses(cumulants_on(self.dynamics, self.space, self.order, self.recursion.correction))

    @property
    def lost_orders(self) -> dict[str, int]:
        """The number of rows that the series of each cumulant lacks."""
        return {name: self.order + 1 - len(rows) for name, (rows, _) in self._cumulants.items()}

    def responses(self, job: Callable[[Laurent], Mapping[str, Laurent]]) -> dict[str, tuple[Scalars, Floats]]:
        """The series that `job` makes of the steady state, with their rounding errors.

        One that has passed through negative powers is so many rows short.
        """
        size = f"A cumulant or derivative on {len(self.space):,} states has several vectors for each order,"
        needed = costs.BYTES_PER_RESPONSE * (self.order + 1) * len(self.space)
        self.limit.reserve(needed, size, "Lower the order.")
        recursion, found = self.recursion, {}
        runs = self._in_each_run(lambda rows: job(Laurent(0, recursion.as_table(rows), recursion.noise)))
        for name, series in runs[0].items():
            rows, negative = series.rows, -series.power
            errors = self._rounding(np.array([run[name].rows for run in runs]), 0.0)
            poles = rows[:negative]
            if (poles != 0 if self.dynamics.exact else np.abs(poles) > errors[:negative]).any():
                raise no_series(name, "it is infinite where the small parameter is 0")
            found[name] = rows[negative:], errors[negative:]
        return found

    @np.errstate(over="ignore", invalid="ignore", divide="ignore")
    def _in_each_run(self, job: Callable[[list[Scalars]], Result]) -> list[Result]:
        """The job's result for the true coefficients, and in floats then for some with noise."""
        found, recursion = [job(self.coefficients)], self.recursion
        if self.dynamics.exact:
            return found
        # The loss of an iterated block has room to spare.
        is_iterated = any(block.solver.is_iterated for block in recursion.blocks.factored.values())
        with recursion.noise.switched_on():
            for _ in range(1 if is_iterated else _NOISY_RUNS):
                found.append(job(recursion.steady_state("measuring rounding errors")))
        return found

    @np.errstate(over="ignore", invalid="ignore")
    def _rounding(self, runs: Scalars, magnitude: Floats | float) -> Floats:
        """The error above. `runs` is [run, order, entry], and `magnitude` the sum of |terms| in the first."""
        result, *noisy = runs
        if self.dynamics.exact:
            return np.zeros(result.shape)
        loss = max((block.solver.loss for block in self.recursion.blocks.factored.values()), default=0.0)
        unit = ROUNDING * (4 + len(self.space) ** 0.25) + _SAFETY * max(loss - 2 * ROUNDING, 0)
        # Like rates are rounded alike, so their errors add up with each order, as random ones do not.
        systematic = 2 * np.arange(self.order + 1)[:, None] * np.abs(result)
        response = _SAFETY * np.abs(np.array(noisy) - result).max(axis=0) / MAGNIFICATION
        return unit * (magnitude + systematic) + response
