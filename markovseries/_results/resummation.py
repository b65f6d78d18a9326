"""From the terms c_n * small ** n of a series to a value and its error. docs/accuracy.md has the method.

`terms` has a row for each order and a column for each entry of the observable. Denominators and the
mapped variable are shared by all entries: taken entry by entry they have spurious poles.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import comb

_MOST_TERMS = 60  # beyond this floats have no digits left to resum


def _size(row: np.ndarray) -> float:
    return float(np.abs(row).sum())


def growth(terms: np.ndarray) -> float:
    """The ratio of successive terms, fitted to the later half. 0 for a series that has ended."""
    sizes = np.abs(terms).sum(axis=1)
    orders = np.flatnonzero(sizes)
    if len(orders) < 2 or not sizes[-2:].any():
        return 0.0
    orders = orders[-max(3, len(orders) // 2) :]
    centred = orders - orders.mean()
    return math.exp(centred @ np.log(sizes[orders]) / (centred @ centred))


def _rational(terms: np.ndarray, degree: int) -> np.ndarray | None:
    """The approximant whose denominator best cancels the last terms, or None if it has a pole on the way."""
    count, scale = len(terms), growth(terms) or 1.0
    level = terms / scale ** np.arange(count)[:, None]
    rows = range(count - min(degree, count - degree), count)
    system = np.concatenate([level[n - degree : n][::-1].T for n in rows])
    fitted = np.linalg.lstsq(system, -level[rows[0] :].ravel(), rcond=1e-13)[0]
    denominator = np.append(1.0, fitted * scale ** np.arange(1, degree + 1))
    if not np.isfinite(denominator).all():
        return None
    poles = np.roots(denominator[::-1])
    if ((poles.real > 0) & (poles.real < 1.02) & (np.abs(poles.imag) < 0.05 * poles.real)).any():
        return None
    # A numerator of lower degree leaves out sums whose terms would only cancel.
    top = count if count <= 4 else rows[0]
    sums = np.cumsum(terms[:top], axis=0)[::-1][: degree + 1]
    return denominator[: len(sums)] @ sums / denominator.sum()


def _pade(terms: np.ndarray, lower_by: int = 0) -> np.ndarray | None:
    highest = min(len(terms) - 1, (len(terms) + (terms.shape[1] > 2)) // 2) - lower_by
    for degree in range(highest, max(highest - 3, 0), -1):
        if (value := _rational(terms, degree)) is not None:
            return value
    return None


def _euler(terms: np.ndarray) -> np.ndarray | None:
    """The partial sum in small / (1 + b * small), with b chosen to cancel the second term."""
    count = len(terms)
    b = -(terms[1] @ terms[0]) / (terms[0] @ terms[0]) if count > 1 else 0.0
    if b <= -0.5:
        return None
    n, k = np.ogrid[:count, :count]
    return (comb(n, k) * b ** np.maximum(n - k, 0) / (1 + b) ** (n + 1)).sum(axis=0) @ terms


_METHODS: tuple[Callable[[np.ndarray], np.ndarray | None], ...] = (_pade, lambda t: _pade(t, 1), _euler)


def _candidates(terms: np.ndarray) -> list[np.ndarray]:
    found = [method(terms) for method in _METHODS]
    return [value for value in found if value is not None and np.isfinite(value).all()] or [terms.sum(axis=0)]


def _best(terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The value, and how far the nearest rival method is from it."""
    found = _candidates(terms)
    if len(terms) <= 4:
        value = np.median(found, axis=0)
        return value, np.ptp(found, axis=0)
    gaps = [np.abs(other - found[0]) for other in found[1:]]
    return found[0], min(gaps, key=_size, default=np.zeros_like(found[0]))


def resum(terms: np.ndarray, rounding: np.ndarray, ended: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The value and its absolute error. `ratio` is the growth of terms seen elsewhere in the same model."""
    terms = np.where(np.abs(terms) > rounding, terms, 0.0)
    if not terms.any():
        return terms.sum(axis=0), np.full(terms.shape[1], math.inf)
    start = int(np.flatnonzero(terms.any(axis=1))[0])
    scale = np.abs(terms[start]).max()
    terms, rounding = (each[start : start + _MOST_TERMS] / scale for each in (terms, rounding))
    count = len(terms)
    if count == 1:
        return terms[0] * scale, np.abs(terms[0]) * scale * 1.0
    if not terms[-2:].any():
        return terms.sum(axis=0) * scale, rounding.sum(axis=0) * scale
    value, spread = _best(terms)
    earlier = [_best(terms[:n])[0] for n in range(count - 1, max(count - 4, 0), -1)]
    steps = [np.abs(a - b) for a, b in zip([value, *earlier], earlier, strict=False)]
    rate = growth(terms)
    if count == 2:
        error = P[0] * np.maximum(steps[0], np.abs(value) * rate * P[1]) * rate
    else:
        error = np.maximum(P[2] * steps[0], P[3] * steps[1] * min(rate, 1.0) ** P[4]) * max(
            1.0, P[5] * min(rate, 2)
        )
    error = np.maximum(error, spread)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], terms.shape)
    error = error + np.abs(_best(terms + signs * rounding * (terms != 0))[0] - value) + rounding[0]
    # An entry's own error can vanish by chance; that of the whole profile cannot.
    error = np.maximum(error, 0.5 * np.abs(value) * _size(error) / (_size(value) or 1.0))
    return value * scale, error * scale


P = [1, 0.5, 1, 0.5, 1, 1]


def radius(c):
    return None


def pressure(load):
    return [0.0] * len(load)


def doubt(change, pressure, order):
    return 0
