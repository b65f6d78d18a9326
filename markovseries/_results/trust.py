"""Judge a model's series as a whole, since one observable can look converged past a phase transition.

The current of a long TASEP is alpha - alpha ** 2 to high order, at any alpha. That the lattice has
jammed shows only in the load: the occupancy of the sites, or with no lattice the mean depth.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from .._types import Floats
from .estimates import relative
from .resummation import resum

_UNTRUSTED = 0.1  # the relative error from which a warning is given
_SHARED_ERROR = 0.5  # of the relative error of the occupancies, which every observable takes on
Observable = tuple[np.ndarray, np.ndarray, tuple[float, float]]  # terms, rounding, bounds


@dataclass(frozen=True, eq=False)
class Independence:
    """Of a model whose arrivals never meet, so that series end. `_engines/independence.py` has the reason."""

    last_orders: Mapping[str, int]  # of the observables that are polynomials
    slopes: Floats  # [counter, n]: the chance of its maximum is below exp(small * slope - tilts[n])
    tilts: Floats

    def chance_of_maximum(self, at: float) -> float:
        exponents = (at * self.slopes - self.tilts).min(axis=1, initial=0)
        return min(float(np.exp(exponents).sum()), 1.0)


@dataclass(frozen=True, eq=False)
class Gauge:
    """What a solve notes about the model, whichever observables were asked for."""

    load: np.ndarray  # its coefficients, a row for each order
    rates: np.ndarray  # by power of the small parameter, the largest coefficient in any rate
    arrivals: Floats | None = (
        None  # [depth - 1, power]: arrivals during the longest sojourn, over small ** power
    )
    independence: Independence | None = None

    def trend(self, order: int) -> tuple[float, float]:
        """The growth of the load's coefficients at this order, and its pressure.

        Pressure is growth that keeps its sign, which points to a singularity on the positive axis.
        """
        load = self.load[: order + 1]
        peaks = np.abs(load).max(axis=1, initial=0).tolist()
        first = next((n for n in range(1, order + 1) if peaks[n]), 0)
        if not first or not np.isfinite(load).all():
            return 0.0, 0.0
        # Terms can cancel, but not this: the chance to meet another particle, or to pass the cut.
        crowding = peaks[first] ** (1 / first)
        least = crowding / (1 if load.shape[1] > 1 else math.exp(math.lgamma(order // first + 1) / order))
        if order < 2 or any(peaks[n] ** (1 / n) <= 10 ** (-12 / n) * crowding for n in (order - 1, order)):
            return least, 0.0
        before, last = load[-2:]
        overall = last.sum() * np.sign(before.sum()) / np.abs(before).sum()
        local = last[before >= -1e-9 * peaks[-2]].max(initial=0) / peaks[-2]
        return max(least, np.abs(last).sum() / np.abs(before).sum()), max(overall, local)

    def doubt(self, at: float, order: int, ratio: float) -> float:
        """A relative error that no observable can beat."""
        rates = self.rates * at ** np.arange(len(self.rates))
        seen, unseen = rates[1 : order + 1].sum(), rates[order + 1 :].sum()
        missed = unseen / (seen + unseen) if unseen else 0.0
        terms = self.load[: order + 1] * at ** np.arange(order + 1.0)[:, None]
        if terms.shape[1] < 2 or not terms[1:].any() or not np.isfinite(terms).all():
            return missed
        value, error = resum(terms, 1e-14 * np.abs(terms).max(axis=1, keepdims=True) + 0 * terms, ratio)
        return max(missed, _SHARED_ERROR * relative(error, value - terms[0]))


@np.errstate(over="ignore", invalid="ignore")
def assess(
    observables: Mapping[str, Observable], gauge: Gauge, small: str, at: float, order: int
) -> tuple[dict[str, tuple[np.ndarray, np.ndarray]], list[str]]:
    """(value, error) by name, and the warnings that go with them."""
    if at == 0:
        return {name: (terms[0], rounding[0]) for name, (terms, rounding, _) in observables.items()}, []
    (ratio, pressure), notes, loose = (at * each for each in gauge.trend(order)), [], {}
    if not ratio and order < 3 * (len(gauge.rates) - 1):
        ratio = 1.0  # The load has not moved yet, so nothing says that the series has ended.
    found = {name: resum(terms, rounding, ratio) for name, (terms, rounding, _) in observables.items()}
    for name, (value, error) in found.items():
        low, high = observables[name][2]
        excess = np.maximum(low - value, value - high) - 1e-9 * np.abs(value).max(initial=0)
        if (excess > 0).any():
            notes.append(f"'{name}' comes out unphysical ({value[np.argmax(excess)]:.3g}), and is clipped.")
        if (excess > 2 * error).any():
            pressure = max(pressure, 1.0)
    doubt = min(max(gauge.doubt(at, order, ratio), min(pressure, 1.0) ** (2 * order + 1)), 1.0)
    for name, (value, error) in found.items():
        terms, _, (low, high) = observables[name]
        error, value = np.maximum(error, doubt * np.abs(value - terms[0])), np.clip(value, low, high)
        found[name] = value, np.minimum(error, np.maximum(high - value, value - low))
        if (share := relative(found[name][1], value)) > _UNTRUSTED:
            loose[name] = share
    if loose:
        size = f"reaches {worst:.0%}" if (worst := max(loose.values())) < 10 else "exceeds the value"
        remedy = "It seems to lie past a singularity, so" if pressure >= 1 else "Raise the order, or"
        notes.append(
            f"Order {order} cannot be trusted at {small} = {at:.6g}: "
            f"the error of {', '.join(loose)} {size}. {remedy} simulate."
        )
    return found, notes
