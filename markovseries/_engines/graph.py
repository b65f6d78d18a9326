"""The general engine: a state graph, sparse blocks, and one solve for each order."""

from __future__ import annotations

import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import flint
import numpy as np
from scipy import sparse

from .._compilation.dynamics import Dynamics, RuleDynamics
from .._compilation.exploration import StateSpace, cut
from .._compilation.limits import Limit
from . import linear
from .singular import class_weights

_SMALL_CYCLE = 64
_HUGE = 10**300


def _fast(value: Any) -> Any:
    return flint.fmpq(int(value.numerator), value.denominator) if isinstance(value, int | Fraction) else value


def _plain(value: Any) -> Any:
    return Fraction(int(value.p), int(value.q)) if isinstance(value, flint.fmpq) else value


class _Map:
    """A sparse linear map, `vector -> vector @ matrix`, in floats or exact numbers."""

    def __init__(self, rows: Any, columns: Any, values: np.ndarray, shape: tuple[int, int]) -> None:
        self.entries, self.width = (rows, columns, values), shape[1]
        self.matrix = None
        if values.dtype != object:
            self.matrix = sparse.csr_array((values, (columns, rows)), shape=shape[::-1])

    def __call__(self, vector: np.ndarray) -> np.ndarray:
        if self.matrix is not None:
            return self.matrix @ vector
        rows, columns, values = self.entries
        result, used = np.full(self.width, flint.fmpq(0), object), (vector != 0)[rows]
        np.add.at(result, columns[used], vector[rows[used]] * values[used])
        return result


class _Block:
    """States that are solved together, factored once."""

    def __init__(
        self, states: np.ndarray, source: Any, target: Any, inner: Any, value: Any, cyclic: bool
    ) -> None:
        """`source` and `inner` number states within the block; `inner` is -1 for an edge that leaves."""
        self.states, size, leaves = states, len(states), inner < 0
        self.receivers, columns = np.unique(target[leaves], return_inverse=True)
        self.outflow = _Map(source[leaves], columns, value[leaves], (size, len(self.receivers)))
        self.solve: Callable[[np.ndarray], np.ndarray]
        self.accuracy = 0.0
        if value.dtype == object:
            self.solve = linear.Elimination(size, zip(source.tolist(), inner.tolist(), value, strict=True))
            return
        rates = sparse.csr_array((value[~leaves], (source[~leaves], inner[~leaves])), shape=(size, size))
        leak = np.bincount(source[leaves], value[leaves], size).astype(float)
        if cyclic and linear.front(rates) > linear.WIDEST_FRONT:
            self.solve, self.accuracy = linear.iterate(rates, leak), 100 * linear.KRYLOV_TOLERANCE
        else:
            self.solve = linear.factor(rates, leak, ordered=not cyclic)


