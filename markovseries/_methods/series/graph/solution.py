"""The general engine: a state graph, and one solve with Q0 for each order."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.linalg import blas

from markovseries._base import costs, progress
from markovseries._base.limits import Limit
from markovseries._base.types import ROUNDING, Floats, Scalars
from markovseries._compile.layout import cumulants_of, places_of
from markovseries._linalg.sparse_maps import SparseMap, to_flint, to_fraction, zeros
from markovseries._methods.series.coefficient_growth import Meter, check_range
from markovseries._results.arithmetic import no_series
from markovseries._states.dynamics import Dynamics
from markovseries._states.exploration import cut
from markovseries._states.forecast.state_count import state_counter_of
from markovseries._states.transitions import firings
from markovseries._states.truncation.cutoffs import Weighted, solve_truncated
from .blocks import Blocks
from .observable_sums import Sums, measure
from .perturbation import Graded, Operator, Tilted, lowered
from .singular import RootChain

Result = TypeVar("Result")

_UNLIKELY_ROOT = 10  # the odds against a root from which a likelier one is taken
_DISTURBANCE = 1024  # roundings; enough to stand clear of the real ones
_DISTURBED_RUNS, _SAFETY = 3, 15
_MOST_NOISE = 2**16  # random numbers, which a larger graph uses again


def solve_on_graph(dynamics: Dynamics, order: int, limit: Limit, prune: bool = True) -> Solution:
    """With any counter that grows without the small parameter cut where it no longer matters."""
    solution, errors = solve_truncated(dynamics, lambda finite: Solution(finite, order, limit, prune))
    solution.cut_errors = errors
    return solution


class Solution:
    """c_n(C) for every state C of the cut graph, from c_n Q0 = -sum(c_(n-k) Q_k).

    `coefficients[n]` ends with the states of depth n, since it is 0 in all deeper ones.
    """

    cut_errors: Floats | float = 0.0

    def __init__(self, dynamics: Dynamics, order: int, limit: Limit, prune: bool = True) -> None:
        self.dynamics, self.order, self.limit = dynamics, order, limit
        footprint = costs.EXACT_SERIES if dynamics.exact else costs.SERIES_IN_FLOATS
        self.space, self.roots, self.surroundings = cut(
            dynamics, order, limit, prune, state_counter_of(dynamics), footprint
        )
        space = self.space
        numbers = int(space.ends[: order + 1].sum()) + len(space) * max(order - space.deepest, 0)
        job = f"Order {order} has {len(space):,} states with a coefficient for each order,"
        needed = costs.SERIES_IN_FLOATS.coefficient * (numbers + (order + 1) * dynamics.width)
        limit.reserve(needed, job, "Lower the order.")
        progress.stage("factoring")
        self.rates = to_flint(space.value, dynamics.exact)
        self.zero, self.one = to_flint([0, 1], dynamics.exact)
        self._small_moves = self._by_power()
        self._disturbance: np.random.Generator | None = None
        self._meter = None
        if dynamics.exact:
            held = space.bytes_held + footprint.edge * len(space.target)
            self._meter = Meter(limit, held, order, numbers * len(self.roots))
        self._factor()
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            if not dynamics.exact:
                self._choose_likely_roots()
            self.coefficients, self._root_chain = self._expand("solving")

    def _by_power(self) -> dict[int, SparseMap]:
        """Q1, Q2, ... from the states whose coefficients they act on."""
        space = self.space
        sources = len(space) if len(self.roots) > 1 else space.within(self.order - 1)
        source, edges = space.edges_of(np.arange(sources))
        powers, found = space.powers[space.term[edges]], {}
        for power in np.unique(powers[powers > 0]).tolist():
            rows, own = source[powers == power], edges[powers == power]
            # Each edge gives an entry on the diagonal, and one at its target unless that is past the cut.
            columns = np.column_stack([rows, space.target[own]]).ravel()
            values = np.column_stack([-self.rates[own], self.rates[own]]).ravel()
            inside = columns >= 0
            found[power] = SparseMap(
                np.repeat(rows, 2)[inside], columns[inside], values[inside], columns.max() + 1
            )
        return found

    def _factor(self) -> None:
        space, watch = self.space, self._meter.watch if self._meter else lambda number: None
        self.blocks = Blocks(space, self.roots, self.rates, self.limit, watch)
        source, edges = self.space.fast_edges_of(np.array(self.roots))
        self._from_roots = SparseMap(source, space.target[edges], self.rates[edges], space.within(0))

    def _choose_likely_roots(self) -> None:
        """Later orders would be small differences of large numbers unless each root is a likely state."""
        weights, _ = self._step([], 1.0)
        if np.abs(weights).max() < _UNLIKELY_ROOT:
            return
        for k, root in enumerate(self.roots):
            members = self.space.components.members(root)
            if not np.isfinite(ranks := weights[members]).all():
                from markovseries._linalg.solvers.factorise import (
                    stationary,  # It loads Numba, which most solves do without.
                )

                source, edges = self.space.fast_edges_of(members)
                links = (self.rates[edges], (source, np.searchsorted(members, self.space.target[edges])))
                ranks = stationary(sparse.csr_array(links, shape=(len(members),) * 2), self.limit).exponent
            self.roots[k] = int(members[np.argmax(ranks)])
        self._factor()

    def _step(
        self, earlier: list[Scalars], pinned: ArrayLike, source: Scalars | None = None
    ) -> tuple[Scalars, Scalars]:
        """The next order with its values at the roots given, and what flows into each root."""
        space, order = self.space, len(earlier)
        x, at_roots = zeros(space.within(order), self.rates), zeros(len(self.roots), self.rates)
        at_roots[:] = pinned
        x[: space.within(0)] = self._from_roots(at_roots)
        if source is not None:
            x += source[: len(x)]
        for power, matrix in self._small_moves.items():
            if power <= order:
                fed = x[: matrix.width]
                fed += matrix(earlier[-power])[: len(fed)]
                if self._disturbance:
                    fed += matrix.magnitude(earlier[-power])[: len(fed)] * self._noise(len(fed))
        self.solve_fast(self.blocks, x)
        inflow = x[self.roots]
        x[self.roots] = at_roots
        return x, inflow

    def solve_fast(self, blocks: Blocks, x: Scalars) -> None:
        """With the errors of this run."""
        blocks.solve(x, self._noise(min(4 << len(x).bit_length(), _MOST_NOISE)))

    def _noise(self, count: int) -> Floats:
        """Relative errors, and none unless this run is disturbed."""
        if not self._disturbance:
            return np.zeros(0)
        return _DISTURBANCE * ROUNDING * self._disturbance.standard_normal(count)

    def _disturbed(self, numbers: Scalars) -> Scalars:
        return (
            numbers * (1 + self._noise(numbers.size).reshape(numbers.shape)) if self._disturbance else numbers
        )

    def _end_order(self, order: int, x: Scalars) -> None:
        if self._meter:
            self._meter.end_order()
        elif not self._disturbance:
            check_range(order, float(np.maximum(x.max(), -x.min())))

    def _exchange(self, root: int, orders: int) -> Scalars:
        """The series of the flow into each root, with weight 1 held at one root and 0 at the others."""
        response: list[Scalars] = []
        flows = []
        for n in range(orders):
            pinned = [self.one if n == 0 and k == root else self.zero for k in range(len(self.roots))]
            x, flow = self._step(response, pinned)
            if not self._meter:
                self._end_order(n, x)
            response.append(x)
            flows.append(flow)
        return np.array(flows).T

    def _expand(self, description: str) -> tuple[list[Scalars], RootChain | None]:
        stage = progress.Stage("") if self._meter else progress.stage(description, self.order + 1)
        weights, root_chain = np.full((1, 1), self.one), None
        if len(self.roots) > 1:
            root_chain = RootChain(self.space, self.roots, self._exchange, self.order, self._disturbed)
            weights = root_chain.weights
        first, _ = self._step([], weights[0])
        scales = [self.one / first.sum()]
        coefficients = [first * scales[0]]
        for n in range(1, self.order + 1):
            stage.done = n
            self._end_order(n - 1, coefficients[-1])
            pinned = sum(weights[k] * scales[n - k] for k in range(1, min(n + 1, len(weights))))
            x, _ = self._step(coefficients, pinned + self.zero)
            total = x.sum() + (blas.dasum(x) * self._noise(1)[0] if self._disturbance else 0)
            scales.append(-total * scales[0])
            x[: len(first)] += self._disturbed(first * scales[n])
            coefficients.append(x)
        return coefficients, root_chain

    def _as_table(self, rows: list[Scalars]) -> Scalars:
        table = zeros((self.order + 1, len(self.space)), self.rates)
        for padded, row in zip(table, rows, strict=True):
            padded[: len(row)] = row
        return table

    def probabilities(self) -> Scalars:
        """c_n(C), with a row for each order."""
        return to_fraction(self._as_table(self.coefficients))

    def response(self, source: Graded) -> Graded:
        """An x with x Q = -source, for a source that adds up to 0."""
        lowest, pinned = 0, zeros((self.order + 1, len(self.roots)), self.rates)
        rows, inflows = self._fed_by(source.rows, pinned)
        if self._root_chain:
            lowest, pinned = self._root_chain.fed_by(inflows)
            rows, _ = self._fed_by(lowered(source.rows, -lowest), pinned)
        return Graded(source.power + lowest, rows)

    def _fed_by(self, sources: Scalars, pinned: Scalars) -> tuple[Scalars, Scalars]:
        rows: list[Scalars] = []
        inflows = []
        for source, at_roots in zip(sources, pinned, strict=True):
            x, inflow = self._step(rows, at_roots, source)
            rows.append(x)
            inflows.append(inflow)
        return self._as_table(rows), np.array(inflows)

    def noise_for(self, sizes: Callable[[], Floats]) -> Floats | int:
        """What rounding may add to sums whose terms have these sizes, magnified as this run does."""
        if not self._disturbance:
            return 0
        found = sizes()
        return found * np.resize(self._noise(min(found.size, _MOST_NOISE)), found.shape)

    @property
    def _is_iterated(self) -> bool:
        return any(block.is_iterated for block in self.blocks.factored.values())

    def _in_each_run(self, job: Callable[[list[Scalars]], Result]) -> list[Result]:
        """Later orders can magnify the errors of earlier ones, so further runs have errors put in."""
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            found = [job(self.coefficients)]
            if not self.dynamics.exact:
                self._disturbance = np.random.default_rng(0)
                count = (
                    1 if self._is_iterated else _DISTURBED_RUNS
                )  # An iterated block's loss has room to spare.
                found += [job(self._expand("measuring rounding errors")[0]) for _ in range(count)]
                self._disturbance = None
        return found

    @cached_property
    @np.errstate(over="ignore", invalid="ignore", divide="ignore")
    def sums(self) -> Sums:
        return measure(self.dynamics, self.space, self._in_each_run(lambda coefficients: coefficients))

    def derived(self, job: Callable[[Graded], Mapping[str, Graded]]) -> dict[str, tuple[Scalars, Floats]]:
        """The series that `job` makes of the steady state, with their rounding errors.

        One that has passed through negative powers is so many rows short.
        """
        size = f"A cumulant or derivative on {len(self.space):,} states has several vectors for each order,"
        needed = costs.BYTES_PER_RESPONSE * (self.order + 1) * len(self.space)
        self.limit.reserve(needed, size, "Lower the order.")
        self._meter = None
        runs, found = self._in_each_run(lambda rows: job(Graded(0, self._as_table(rows)))), {}
        for name, (power, rows) in runs[0].items():
            errors = self._rounding(np.array([run[name].rows for run in runs]), 0.0)
            is_pole = rows[:-power] != 0 if self.dynamics.exact else np.abs(rows[:-power]) > errors[:-power]
            if is_pole.any():
                raise no_series(name, "it is infinite where the small parameter is 0")
            found[name] = rows[-power:], errors[-power:]
        return found

    @cached_property
    def _cumulants(self) -> dict[str, tuple[Scalars, Floats]]:
        if not (outputs := cumulants_of(self.dynamics.outputs)):
            return {}
        progress.stage("counting firings")
        links = {
            output.rules: firings(self.dynamics, self.space, self.order, output.rules)
            for output in outputs.values()
        }
        counted = {rules: Operator(each, len(self.space)) for rules, each in links.items()}

        def job(steady: Graded) -> dict[str, Graded]:
            tilted = {rules: Tilted(self, steady, each) for rules, each in counted.items()}
            return {name: tilted[output.rules].cumulant(output.cumulant) for name, output in outputs.items()}

        return self.derived(job)

    @property
    def lost_orders(self) -> dict[str, int]:
        return {name: self.order + 1 - len(rows) for name, (rows, _) in self._cumulants.items()}

    def weighted(self) -> Weighted:
        return Weighted(self.space.states, self.coefficients, *self._rounded())

    def observables(self) -> tuple[Scalars, Floats]:
        """Coefficients as one row for each order, and their errors."""
        coefficients, rounding = self._rounded()
        return coefficients, rounding + self.cut_errors

    def _rounded(self) -> tuple[Scalars, Floats]:
        result, errors = self.sums.values[0].copy(), self._rounding(self.sums.values, self.sums.magnitudes)
        for name, (rows, own_errors) in self._cumulants.items():
            place = np.s_[: len(rows), places_of(self.dynamics.outputs)[name]]
            result[place], errors[place] = rows, own_errors
        return to_fraction(result), errors

    @np.errstate(over="ignore", invalid="ignore")
    def _rounding(self, runs: Scalars, magnitude: Floats | float) -> Floats:
        """`runs` is [run, order, entry], and `magnitude` the sum of the sizes of the first run's terms."""
        result, *disturbed = runs
        if self.dynamics.exact:
            return np.zeros(result.shape)
        loss = max((block.loss for block in self.blocks.factored.values()), default=0.0)
        unit = ROUNDING * (4 + len(self.space) ** 0.25) + _SAFETY * max(loss - 2 * ROUNDING, 0)
        # Like rates are rounded alike, so their errors add up with each order, as random ones do not.
        systematic = 2 * np.arange(self.order + 1)[:, None] * np.abs(result)
        response = _SAFETY * np.abs(np.array(disturbed) - result).max(axis=0) / _DISTURBANCE
        return unit * (magnitude + systematic) + response
