"""From the terms c_n * small ** n of a series to a value and its error. docs/accuracy.md has the method.

`terms` has a row for each order and a column for each entry of the observable. Denominators and the
mapped variable are shared by all entries: taken entry by entry they have spurious poles.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from markovseries._base.types import Floats

_MOST_TERMS = 60  # beyond this floats have no digits left to resum
_BINOMIALS = np.array([[math.comb(n, k) for k in range(_MOST_TERMS)] for n in range(_MOST_TERMS)], float)
# Calibrated on the genes and models that benchmarks/accuracy.py does not report.
_NEXT_TERM, _MEMORY, _FLOOR = 0.7, 0.36, 0.3
_MARGIN = (
    10  # The next step is at most the last one, and at most this times what the ratio of terms predicts.
)


class TermRatios(NamedTuple):
    """What the model as a whole says about the terms that are still to come."""

    growth: float  # the ratio of one term to the one before, so far
    ratio: float  # what that may be for the next term; no less than `growth`
    magnification: float  # of a part of the last term that no approximant explains

    def over(self, orders: int) -> float:
        """The ratio of the next term to the one so many orders before it, and at most 1."""
        return min(min(self.growth, 1.0) ** (orders - 1) * self.ratio, 1.0)

    def strided(self, stride: int) -> "TermRatios":
        growth, ratio = (float(min(np.float64(each) ** stride, 1e100)) for each in self[:2])
        return TermRatios(growth, ratio, self.magnification)


def _size(row: np.ndarray) -> float:
    return float(np.abs(row).sum())


def growth(terms: np.ndarray) -> float:
    """The ratio of successive terms, fitted to the later half. 0 for a series that has ended."""
    sizes = np.abs(terms).sum(axis=1)
    orders = np.flatnonzero(sizes)
    if len(orders) < 2 or len(sizes) - 1 - orders[-1] >= 2 * np.diff(orders).max():
        return 0.0
    orders = orders[-max(3, len(orders) // 2) :]
    centred = orders - orders.mean()
    return math.exp(centred @ np.log(sizes[orders]) / (centred @ centred))


def _evened(terms: np.ndarray) -> np.ndarray:
    """Weighted for a fit, so that the few highest peaks of a profile do not decide it."""
    first = np.abs(terms[0])
    return terms / np.sqrt(first + 0.1 * first.mean())


def _rational(terms: np.ndarray, degree: int) -> np.ndarray | None:
    """The approximant whose denominator best cancels the last terms, or None if it has a pole on the way."""
    count, scale = len(terms), growth(terms) or 1.0
    level = _evened(terms) / scale ** np.arange(count)[:, None]
    rows = range(count - min(degree, count - degree), count)
    system = np.concatenate([level[n - degree : n][::-1].T for n in rows])
    goal = -level[rows[0] :].ravel()
    fitted = np.linalg.lstsq(system, goal, rcond=1e-13)[0]
    denominator = np.append(1.0, fitted * scale ** np.arange(1, degree + 1))
    if not np.isfinite(denominator).all():
        return None
    poles = np.roots(denominator[::-1])
    if ((poles.real > 0) & (poles.real < 1.02) & (np.abs(poles.imag) < 0.05 * poles.real)).any():
        return None
    # If the last terms do cancel, leaving them out of the numerator saves their rounding errors.
    top = rows[0] if count > 4 and _size(system @ fitted - goal) <= 1e-6 * _size(goal) else count
    sums = np.cumsum(terms[:top], axis=0)[::-1][: degree + 1]
    return denominator[: len(sums)] @ sums / denominator.sum()


def _pade(terms: np.ndarray, lower_by: int = 0) -> np.ndarray | None:
    highest = min(len(terms) - 1, (len(terms) + (terms.shape[1] > 2)) // 2) - lower_by
    for degree in range(highest, max(highest - 6, 0), -1):
        if (value := _rational(terms, degree)) is not None:
            return value
    return None


def _euler(terms: np.ndarray) -> np.ndarray | None:
    """The partial sum in small / (1 + b * small), with b chosen to cancel the second term."""
    count, even = len(terms), _evened(terms)
    b = -(even[1] @ even[0]) / (even[0] @ even[0]) if count > 1 else 0.0
    if b <= -0.5:
        return None
    n, k = np.ogrid[:count, :count]
    return (_BINOMIALS[:count, :count] * b ** np.maximum(n - k, 0) / (1 + b) ** (n + 1)).sum(axis=0) @ terms


_METHODS: tuple[Callable[[np.ndarray], np.ndarray | None], ...] = (_pade, lambda t: _pade(t, 1), _euler)


def _candidates(terms: np.ndarray) -> list[np.ndarray]:
    found = [method(terms) for method in _METHODS]
    return [value for value in found if value is not None and np.isfinite(value).all()] or [terms.sum(axis=0)]


def _best(terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The value, and how far the nearest rival method is from it."""
    found = _candidates(terms)
    if len(found) < 3:
        return np.mean(found, axis=0) if len(terms) <= 4 else found[0], np.ptp(found, axis=0)
    if len(terms) <= 4:
        low, value, high = np.sort(found, axis=0)
        return value, np.minimum(value - low, high - value)
    return found[0], min((np.abs(other - found[0]) for other in found[1:]), key=_size)


