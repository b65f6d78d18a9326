"""A multifrontal elimination: dense fronts in BLAS, and in extended numbers where floats would underflow."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy import sparse

from markovseries._base import progress
from markovseries._base.limits import Limit
from markovseries._base.types import ROUNDING, Floats, Integers
from . import gth_kernels
from .distribution import Distribution, scaled
from .fronts import Fronts
from .gth_kernels import STEP, Extended

_PANEL = 48  # states eliminated between two matrix products
_ROWS_PER_PRODUCT = 512  # keeps temporary arrays small
_OPERATIONS_PER_CALL = 50_000_000  # Python sees Ctrl-C between calls.
_PLAIN = np.zeros((0, 0), np.int32)  # the exponents of a block of plain floats


class _Remainder(NamedTuple):
    """The rates that a front leaves between the states that it does not eliminate."""

    states: Integers
    rates: Extended


class _Factor(NamedTuple):
    """A front's eliminated rows, and its eliminated columns below them."""

    states: Integers
    rows: Extended
    columns: Extended


class Factors:
    """A chain with every state but the last eliminated. Each state must have a path to the last."""

    def __init__(self, rates: sparse.csr_array, fronts: Fronts, limit: Limit) -> None:
        self._rates, self._order, self._limit = rates, fronts.order, limit
        self._factors: list[_Factor] = []
        self._bytes = bytes_needed(rates, fronts)
        self._check_memory()
        self._stage = progress.stage("eliminating states", fronts.operations)
        size = len(fronts.order)
        if len(fronts.widths) == 1 and (fronts.order == np.arange(size)).all():
            self._eliminate(np.arange(size), size - 1, rates, [])
            return
        entries = sparse.coo_array(rates[fronts.order][:, fronts.order])
        first = np.minimum(entries.row, entries.col)
        by_first = np.argsort(first)
        bounds = np.searchsorted(first[by_first], fronts.starts)
        waiting: dict[int, list[_Remainder]] = defaultdict(list)
        for f, (start, stop) in enumerate(zip(fronts.starts[:-1], fronts.starts[1:], strict=True)):
            own = by_first[bounds[f] : bounds[f + 1]]
            sources, targets, children = entries.row[own], entries.col[own], waiting.pop(f, [])
            touched = [np.arange(start, stop), sources, targets, *(child.states for child in children)]
            states = np.unique(np.concatenate(touched))
            block = np.zeros((len(states),) * 2)
            block[np.searchsorted(states, sources), np.searchsorted(states, targets)] = entries.data[own]
            left = self._eliminate(states, stop - start, block, children)
            waiting[int(np.searchsorted(fronts.starts, left.states[0], "right")) - 1].append(left)

    def stationary(self) -> Distribution:
        """The solution of P Q = 0.

        By the Markov chain tree theorem, relative errors in the rates of different states add up in P,
        and no more. So the error is the sum over the states of their measured imbalance, plus the
        rounding of the rates themselves.
        """
        x = _extended(np.zeros(len(self._order)))
        x.mantissa[-1] = 1
        weights = self._substituted(x)
        mantissa, exponent = np.frexp(weights.mantissa)
        exponent = exponent + STEP * weights.exponent.astype(np.int64)
        exponent -= exponent.max()
        mantissa /= scaled(mantissa, exponent).sum()
        rates = self._rates
        misses = gth_kernels.imbalance(rates.indptr, rates.indices, rates.data, weights) if rates.nnz else 0.0
        return Distribution(mantissa, exponent, 2 * (misses + len(mantissa) * ROUNDING))

    def solve(self, inflow: Floats) -> Floats:
        """The time spent in each other state before the last is reached, given the flow into each."""
        x = _extended(np.append(inflow, 0.0)[self._order])
        for factor in self._factors:
            gth_kernels.pass_forward(factor.rows, factor.states, x)
        x.mantissa[-1] = 0
        times = self._substituted(x)
        return scaled(times.mantissa, STEP * times.exponent.astype(np.int64))[:-1]

    def _substituted(self, x: Extended) -> Extended:
        for factor in reversed(self._factors):
            gth_kernels.substitute_back(factor.rows, factor.columns, factor.states, x)
        place = np.argsort(self._order)
        return Extended(x.mantissa[place], x.exponent[place])

    def _eliminate(
        self, states: Integers, count: int, block: Floats | sparse.csr_array, children: list[_Remainder]
    ) -> _Remainder:
        """Eliminate the first `count` states of a front, which starts as `block` plus the remainders."""
        done = self._stage.done
        front = self._in_floats(states, count, _dense(block), children)
        if front is None:
            self._stage.done = done
            self._bytes += 4 * count * (2 * len(states) - count)
            self._check_memory()
            front = self._in_extended(states, count, _dense(block), children)
        rows, columns = _part(front, np.s_[:count]), _part(front, np.s_[count:, :count])
        left = _part(front, np.s_[count:, count:])
        if len(states) > count + 1:  # A view would keep the whole front alive.
            rows = Extended(rows.mantissa.copy(), rows.exponent.copy())
        self._factors.append(_Factor(states, rows, columns))
        return _Remainder(states[count:], _plain_if_possible(left))

    def _in_floats(
        self, states: Integers, count: int, front: Floats, children: list[_Remainder]
    ) -> Extended | None:
        if any(child.rates.exponent.size for child in children):
            return None
        for child in children:
            gth_kernels.add_block(front, np.searchsorted(states, child.states), child.rates.mantissa)
        for start in range(0, count, _PANEL):
            stop = min(start + _PANEL, count)
            if start:
                front[start:stop, start:] += front[start:stop, :start] @ front[:start, start:]
                front[stop:, start:stop] += front[stop:, :start] @ front[:start, start:stop]
            if not gth_kernels.eliminate_plain(front, start, stop):
                return None
            self._stage.done += (stop - start) * (len(states) - stop) ** 2
        for start in range(count, len(states), _ROWS_PER_PRODUCT):
            rows = front[start : start + _ROWS_PER_PRODUCT]
            rows[:, count:] += rows[:, :count] @ front[:count, count:]
        return Extended(front, _PLAIN)

    def _in_extended(
        self, states: Integers, count: int, block: Floats, children: list[_Remainder]
    ) -> Extended:
        size, front = len(states), _extended(block)
        for child in children:
            places = np.searchsorted(states, child.states)
            rates = child.rates if child.rates.exponent.size else _extended(child.rates.mantissa)
            gth_kernels.scatter_add(_flat(front), (places[:, None] * size + places).ravel(), _flat(rates))
        step = max(1, _OPERATIONS_PER_CALL // size**2)
        for start in range(0, count, step):
            stop = min(start + step, count)
            gth_kernels.eliminate_extended(front, start, stop)
            self._stage.done += (stop - start) * (size - stop) ** 2
        return front

    def _check_memory(self) -> None:
        job = f"The elimination has {len(self._order):,} states"
        self._limit.reserve(self._bytes, job, "Use a smaller model, or simulate.")


def bytes_needed(rates: sparse.csr_array, fronts: Fronts) -> float:
    """The memory of the matrix and its factors in plain floats."""
    return 12 * rates.nnz + 8 * fronts.entries


def _dense(block: Floats | sparse.csr_array) -> Floats:
    return block.copy() if isinstance(block, np.ndarray) else block.toarray()


def _extended(values: Floats) -> Extended:
    """The same numbers, in the memory of `values`."""
    exponent = (np.frexp(values)[1] + (STEP // 2 - 1)) // STEP
    return Extended(np.ldexp(values, -STEP * exponent, out=values), exponent)


def _flat(block: Extended) -> Extended:
    return Extended(block.mantissa.ravel(), block.exponent.ravel())


def _part(front: Extended, where: slice | tuple[slice, slice]) -> Extended:
    exponent = np.ascontiguousarray(front.exponent[where]) if front.exponent.size else _PLAIN
    return Extended(np.ascontiguousarray(front.mantissa[where]), exponent)


def _plain_if_possible(block: Extended) -> Extended:
    if not block.exponent.size:
        return block
    np.fill_diagonal(block.mantissa, 0)
    plain = scaled(block.mantissa, STEP * block.exponent.astype(np.int64))
    fits = (block.mantissa == 0) | (plain > gth_kernels.PLAIN_FLOOR)
    return Extended(plain, _PLAIN) if fits.all() else block
