"""The arithmetic of an elimination, in plain floats and in floats with a second exponent.

An *extended* number is `mantissa * 2 ** (512 * exponent)`, with the mantissa 0 or of a size between
2 ** -256 and 2 ** 256. It has a float's digits and no practical limit on its range.

A *front* is a dense matrix of rates between some states. Eliminating state k turns row k into the
probabilities of its next state, puts its total rate on the diagonal, and adds
`front[i, k] * front[k, j]` to each later entry (i, j). Later diagonal entries are never read.
"""

from typing import NamedTuple

import numpy as np
from numba import njit
from numpy.typing import NDArray

from markovseries._base.jit import kernel
from markovseries._base.types import Floats, Integers

STEP = 512
_UP, _DOWN = 2.0**STEP, 2.0**-STEP
_LARGEST, _SMALLEST = 2.0 ** (STEP // 2), 2.0 ** -(STEP // 2)
PLAIN_FLOOR = 1e-290  # Plain floats are used while no product falls below this.

_kernel = kernel(error_model="numpy", nogil=True)
_inline = njit(error_model="numpy", forceinline=True)


class Extended(NamedTuple):
    """An array of extended numbers."""

    mantissa: Floats
    exponent: NDArray[np.int32]


@_inline
def _normal(mantissa: float, exponent: int) -> tuple[float, int]:
    while 0 < abs(mantissa) < _SMALLEST:
        mantissa *= _UP
        exponent -= 1
    while _LARGEST <= abs(mantissa) < np.inf:
        mantissa *= _DOWN
        exponent += 1
    return mantissa, exponent


@_inline
def _sum(a: float, a_exponent: int, b: float, b_exponent: int) -> tuple[float, int]:
    """a + b, where b may be the product of two mantissas."""
    if a_exponent == b_exponent or b == 0:
        return _normal(a + b, a_exponent)
    if a == 0 or b_exponent > a_exponent + 1:
        return _normal(b, b_exponent)
    if b_exponent == a_exponent + 1:
        return _normal(a * _DOWN + b, b_exponent)
    return _normal(a + b * _DOWN if b_exponent == a_exponent - 1 else a, a_exponent)


@_kernel
def scatter_add(target: Extended, places: Integers, terms: Extended) -> None:
    """target[places] += terms, on flat arrays. The terms' mantissas may be of any size."""
    for n, place in enumerate(places):
        term, power = _normal(terms.mantissa[n], terms.exponent[n])
        total = _sum(target.mantissa[place], target.exponent[place], term, power)
        target.mantissa[place], target.exponent[place] = total


@_kernel
def add_block(front: Floats, places: Integers, block: Floats) -> None:
    """front[places, places] += block, in plain floats."""
    for i, row in enumerate(places):
        for j, column in enumerate(places):
            front[row, column] += block[i, j]


@_kernel
def eliminate_plain(front: Floats, start: int, stop: int) -> bool:
    """Eliminate states start..stop within their own rows and columns. False if a product may underflow."""
    size = len(front)
    least = np.ones(stop - start)
    for k in range(start, stop):
        row = front[k, k + 1 :]
        front[k, k] = total = row.sum()
        for j in range(len(row)):
            if row[j] > 0:
                row[j] /= total
                least[k - start] = min(least[k - start], row[j])
        if not (least[k - start] > PLAIN_FLOOR and 0 < total < np.inf):
            return False
        for i in range(k + 1, stop):
            rate, later = front[i, k], front[i, k + 1 :]
            if rate > 0:
                if rate * least[k - start] < PLAIN_FLOOR:
                    return False
                for j in range(len(row)):
                    later[j] += rate * row[j]
    for i in range(stop, size):
        for k in range(start, stop):
            rate, later, row = front[i, k], front[i, k + 1 : stop], front[k, k + 1 : stop]
            if rate > 0:
                if rate * least[k - start] < PLAIN_FLOOR:
                    return False
                for j in range(len(row)):
                    later[j] += rate * row[j]
    return True


@_kernel
def eliminate_extended(front: Extended, start: int, stop: int) -> None:
    """Eliminate states start..stop from the whole front."""
    mantissa, exponent = front
    size = len(mantissa)
    for k in range(start, stop):
        total, power = 0.0, 0
        for j in range(k + 1, size):
            total, power = _sum(total, power, mantissa[k, j], exponent[k, j])
        mantissa[k, k], exponent[k, k] = total, power
        for j in range(k + 1, size):
            mantissa[k, j], exponent[k, j] = _normal(mantissa[k, j] / total, exponent[k, j] - power)
        for i in range(k + 1, size):
            rate, scale = mantissa[i, k], exponent[i, k]
            for j in range(k + 1, size if rate else 0):
                detour = rate * mantissa[k, j]
                mantissa[i, j], exponent[i, j] = _sum(
                    mantissa[i, j], exponent[i, j], detour, scale + exponent[k, j]
                )


@_inline
def _entry(block: Extended, i: int, j: int) -> tuple[float, int]:
    """A block of plain floats has no exponents."""
    return _normal(block.mantissa[i, j], block.exponent[i, j] if block.exponent.size else 0)


@_kernel
def pass_forward(rows: Extended, states: Integers, x: Extended) -> None:
    """Hand the inflow of each eliminated state on to the later ones: x_j += x_k * rows[k, j]."""
    for k in range(len(rows.mantissa)):
        inflow, power = x.mantissa[states[k]], x.exponent[states[k]]
        for j in range(k + 1, len(states) if inflow else 0):
            share, scale = _entry(rows, k, j)
            to = states[j]
            x.mantissa[to], x.exponent[to] = _sum(
                x.mantissa[to], x.exponent[to], inflow * share, power + scale
            )


@_kernel
def substitute_back(rows: Extended, columns: Extended, states: Integers, x: Extended) -> None:
    """x_k = (x_k + sum(x_i * front[i, k] for later i)) / front[k, k], from the last k to the first."""
    count = len(rows.mantissa)
    for i in range(len(states) - 1, -1, -1):
        value, power = x.mantissa[states[i]], x.exponent[states[i]]
        if i < count:
            total, scale = _entry(rows, i, i)
            value, power = _normal(value / total, power - scale)
            x.mantissa[states[i]], x.exponent[states[i]] = value, power
        for k in range(min(i, count) if value else 0):
            rate, scale = _entry(rows, i, k) if i < count else _entry(columns, i - count, k)
            to = states[k]
            x.mantissa[to], x.exponent[to] = _sum(x.mantissa[to], x.exponent[to], value * rate, power + scale)


@_kernel
def imbalance(starts: Integers, targets: Integers, rates: Floats, x: Extended) -> float:
    """The sum over the states of |inflow / outflow - 1|, with the rates as compressed rows."""
    size = len(starts) - 1
    ratios, totals = np.zeros(size), np.zeros(size)
    for i in range(size):
        totals[i] = rates[starts[i] : starts[i + 1]].sum()
    for i in range(size):
        for entry in range(starts[i], starts[i + 1]):
            j = targets[entry]
            rate, rate_power = _normal(rates[entry], 0)
            total, total_power = _normal(totals[j], 0)
            share = x.mantissa[i] / x.mantissa[j] * (rate / total)
            power = x.exponent[i] - x.exponent[j] + rate_power - total_power
            ratios[j] += np.ldexp(share, np.int32(STEP * max(power, -8)))
    return np.abs(ratios - 1).sum()