class Resummation:
    """One series at one value of the small parameter. Its approximants serve every order."""

    def __init__(self, terms: Floats, rounding: Floats) -> None:
        self.terms, self.rounding = np.where(np.abs(terms) > rounding, terms, 0.0), rounding
        self._orders = np.flatnonzero(self.terms.any(axis=1))
        self._approximants: dict[tuple[int, int], tuple[Floats, Floats]] = {}
        self._responses: dict[tuple[int, int], Floats] = {}

    def up_to(self, order: int, term_ratios: TermRatios) -> tuple[Floats, Floats]:
        """The value and its absolute error. Last terms that bring more rounding than news are left out."""
        found: list[tuple[Floats, Floats]] = []
        is_noisy = True
        while is_noisy:
            value, error, is_noisy = self._from_terms(order - len(found), term_ratios)
            found.append((value, error))
        value, error = min(found, key=lambda estimate: np.nan_to_num(_size(estimate[1]), nan=math.inf))
        return value, error

    def _from_terms(self, order: int, term_ratios: TermRatios) -> tuple[Floats, Floats, bool]:
        """With whether rounding makes up much of the error."""
        terms, rounding = self.terms[: order + 1], self.rounding[: order + 1]
        orders = self._orders[self._orders <= order]
        if not len(orders):
            return terms.sum(axis=0), np.full(terms.shape[1], math.inf), False
        if order - orders[-1] >= (2 * np.diff(orders).max() if len(orders) > 1 else 1):
            # It seems to have ended, which is believed as far as the model as a whole converges.
            unseen = np.abs(terms[orders[-1]]) * term_ratios.over(order + 1 - orders[-1])
            is_drowned = len(orders) > 4 and _size(rounding[-1]) > _size(unseen)
            return terms.sum(axis=0), rounding.sum(axis=0) + unseen, is_drowned
        # A series in a power of the small parameter is resummed in that power.
        stride = math.gcd(*np.diff(orders)) if len(orders) > 2 else 1
        scale = np.abs(terms[orders[0]]).max()
        terms, rounding = (each[orders[0] :: stride][:_MOST_TERMS] / scale for each in (terms, rounding))
        if len(terms) == 1:
            return terms[0] * scale, np.abs(terms[0]) * scale * max(1.0, term_ratios.ratio), False
        value, spread = self._best(terms, stride)
        earlier = [
            self._best(terms[:n], stride)[0] for n in range(len(terms) - 1, max(len(terms) - 4, 0), -1)
        ]
        error = np.maximum(spread, _truncation(terms, [value, *earlier], term_ratios.strided(stride)))
        noise = 0 * error
        if (rounding > 1e-4 * _size(error) / len(error)).any():
            if (key := (stride, len(terms))) not in self._responses:
                self._responses[key] = _response_to_rounding(terms, rounding, value)
            noise = self._responses[key]
        is_noisy, error = _size(noise) > _size(error) / 10, error + noise
        # An entry's own error can vanish by chance; that of the whole profile cannot.
        error = np.maximum(error + rounding[0], 0.5 * np.abs(value) * _size(error) / (_size(value) or 1.0))
        return value * scale, error * scale, is_noisy and len(terms) > 4

    def _best(self, terms: Floats, stride: int) -> tuple[Floats, Floats]:
        if (key := (stride, len(terms))) not in self._approximants:
            self._approximants[key] = _best(terms)
        return self._approximants[key]


def _response_to_rounding(terms: Floats, rounding: Floats, value: Floats) -> Floats:
    # The fit itself keeps only about 13 digits of each term.
    noise = (rounding + 1e-13 * np.abs(terms)) * (terms != 0)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (3, *terms.shape))
    return 3 * np.max([np.abs(_best(terms + each * noise)[0] - value) for each in signs], axis=0)


def _truncation(terms: Floats, values: list[Floats], term_ratios: TermRatios) -> Floats:
    """From how the value moved with the last few orders. `values` begins with the latest."""
    count, rate, value = len(terms), growth(terms), values[0]
    if count == 2 or terms.shape[1] == 1:  # So few terms can be small by chance.
        rate = max(rate, term_ratios.growth)
    ratio = max(rate, term_ratios.ratio)
    steps = np.abs(np.diff(values, axis=0))
    if count == 2:
        return np.maximum(steps[0], _NEXT_TERM * np.abs(value) * rate) * ratio
    carried = (_MEMORY * min(rate, 1.0)) ** np.arange(len(steps))[:, None] * steps
    floor = _FLOOR * np.abs(value) * term_ratios.over(count) if count <= 4 else 0.0
    # High approximants can stall for several orders before they improve again.
    caution = np.clip(rate, 1, 2) * np.clip(count / 6, 1, 4)
    next_step = min(_MARGIN * ratio, 1.0) * term_ratios.magnification
    return np.maximum(carried.max(axis=0) * caution * next_step, floor)


def radius(coefficients: np.ndarray) -> float | None:
    """From the growth of the later coefficients: infinite if they have ended, None if too few."""
    orders = np.flatnonzero(coefficients.any(axis=1))
    if not len(orders) or len(coefficients) - orders[0] < 4:
        return None
    return 1 / rate if (rate := growth(coefficients)) else math.inf
