"""From the terms t_n = c_n * small ** n of a series to a value and its error, by three approximants.

With N terms from the first that is not 0, and their partial sums S_n:

    Pade, of two degrees m:  sum(q_j S_(N-1-j)) / sum(q_j) over j <= m, where q_0 = 1, and the other q_j bring
                             sum(q_j t_(n-j)) nearest to 0 at the last min(m, N - m) orders n.
    Euler:                   sum(C(n, k) b ** (n - k) t_k / (1 + b) ** (n + 1)) over k <= n < N, where b
                             brings t_1 + b t_0 nearest to 0.

`terms` has a row for each order and a column for each entry of the observable. All entries share q and b,
by least squares: taken entry by entry they have spurious poles. docs/accuracy.md has the method.
"""

import math
from typing import NamedTuple

import numpy as np

from markovseries._base.types import Floats

_MOST_TERMS = 60  # beyond this floats have no digits left to resum
_BINOMIALS = np.array([[math.comb(n, k) for k in range(_MOST_TERMS)] for n in range(_MOST_TERMS)], float)
# Calibrated on the genes and models that benchmarks/accuracy.py does not report.
_NEXT_TERM, _MEMORY, _FLOOR = 0.7, 0.36, 0.3
_MARGIN = 10  # The next step is at most the last one, and at most this times the predicted one.


class Summed(NamedTuple):
    value: Floats
    error: Floats

    def covers(self, other: Floats) -> bool:
        return np.abs(other - self.value).sum() <= self.error.sum()


class TermRatios(NamedTuple):
    """What the model as a whole says about the terms that are still to come."""

    growth: float  # the ratio of one term to the one before, so far
    predicted: float  # what that may be for the next term; no less than `growth`
    magnification: float  # of a part of the last term that no approximant explains

    def over(self, orders: int) -> float:
        """The ratio of the next term to the one so many orders before it, and at most 1."""
        return min(min(self.growth, 1.0) ** (orders - 1) * self.predicted, 1.0)

    def strided(self, stride: int) -> "TermRatios":
        growth, predicted = (float(min(np.float64(each) ** stride, 1e100)) for each in self[:2])
        return TermRatios(growth, predicted, self.magnification)


def _size(row: Floats) -> float:
    return float(np.abs(row).sum())


