"""Subtraction-free kernels for `linear`. They are apart so that most solves need not load Numba."""

import heapq
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit

_ROWS_PER_CALL = 64  # Python sees Ctrl-C between calls.


@njit(cache=True, error_model="numpy")
def _eliminate(rates: Any, leak: Any, pivots: Any, factors: Any, row: int, stop: int) -> int:
    """Factor rows up to `stop`, or until the storage runs out. Returns the next row."""
    indptr, indices, data = rates
    starts, middles, columns, values = factors
    work, marked = np.zeros(len(leak)), np.full(len(leak), -1)
    for i in range(row, stop):
        end = starts[i]
        if end + len(leak) > len(values):
            return i
        pending = [np.int64(j) for j in indices[indptr[i] : indptr[i + 1]]]
        heapq.heapify(pending)
        for entry in range(indptr[i], indptr[i + 1]):
            work[indices[entry]], marked[indices[entry]] = data[entry], i
        middles[i], onward = end, 0.0
        while pending:
            k = heapq.heappop(pending)
            columns[end], values[end] = k, work[k]
            if k > i:
                onward += work[k]
            else:
                values[end] = share = work[k] / pivots[k]
                middles[i] = end + 1
                leak[i] += share * leak[k]
                for entry in range(middles[k], starts[k + 1]):
                    j = columns[entry]
                    if marked[j] != i and j != i:
                        work[j], marked[j] = 0.0, i
                        heapq.heappush(pending, np.int64(j))
                    work[j] += share * values[entry]
            end += 1
        starts[i + 1], pivots[i] = end, leak[i] + onward
    return stop


@njit(cache=True, error_model="numpy")
def _substitute(pivots: Any, factors: Any, x: Any) -> Any:
    starts, middles, columns, values = factors
    for k in range(len(x)):
        x[k] /= pivots[k]
        for entry in range(middles[k], starts[k + 1]):
            x[columns[entry]] += x[k] * values[entry]
    for i in range(len(x) - 1, -1, -1):
        for entry in range(starts[i], middles[i]):
            x[columns[entry]] += x[i] * values[entry]
    return x


def factor_without_subtraction(rates: Any, leak: np.ndarray, order: np.ndarray) -> Callable[[Any], Any]:
    size, sorted_rates, leak = len(leak), rates[order][:, order].tocsr(), leak[order]
    arrays = sorted_rates.indptr.astype(np.int64), sorted_rates.indices.astype(np.int64), sorted_rates.data
    factors = np.zeros(size + 1, np.int64), np.zeros(size, np.int64), np.zeros(size, np.int32), np.zeros(size)
    pivots, row = np.zeros(size), 0
    while row < size:
        stop = min(size, row + max(_ROWS_PER_CALL, size // 1000))
        row = _eliminate(arrays, leak, pivots, factors, row, stop)
        if row < stop:
            grown = 2 * len(factors[2])
            factors = factors[0], factors[1], np.resize(factors[2], grown), np.resize(factors[3], grown)
    return lambda inflow: _substitute(pivots, factors, inflow[order])[np.argsort(order)]


@njit(cache=True, error_model="numpy")
def relax(indptr: Any, indices: Any, data: Any, diagonal: Any, inflow: Any, x: Any, step: float) -> Any:
    """A Gauss-Seidel sweep forwards and one backwards, in place. Row k lists the rates into state k."""
    size = len(x)
    for visit in range(2 * size):
        k = visit if visit < size else 2 * size - 1 - visit
        total = inflow[k]
        for entry in range(indptr[k], indptr[k + 1]):
            total += data[entry] * x[indices[entry]]
        x[k] = (1 - step) * x[k] + step * total / diagonal[k]
    return x
