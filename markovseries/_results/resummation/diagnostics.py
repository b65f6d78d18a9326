"""What a solve notes about a model besides the coefficients. The errors of estimates rest on it."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from markovseries._base.types import Floats

TILTS = 2.0 ** np.arange(0, 7, 0.5)  # of a Chernoff bound, in units of 1 / maximum; saved files rest on them
_LONGEST = 1e100  # keeps products of times and rates finite


class Sojourns(NamedTuple):
    """The sojourn times and arrival rates of the depths from 1 on. A last time of 0 ends the chain."""

    longest: Floats  # [d - 1]: the longest time that the chain spends in a state at depth d before it empties
    arrivals: Floats  # [d - 1, k]: the highest total rate of power k out of one, or out of a shallower state

    def ended(self) -> Sojourns:
        """A copy with a last row of zeros."""
        return Sojourns(np.append(self.longest, 0.0), np.pad(self.arrivals, ((0, 1), (0, 0))))

    def extended(self, depth: int) -> Sojourns:
        """A copy whose last row is repeated up to that depth."""
        rows = np.minimum(np.arange(max(depth, len(self.longest))), len(self.longest) - 1)
        return Sojourns(self.longest[rows], self.arrivals[rows])

    def _powers(self, at: float) -> Floats:
        return np.minimum(at ** np.arange(self.arrivals.shape[1], dtype=float), _LONGEST)

    def highest_arrival_rate(self, at: float) -> float:
        return (np.minimum(self.arrivals, _LONGEST) @ self._powers(at)).max(initial=0)

    def load_by_power(self, at: float) -> Floats:
        """[d, k]: x_dk = sojourn time * arrival rate * small ** k, from depth 0 on, where it is 0."""
        times, rates = np.minimum(self.longest, _LONGEST), np.minimum(self.arrivals, _LONGEST)
        return np.vstack([np.zeros(rates.shape[1]), times[:, None] * rates * self._powers(at)])

    def chances(self, at: float, peaks: Floats) -> Floats:
        """[d]: about the most that a state's probability can be, min(sum(x_dk chance_(d-k)), peak_d, 1)."""
        chances = [1.0]
        for depth, loads in enumerate(self.load_by_power(at)[1:], 1):
            feeding = chances[::-1][: len(loads) - 1]
            fed = float(loads[1 : 1 + len(feeding)] @ feeding)
            chances.append(min(fed, *peaks[depth : depth + 1], 1.0))
        return np.array(chances)


class Scale(NamedTuple):
    """How much an observable can change, in the L1 norm."""

    per_particle: float
    in_all: float
    is_limited_by_arrivals: bool
    by_depth: Floats = np.zeros(0)  # its largest change at depth 1, 2, ..., as far as that was seen
    is_cumulant: bool = False  # Then states of like sizes can differ in noise, and no term foretells it.


class Crowding(NamedTuple):
    """A rate, or an observable, as a function of the number of particles on many sites."""

    values: Floats  # with 0, 1, ... particles; the last holds for any more
    share: float  # of all particles, those that it counts
    observable: str | None

    def missed(self, particles: float, order: int) -> float:
        """The relative error of its mean at this order, if the particles were independent."""
        mean, counts = self.share * particles, np.arange(len(self.values))
        terms = np.cumprod(np.append(1.0, mean / counts[1:]))  # mean ** k / k!
        chances = np.exp(counts * np.log(mean + 1e-300) - mean - np.cumsum(np.log(np.maximum(counts, 1))))
        whole = chances @ self.values + max(1 - chances.sum(), 0) * self.values[-1]
        # Newton's series: the term of order k is mean ** k / k! times the k-th difference of the values.
        truncated = sum(terms[k] * np.diff(self.values[: k + 1], k)[0] for k in counts[: order + 1])
        miss, rounding = abs(whole - truncated), 1e-12 * np.abs(self.values).max()
        return float(miss / max(abs(whole), abs(truncated))) if miss > rounding else 0.0


class Termination(NamedTuple):
    """Where a terminating series ends. `terminating_series.py` has the reason."""

    last_order: int
    log_mgf: Floats  # [counter, n]: the chance of its maximum is below exp(small * log_mgf - TILTS[n])

    def chance_of_maximum(self, at: float) -> float:
        exponents = (at * self.log_mgf - TILTS).min(axis=1, initial=0)
        return min(float(np.exp(exponents).sum()), 1.0)


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """The notes of one solve. `occupancy` is that of each site, or with no lattice the mean depth."""

    occupancy: Floats  # its coefficients, a row for each order
    rates: Floats  # by power of the small parameter, the largest coefficient in any rate
    sojourns: Sojourns = Sojourns(np.zeros(0), np.zeros((0, 1)))
    scales: Mapping[str, Scale] = field(default_factory=dict)
    terminations: Mapping[str, Termination] = field(default_factory=dict)
    peaks: Floats = field(default_factory=lambda: np.zeros(0))  # [d]: the largest c_d at depth d
    crowding: Sequence[Crowding] = ()

    @classmethod
    def none(cls, order: int) -> Diagnostics:
        """Empty notes, for a series whose errors are never estimated, such as one of formulas."""
        return cls(np.zeros((order + 1, 0)), np.zeros(0))

    def trend(self, order: int) -> tuple[float, float]:
        """The growth of the occupancy's coefficients at this order, and their positive growth.

        Positive growth is growth that keeps its sign, which points to a singularity on the positive axis.
        """
        occupancy = self.occupancy[: order + 1]
        sizes = np.abs(occupancy).max(axis=1, initial=0).tolist()
        first = next((n for n in range(1, order + 1) if sizes[n]), 0)
        if not first or not np.isfinite(occupancy).all():
            return 0.0, 0.0
        # Terms can cancel, but not this: the chance to meet another particle, or to pass the cut.
        least = per_order = sizes[first] ** (1 / first)
        if occupancy.shape[1] == 1:
            least /= math.exp(math.lgamma(order // first + 1) / order)
        if order < 2 or any(sizes[n] ** (1 / n) <= 10 ** (-12 / n) * per_order for n in (order - 1, order)):
            return least, 0.0
        before, last = occupancy[-2:]
        overall = last.sum() * np.sign(before.sum()) / np.abs(before).sum()
        local = last[before >= -1e-9 * sizes[-2]].max(initial=0) / sizes[-2]
        return max(least, np.abs(last).sum() / np.abs(before).sum()), max(overall, local)
