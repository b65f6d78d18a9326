"""Cumulants of a count per unit time, from a simulation.

Past the time for which firings are correlated, the kth cumulant of the count in a window of length t is
C(t) = a + b t. So the cumulant per unit time is

    b = (C(2 t) - C(t)) / t,

and t is doubled until that levels off. Its error is the jackknife's, with one batch left out at a time.
"""

import math
from typing import NamedTuple

import numpy as np

from markovseries._base.types import Floats, Indices, Mask

_MOST_BINS = 2**20
_EVENTS_PER_BIN = 2  # at first
_AGREEMENT = 2.5  # standard errors, within which longer windows must give the same
_FEWEST_WINDOWS = 4  # in a batch


class Cumulant(NamedTuple):
    value: float
    error: float
    deviations: Floats  # by batch, as for a mean
    has_levelled: bool


class Tally:
    """How often some rule instances have fired, in bins of time that widen as the run goes on."""

    def __init__(self, is_counted: Mask) -> None:
        self._is_counted = is_counted
        self._bins, self._width, self._time = np.zeros(_MOST_BINS), 0.0, 0.0

    def add(self, fired: Indices, waits: Floats) -> None:
        if not len(waits):
            return
        times = self._time + np.cumsum(waits)
        self._time, self._width = times[-1], self._width or _EVENTS_PER_BIN * float(np.median(waits))
        while self._time >= _MOST_BINS * self._width:
            self._bins = np.append(_paired(self._bins), np.zeros(_MOST_BINS // 2))
            self._width *= 2
        np.add.at(self._bins, (times[self._is_counted[fired]] / self._width).astype(np.int64), 1.0)

    def cumulant(self, k: int, duration: float, batches: int) -> Cumulant:
        """The kth cumulant per unit time, over the last `duration` of the run."""
        stop = int(self._time / self._width)
        counts, width = self._bins[max(stop - int(duration / self._width), 0) : stop], self._width
        growth_rates = []  # [length, batch left out or none, cumulant]
        # Windows grow with the run, so that no correlation stays hidden for ever.
        shortest = counts.sum() ** (1 / 3) / 16
        while len(counts) >= 2 * _FEWEST_WINDOWS * batches:
            if counts.mean() >= shortest or len(counts) < 64 * _FEWEST_WINDOWS * batches:
                growth_rates.append(_increments(counts, k, batches) / width)
            counts, width = _paired(counts), 2 * width
        if len(growth_rates) < 3:
            return Cumulant(counts.sum() / duration, math.inf, np.zeros(batches), False)
        values, without_one = np.array(growth_rates)[:, -1], np.array(growth_rates)[:, :-1]
        errors = without_one.std(axis=1) * math.sqrt(batches - 1)
        agrees = [
            (np.abs(values[n + 1 :] - values[n]) <= _AGREEMENT * errors[n + 1 :])[:, 1:].all()
            for n in range(len(values) - 2)
        ]
        chosen = agrees.index(True) + 1 if any(agrees) else len(values) - 1
        value, step = values[chosen, -1], values[chosen, -1] - values[chosen - 1, -1]
        deviations = (batches - 1) * (value - without_one[chosen, :, -1])
        return Cumulant(value, math.hypot(errors[chosen, -1], step), deviations, any(agrees))


def _paired(counts: Floats) -> Floats:
    return counts[: len(counts) // 2 * 2].reshape(-1, 2).sum(axis=1)


def _increments(counts: Floats, k: int, batches: int) -> Floats:
    """What a second window adds to cumulants 1..k: with each batch left out in turn, and then with none."""
    counts = counts - counts.mean()
    return _cumulants(counts[:-1] + counts[1:], k, batches) - _cumulants(counts[:-1], k, batches)


def _cumulants(counts: Floats, k: int, batches: int) -> Floats:
    """Cumulants 1..k from the moments m, by c_n = m_n - sum_(0 < j < n) binom(n - 1, j - 1) c_j m_(n-j)."""
    starts = np.linspace(0, len(counts), batches, endpoint=False).astype(np.int64)
    sums = np.array([np.add.reduceat(counts**n, starts) for n in range(k + 1)])
    sums = sums.sum(axis=1, keepdims=True) - np.column_stack([sums, np.zeros(k + 1)])
    moments, found = sums / sums[0], np.zeros(sums.shape)
    for n in range(1, k + 1):
        found[n] = moments[n] - sum(math.comb(n - 1, j - 1) * found[j] * moments[n - j] for j in range(1, n))
    return found[1:].T