def growth(terms: Floats) -> float:
    """The ratio of successive terms, fitted to the later half. 0 for a series that has ended."""
    sizes = np.abs(terms).sum(axis=1)
    orders = np.flatnonzero(sizes)
    if len(orders) < 2 or len(sizes) - 1 - orders[-1] >= 2 * np.diff(orders).max():
        return 0.0
    orders = orders[-max(3, len(orders) // 2) :]
    centred = orders - orders.mean()
    return math.exp(centred @ np.log(sizes[orders]) / (centred @ centred))


def _evened(terms: Floats) -> Floats:
    """The terms weighted for a fit, so that the few highest peaks of a profile do not decide it."""
    first = np.abs(terms[0])
    return terms / np.sqrt(first + 0.1 * first.mean())


def _rational(terms: Floats, degree: int) -> Floats | None:
    """The Pade approximant of this degree, or None if it has a pole on the way from 0."""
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


def _pade(terms: Floats, lower_by: int = 0) -> Floats | None:
    highest = min(len(terms) - 1, (len(terms) + (terms.shape[1] > 2)) // 2) - lower_by
    for degree in range(highest, max(highest - 6, 0), -1):
        if (value := _rational(terms, degree)) is not None:
            return value
    return None


def _euler(terms: Floats) -> Floats | None:
    """The partial sum in small / (1 + b * small), with b chosen to cancel the second term."""
    count, even = len(terms), _evened(terms)
    b = -(even[1] @ even[0]) / (even[0] @ even[0]) if count > 1 else 0.0
    if b <= -0.5:
        return None
    n, k = np.ogrid[:count, :count]
    return (_BINOMIALS[:count, :count] * b ** np.maximum(n - k, 0) / (1 + b) ** (n + 1)).sum(axis=0) @ terms


def _best(terms: Floats) -> Summed:
    """The value, and how far the nearest rival approximant is from it."""
    tried = _pade(terms), _pade(terms, lower_by=1), _euler(terms)
    found = [each for each in tried if each is not None and np.isfinite(each).all()] or [terms.sum(axis=0)]
    if len(found) < 3:
        return Summed(np.mean(found, axis=0) if len(terms) <= 4 else found[0], np.ptp(found, axis=0))
    if len(terms) <= 4:
        low, value, high = np.sort(found, axis=0)
        return Summed(value, np.minimum(value - low, high - value))
    return Summed(found[0], min((np.abs(other - found[0]) for other in found[1:]), key=_size))


class Resummation:
    """One series at one value of the small parameter. Its approximants serve every order."""

    def __init__(self, terms: Floats, rounding: Floats) -> None:
        self.terms, self.rounding = np.where(np.abs(terms) > rounding, terms, 0.0), rounding
        self._orders = np.flatnonzero(self.terms.any(axis=1))
        self._approximants: dict[tuple[int, int], Summed] = {}  # by stride and number of terms
        self._responses: dict[tuple[int, int], Floats] = {}

    def up_to(self, order: int, term_ratios: TermRatios) -> Summed:
        """The value and its absolute error. Last terms that bring more rounding than news are left out."""
        found: list[Summed] = []
        is_noisy = True
        while is_noisy:
            value, error, is_noisy = self._from_terms(order - len(found), term_ratios)
            found.append(Summed(value, error))
        return min(found, key=lambda each: np.nan_to_num(_size(each.error), nan=math.inf))

    def _from_terms(self, order: int, term_ratios: TermRatios) -> tuple[Floats, Floats, bool]:
        """The value and error from all terms up to this order, and whether much of the error is rounding."""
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
            return terms[0] * scale, np.abs(terms[0]) * scale * max(1.0, term_ratios.predicted), False
        value, spread = self._best(terms, stride)
        earlier = [self._best(terms[:-fewer], stride).value for fewer in range(1, min(len(terms), 4))]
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

    def _best(self, terms: Floats, stride: int) -> Summed:
        if (key := (stride, len(terms))) not in self._approximants:
            self._approximants[key] = _best(terms)
        return self._approximants[key]


def _response_to_rounding(terms: Floats, rounding: Floats, value: Floats) -> Floats:
    # The fit itself keeps only about 13 digits of each term.
    noise = (rounding + 1e-13 * np.abs(terms)) * (terms != 0)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (3, *terms.shape))
    return 3 * np.max([np.abs(_best(terms + each * noise).value - value) for each in signs], axis=0)


def _truncation(terms: Floats, values: list[Floats], term_ratios: TermRatios) -> Floats:
    """The error of truncation, from the value's steps over the last orders. The latest value comes first."""
    count, rate, value = len(terms), growth(terms), values[0]
    if count == 2 or terms.shape[1] == 1:  # So few terms can be small by chance.
        rate = max(rate, term_ratios.growth)
    ratio = max(rate, term_ratios.predicted)
    steps = np.abs(np.diff(values, axis=0))
    if count == 2:
        return np.maximum(steps[0], _NEXT_TERM * np.abs(value) * rate) * ratio
    carried = (_MEMORY * min(rate, 1.0)) ** np.arange(len(steps))[:, None] * steps
    floor = _FLOOR * np.abs(value) * term_ratios.over(count) if count <= 4 else 0.0
    # High approximants can stall for several orders before they improve again.
    caution = np.clip(rate, 1, 2) * np.clip(count / 6, 1, 4)
    next_step = min(_MARGIN * ratio, 1.0) * term_ratios.magnification
    return np.maximum(carried.max(axis=0) * caution * next_step, floor)


def radius(coefficients: Floats) -> float | None:
    """The radius of convergence, 1 / growth: infinite if the coefficients have ended, None if too few."""
    orders = np.flatnonzero(coefficients.any(axis=1))
    if not len(orders) or len(coefficients) - orders[0] < 4:
        return None
    return 1 / rate if (rate := growth(coefficients)) else math.inf
