"""The general engine: a state graph, sparse blocks, and one solve for each order."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from fractions import Fraction

import flint
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .. import _progress as progress
from .._compilation.dynamics import Dynamics
from .._compilation.exploration import cut
from .._compilation.limits import BYTES_PER_EDGE, BYTES_PER_STATE, Limit
from .._types import Floats, Scalar, Scalars
from .blocks import SparseMap, blocks_of
from .census import census_of
from .growth import Meter, check_range
from .singular import class_weights

_BYTES_PER_COEFFICIENT = 32  # with the copies that measure its rounding error
_UNLIKELY_ROOT = 10  # the odds against a root from which a likelier one is taken
_ROUNDING = float(np.finfo(float).eps)
_DISTURBANCE = 1024  # roundings; enough to stand clear of the real ones
_DISTURBED_RUNS, _SAFETY = 3, 15


def _fast(value: Scalar) -> Scalar:
    return flint.fmpq(int(value.numerator), value.denominator) if isinstance(value, int | Fraction) else value


def _plain(value: Scalar) -> Scalar:
    return Fraction(int(value.p), int(value.q)) if isinstance(value, flint.fmpq) else value


class Solution:
    """c_n(C) for every state C of the cut graph, from c_n Q0 = -sum(c_(n-k) Q_k)."""

    def __init__(self, dynamics: Dynamics, order: int, limit: Limit, prune: bool = True) -> None:
        self.dynamics, self.order, self._limit = dynamics, order, limit
        self._width = sum(math.prod(output.shape) for output in dynamics.outputs.values())
        series_bytes = _BYTES_PER_COEFFICIENT * (order + 1)
        self.space, self.roots, self.surroundings = cut(
            dynamics, order, limit, prune, census_of(dynamics), series_bytes
        )
        space = self.space
        size = len(space.states)
        if (needed := series_bytes * (size + self._width)) > limit.bytes:
            job = f"Order {order} has {size:,} states with a coefficient for each order,"
            raise limit.refuse(job, needed, "Lower the order.")
        progress.stage("factoring")
        self._value = value = self._numbers(space.value)
        self.zero, self.one = self._numbers([0, 1])
        self.generator = {}
        for power in np.unique(space.power).tolist():
            inside = (space.power == power) & (space.target >= 0)
            # At power 0 the diagonal is left to the blocks.
            leaving = (space.power == power) & (power > 0)
            rows = np.concatenate([space.source[inside], space.source[leaving]])
            columns = np.concatenate([space.target[inside], space.source[leaving]])
            values = np.concatenate([value[inside], -value[leaving]])
            self.generator[power] = SparseMap(rows, columns, values, (size, size))
        self._disturbance: np.random.Generator | None = None
        self._meter = None
        if dynamics.exact:
            numbers = size + int(np.maximum(order + 1 - space.depth, 0).sum()) * len(self.roots)
            self._meter = Meter(limit, BYTES_PER_STATE * size + BYTES_PER_EDGE * len(value), order, numbers)
        self._factor()
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            if not dynamics.exact:
                self._choose_likely_roots()
            self.coefficients = self._expand("solving")

    def _numbers(self, values: Sequence[Scalar] | Scalars) -> np.ndarray:
        if not self.dynamics.exact:
            return np.asarray(values, dtype=float)
        return np.array([_fast(value) for value in values], dtype=object)

    def _factor(self) -> None:
        watch = self._meter.watch if self._meter else lambda number: None
        self.blocks = blocks_of(self.space, self.roots, self._value, self._limit, watch)

    def _choose_likely_roots(self) -> None:
        """Later orders would be small differences of large numbers unless each root is a likely state."""
        weights, _ = self._step([], 1.0)
        if np.abs(weights).max() < _UNLIKELY_ROOT:
            return
        space, edges = self.space, self.space.power == 0
        labels = space.components(edges)[:-1]
        for k, root in enumerate(self.roots):
            members = np.flatnonzero(labels == labels[root])
            if not np.isfinite(ranks := weights[members]).all():
                from .steady import stationary  # It loads Numba, which most solves do without.

                links = (space.value[edges], (space.source[edges], space.target[edges]))
                rates = sparse.csr_array(links, shape=(len(labels),) * 2)
                ranks = stationary(rates[members][:, members], self._limit).exponent
            self.roots[k] = int(members[np.argmax(ranks)])
        self._factor()

    def _step(self, earlier: list[np.ndarray], pinned: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """The next order with its values at the roots given, and what flows into each root."""
        x = np.full(len(self.space.states), self.zero)
        x[self.roots] = pinned
        inflow = self.generator[0](x) if 0 in self.generator else np.full(len(x), self.zero)
        for power, matrix in self.generator.items():
            if 0 < power <= len(earlier):
                inflow = inflow + matrix(earlier[-power])
                if self._disturbance:
                    inflow += self._noise(matrix.magnitude(earlier[-power]))
        for block in self.blocks:
            if ((part := inflow[block.states]) != 0).any():
                solved = block.solve(part)
                if self._disturbance:
                    solved += self._noise(solved) * (1 + block.loss / _ROUNDING)
                x[block.states] = solved
                inflow[block.receivers] += block.outflow(solved)
        return x, inflow[self.roots]

    def _noise(self, sizes: Floats) -> Floats:
        assert self._disturbance
        return _DISTURBANCE * _ROUNDING * sizes * self._disturbance.standard_normal(len(sizes))

    def _end_order(self, order: int, x: np.ndarray) -> None:
        if self._meter:
            self._meter.end_order()
        elif not self._disturbance:
            check_range(order, float(np.abs(x).max()))

    def _exchange(self, root: int, orders: int) -> np.ndarray:
        """The series of the flow into each root, with weight 1 held at one root and 0 at the others."""
        response: list[np.ndarray] = []
        flows = []
        for n in range(orders):
            pinned = [self.one if n == 0 and k == root else self.zero for k in range(len(self.roots))]
            x, flow = self._step(response, pinned)
            if not self._meter:
                self._end_order(n, x)
            response.append(x)
            flows.append(flow)
        return np.array(flows).T

    def _expand(self, description: str) -> np.ndarray:
        stage = progress.Stage("") if self._meter else progress.stage(description, self.order + 1)
        weights = np.full((1, 1), self.one)
        if len(self.roots) > 1:
            weights = class_weights(self.space, self.roots, self._exchange, self.order, self.zero)
        first, _ = self._step([], weights[0])
        scales = [self.one / first.sum()]
        coefficients = [first * scales[0]]
        for n in range(1, self.order + 1):
            stage.done = n
            self._end_order(n - 1, coefficients[-1])
            pinned = sum(weights[k] * scales[n - k] for k in range(1, min(n + 1, len(weights))))
            x, _ = self._step(coefficients, pinned + self.zero)
            total = x.sum() + (self._noise(np.abs(x).sum(keepdims=True))[0] if self._disturbance else 0)
            scales.append(-total * scales[0])
            coefficients.append(x + first * scales[n])
        return np.array(coefficients)

    def probabilities(self) -> np.ndarray:
        return np.vectorize(_plain, [object])(self.coefficients) if self.dynamics.exact else self.coefficients

    @np.errstate(over="ignore", invalid="ignore")
    def observables(self) -> tuple[np.ndarray, Floats]:
        """Coefficients as one row for each order, and their rounding errors."""
        result = self._observed(self.coefficients)
        magnitude = np.zeros(result.shape)
        if self.dynamics.exact:
            return np.vectorize(_plain, [object])(result), magnitude
        for power, observable_map in self.observable_maps.items():
            for n in range(power, self.order + 1):
                magnitude[n] += observable_map.magnitude(self.coefficients[n - power])
        loss = max((block.loss for block in self.blocks), default=0.0)
        if any(block.is_iterated for block in self.blocks):  # Solving again would take too long.
            return result, loss * magnitude * np.arange(1, self.order + 2)[:, None]
        unit = _ROUNDING * (4 + len(self.space.states) ** 0.25) + _SAFETY * max(loss - 2 * _ROUNDING, 0)
        # Like rates are rounded alike, so their errors add up with each order, as random ones do not.
        systematic = 2 * np.arange(self.order + 1)[:, None] * np.abs(result)
        return result, unit * (magnitude + systematic) + self._response_to_rounding(result)

    @np.errstate(divide="ignore")
    def _response_to_rounding(self, result: Floats) -> Floats:
        """Later orders can magnify the errors of earlier ones, so solve again with errors put in."""
        self._disturbance = np.random.default_rng(0)
        runs = [self._observed(self._expand("measuring rounding errors")) for _ in range(_DISTURBED_RUNS)]
        self._disturbance = None
        return _SAFETY * np.abs(np.array(runs) - result).max(axis=0) / _DISTURBANCE

    def _observed(self, coefficients: np.ndarray) -> np.ndarray:
        result = np.full((self.order + 1, self._width), self.zero)
        for power, observable_map in self.observable_maps.items():
            for n in range(power, self.order + 1):
                result[n] = result[n] + observable_map(coefficients[n - power])
        return result

    @functools.cached_property
    def observable_maps(self) -> dict[int, SparseMap]:
        """By power of the small parameter, the map from states to the entries of the observables."""
        space, order = self.space, self.order
        stage = progress.stage("measuring", len(space.states))
        found: dict[int, tuple[list[int], list[int], list[Scalar]]] = {}
        for n, (state, depth) in enumerate(zip(space.states, space.depth.tolist(), strict=True)):
            stage.done = n
            for entry, power, value in self.dynamics.observe(state, order - depth) if depth <= order else ():
                rows, columns, values = found.get(power) or found.setdefault(power, ([], [], []))
                rows.append(n)
                columns.append(entry)
                values.append(value)
        progress.stage("summing")
        shape = len(space.states), self._width
        return {
            power: SparseMap(np.array(rows), np.array(columns), self._numbers(values), shape)
            for power, (rows, columns, values) in found.items()
        }