class Solution:
    """c_n(C) for every state C of the cut graph, from c_n Q0 = -sum(c_(n-k) Q_k)."""

    def __init__(self, dynamics: Dynamics, order: int, limit: Limit, prune: bool = True) -> None:
        self.dynamics, self.order = dynamics, order
        self.space, self.roots = cut(dynamics, order, limit, prune)
        space = self.space
        size = len(space.states)
        value = self._numbers(space.value)
        self.zero, self.one = self._numbers([0, 1])
        self.generator = {}
        for power in np.unique(space.power).tolist():
            inside = (space.power == power) & (space.target >= 0)
            # At power 0 the diagonal is left to the blocks.
            leaving = (space.power == power) & (power > 0)
            rows = np.concatenate([space.source[inside], space.source[leaving]])
            columns = np.concatenate([space.target[inside], space.source[leaving]])
            values = np.concatenate([value[inside], -value[leaving]])
            self.generator[power] = _Map(rows, columns, values, (size, size))
        self.blocks = _blocks(space, self.roots, value)
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            self.coefficients = self._expand()

    def _numbers(self, values: Any) -> np.ndarray:
        if not self.dynamics.exact:
            return np.asarray(values, dtype=float)
        return np.array([_fast(value) for value in values], dtype=object)

    def _step(self, earlier: list[np.ndarray], pinned: Any) -> tuple[np.ndarray, np.ndarray]:
        """The next order with its values at the roots given, and what flows into each root."""
        x = np.full(len(self.space.states), self.zero)
        x[self.roots] = pinned
        inflow = self.generator[0](x) if 0 in self.generator else np.full(len(x), self.zero)
        for power, matrix in self.generator.items():
            if 0 < power <= len(earlier):
                inflow = inflow + matrix(earlier[-power])
        for block in self.blocks:
            if ((part := inflow[block.states]) != 0).any():
                x[block.states] = solved = block.solve(part)
                inflow[block.receivers] += block.outflow(solved)
        return x, inflow[self.roots]

    def _exchange(self, root: int, orders: int) -> np.ndarray:
        """The series of the flow into each root, with weight 1 held at one root and 0 at the others."""
        response: list[np.ndarray] = []
        flows = []
        for n in range(orders):
            pinned = [self.one if n == 0 and k == root else self.zero for k in range(len(self.roots))]
            x, flow = self._step(response, pinned)
            response.append(x)
            flows.append(flow)
        return np.array(flows).T

    def _expand(self) -> np.ndarray:
        weights = np.full((self.order + 1, len(self.roots)), self.zero)
        weights[0] = self.one
        if len(self.roots) > 1:
            weights = class_weights(self.space, self.roots, self._exchange, self.order, self.zero)
        first, _ = self._step([], weights[0])
        for _ in range(50):
            if self.dynamics.exact or len(self.roots) > 1 or np.abs(first).max() < 1e3:
                break
            # Later orders would be small differences of large numbers unless the root is a likely state.
            self.roots = [int(np.argmax(np.nan_to_num(first)))]
            self.blocks = _blocks(self.space, self.roots, self.space.value)
            first, _ = self._step([], weights[0])
        scales = [self.one / first.sum()]
        coefficients = [first * scales[0]]
        for n in range(1, self.order + 1):
            x, _ = self._step(coefficients, sum(weights[k] * scales[n - k] for k in range(1, n + 1)))
            scales.append(-x.sum() * scales[0])
            coefficients.append(x + first * scales[n])
        return np.array(coefficients)

    def probabilities(self) -> np.ndarray:
        return np.vectorize(_plain, [object])(self.coefficients) if self.dynamics.exact else self.coefficients

    @np.errstate(invalid="ignore")
    def load(self) -> np.ndarray:
        """The series of each site's occupancy, or with no lattice of the mean depth."""
        space = self.space
        coefficients = self.coefficients
        if self.dynamics.exact:
            coefficients = np.vectorize(lambda c: float(c) if abs(c) < _HUGE else math.inf, [float])(
                coefficients
            )
        if not isinstance(self.dynamics, RuleDynamics) or not self.dynamics.has_lattice:
            return coefficients @ space.depth[:, None]
        cells = np.fromiter((cell for state in space.states for cell in state[0]), np.int64)
        owners = np.repeat(np.arange(len(space.states)), [len(state[0]) for state in space.states])
        layout = self.dynamics.space
        sites = (
            np.cumsum((np.diff(layout.site, prepend=0.5) != 0) | (np.diff(layout.lane, prepend=-1) != 0)) - 1
        )
        return np.array([np.bincount(sites[cells], row[owners], sites[-1]) for row in coefficients], float)

    def observables(self) -> tuple[np.ndarray, np.ndarray]:
        """Coefficients as one row for each order, and their rounding errors."""
        dynamics, order, size = self.dynamics, self.order, len(self.space.states)
        width = sum(math.prod(output.shape) for output in dynamics.outputs.values())
        found: dict[int, tuple[list[int], list[int], list[Any]]] = {}
        for n, (state, depth) in enumerate(zip(self.space.states, self.space.depth.tolist(), strict=True)):
            for entry, power, value in dynamics.observe(state, order - depth) if depth <= order else ():
                rows, columns, values = found.get(power) or found.setdefault(power, ([], [], []))
                rows.append(n)
                columns.append(entry)
                values.append(value)
        result, magnitude = np.full((order + 1, width), self.zero), np.zeros((order + 1, width))
        for power, (rows, columns, values) in found.items():
            reading = _Map(np.array(rows), np.array(columns), self._numbers(values), (size, width))
            for n in range(power, order + 1):
                result[n] = result[n] + reading(self.coefficients[n - power])
                if reading.matrix is not None:
                    magnitude[n] += abs(reading.matrix) @ np.abs(self.coefficients[n - power])
        if dynamics.exact:
            return np.vectorize(_plain, [object])(result), magnitude
        unit = max([4e-16 * (10 + size**0.25), *(block.accuracy for block in self.blocks)])
        return result, unit * magnitude * np.arange(1, order + 2)[:, None]


def _blocks(space: StateSpace, roots: list[int], value: np.ndarray) -> list[_Block]:
    """Deepest first, since rules without the small parameter never lead deeper.

    Within a depth, components follow the flow, and each large cycle is a block of its own.
    """
    is_root = np.isin(np.arange(len(space.states)), roots)
    edges = np.flatnonzero((space.power == 0) & ~is_root[space.source])
    source, target = space.source[edges], space.target[edges]
    labels = space.components(edges)[:-1]
    if (
        labels[source] < labels[target]
    ).any():  # SciPy numbers them against the flow, but does not promise to.
        labels = np.zeros_like(labels)
    cycle = np.where(np.bincount(labels)[labels] > _SMALL_CYCLE, labels, -1)
    ordered = np.lexsort((-labels, -space.depth))
    ordered = ordered[~is_root[ordered]]
    breaks = np.flatnonzero((np.diff(space.depth[ordered]) != 0) | (np.diff(cycle[ordered]) != 0)) + 1
    place = np.full(len(labels), -1)
    place[ordered] = np.arange(len(ordered))
    by_place = np.argsort(place[source], kind="stable")
    source, target, value = place[source[by_place]], target[by_place], value[edges[by_place]]
    blocks = []
    for start, stop in zip([0, *breaks], [*breaks, len(ordered)], strict=True) if len(ordered) else ():
        own = slice(*np.searchsorted(source, [start, stop]))
        inner = place[target[own]] - start
        inner[(inner < 0) | (inner >= stop - start)] = -1
        states = ordered[start:stop]
        blocks.append(
            _Block(states, source[own] - start, target[own], inner, value[own], cycle[states[0]] >= 0)
        )
    return blocks
