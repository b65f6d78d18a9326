"""Judge a model's series as a whole, since one observable can look converged past a phase transition.

The current of a long TASEP is alpha - alpha ** 2 to high order, at any alpha. That the lattice has
jammed shows only in the load: the occupancy of the sites, or with no lattice the mean depth.
"""

import math
from collections.abc import Mapping

import numpy as np

from .resummation import resum

_UNTRUSTED = 0.1  # the relative error from which a warning is given
_SHARED_ERROR = 0.5  # of a profile's relative error, which the model's other observables take on
Observable = tuple[np.ndarray, np.ndarray, tuple[float, float]]  # terms, rounding, bounds


def trends(load: np.ndarray | None, order: int) -> np.ndarray:
    """For each order, the growth of the load's coefficients, and its pressure.

    Pressure is growth that keeps its sign, which points to a singularity on the positive axis.
    """
    found = np.zeros((order + 1, 2))
    if load is None or not np.isfinite(load).all():
        return found
    sizes = np.abs(load)
    peaks, totals, sums = sizes.max(axis=1).tolist(), sizes.sum(axis=1).tolist(), load.sum(axis=1).tolist()
    # Terms can cancel, but not this: the chance to meet another particle, or to pass the cut.
    first = next((n for n in range(1, order + 1) if peaks[n]), 0)
    if not first:
        return found
    crowding = peaks[first] ** (1 / first)
    seen = [n > 0 and peak ** (1 / n) > 10 ** (-12 / n) * crowding > 0 for n, peak in enumerate(peaks)]
    for n in range(1, order + 1):
        found[n, 0] = crowding / (1 if load.shape[1] > 1 else math.exp(math.lgamma(n // first + 1) / n))
        if seen[n - 1] and seen[n]:
            overall = sums[n] * math.copysign(1, sums[n - 1]) / totals[n - 1]
            local = load[n][load[n - 1] >= -1e-9 * peaks[n - 1]].max(initial=0) / peaks[n - 1]
            found[n] = max(found[n, 0], totals[n] / totals[n - 1]), max(overall, local)
    return found


def _relative(error: np.ndarray, value: np.ndarray) -> float:
    total, size = float(error.sum()), float(np.abs(value).sum())
    return total / size if size else math.inf if total else 0.0


def assess(
    observables: Mapping[str, Observable], order: int, trend: np.ndarray, where: str
) -> tuple[dict[str, tuple[np.ndarray, np.ndarray]], list[str]]:
    """(value, error) by name, and the warnings that go with them."""
    (ratio, pressure), notes, loose = trend.tolist(), [], {}
    found = {name: resum(terms, rounding, ratio) for name, (terms, rounding, _) in observables.items()}
    for name, (value, error) in found.items():
        low, high = observables[name][2]
        excess = np.maximum(low - value, value - high) - 1e-9 * np.abs(value).max(initial=0)
        if (excess > 0).any():
            notes.append(f"'{name}' comes out unphysical ({value[np.argmax(excess)]:.3g}), and is clipped.")
        if (excess > 2 * error).any():
            pressure = max(pressure, 1.0)
    profiles = [_relative(error, value) for value, error in found.values() if len(value) > 1]
    shared = _SHARED_ERROR * min((each for each in profiles if each < math.inf), default=0.0)
    doubt = min(max(shared, min(pressure, 1.0) ** (2 * order + 1)), 1.0)
    for name, (value, error) in found.items():
        terms, _, (low, high) = observables[name]
        error, value = np.maximum(error, doubt * np.abs(value - terms[0])), np.clip(value, low, high)
        found[name] = value, np.minimum(error, np.maximum(high - value, value - low))
        if (relative := _relative(found[name][1], value)) > _UNTRUSTED:
            loose[name] = relative
    if loose:
        size = f"reaches {worst:.0%}" if (worst := max(loose.values())) < math.inf else "is unknown"
        remedy = "It seems to lie past a singularity, so" if pressure >= 1 else "Raise the order, or"
        notes.append(
            f"Order {order} cannot be trusted at {where}: the error of {', '.join(loose)} {size}. "
            f"{remedy} simulate."
        )
    return found, notes
