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
    """Row d - 1 is of the states at depth d. A last sojourn of 0 says that there are no deeper ones."""

    longest: Floats  # the longest time that the chain spends in one of them before it empties
    arrivals: Floats  # [d - 1, k]: the highest total rate of power k out of one, or out of a shallower state

    def ended(self) -> Sojourns:
        """With the row that says so."""
        return Sojourns(
            np.append(self.longest, 0.0), np.vstack([self.arrivals, np.zeros(self.arrivals.shape[1])])
        )

    def extended(self, depth: int) -> Sojourns:
        """With its last row repeated, to reach that depth."""
        rows = np.minimum(np.arange(max(depth, len(self.longest))), len(self.longest) - 1)
        return Sojourns(self.longest[rows], self.arrivals[rows])

    def arrival_rates(self, at: float) -> Floats:
        powers = np.minimum(at ** np.arange(self.arrivals.shape[1], dtype=float), _LONGEST)
        return np.minimum(self.arrivals, _LONGEST) @ powers

    def by_power(self, at: float) -> Floats:
        """[d - 1, k]: the arrivals of power k during the longest sojourn at depth d."""
        powers = np.minimum(at ** np.arange(self.arrivals.shape[1], dtype=float), _LONGEST)
        return np.minimum(self.longest, _LONGEST)[:, None] * np.minimum(self.arrivals, _LONGEST) * powers

    def chances(self, at: float, known: Floats) -> Floats:
        """For each depth, about the most that the probability of a state there can be.

        `known` has that of the first depths, from depth 0 on, where the terms show it.
        """
        arrivals, chances = self.by_power(at), [1.0]
        for depth, row in enumerate(arrivals, 1):
            feeding = chances[::-1][: len(row) - 1]
            chances.append(min(float(row[1 : 1 + len(feeding)] @ feeding), *known[depth : depth + 1], 1.0))
        return np.array(chances[1:])

    def arrivals_per_sojourn(self, at: float) -> Floats:
        """By depth, the factor by which one more order can multiply the weight of a state."""
        return self.by_power(at).sum(axis=1)


class Scale(NamedTuple):
    """How much an observable can change, in the L1 norm."""

    per_particle: float
    in_all: float
    is_limited_by_arrivals: bool
    by_depth: Floats = np.zeros(0)  # its largest change at depth 1, 2, ..., as far as that was seen
    is_cumulant: bool = (
        False  # Then states of like sizes can differ in their noise, and no term foretells it.
    )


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
        truncated = sum(
            terms[k] * np.diff(self.values[: k + 1], k)[0] for k in range(min(order + 1, len(counts)))
        )
        miss = abs(whole - truncated)
        return (
            float(miss / max(abs(whole), abs(truncated))) if miss > 1e-12 * np.abs(self.values).max() else 0.0
        )


class Termination(NamedTuple):
    """Of an observable whose series is known to end. `terminating_series.py` has the reason."""

    last_order: int
    log_mgf: Floats  # [counter, n]: the chance of its maximum is below exp(small * slope - TILTS[n])

    def chance_of_maximum(self, at: float) -> float:
        exponents = (at * self.log_mgf - TILTS).min(axis=1, initial=0)
        return min(float(np.exp(exponents).sum()), 1.0)


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """`occupancy` is that of each site, or with no lattice the mean depth."""

    occupancy: Floats  # its coefficients, a row for each order
    rates: Floats  # by power of the small parameter, the largest coefficient in any rate
    sojourns: Sojourns = Sojourns(np.zeros(0), np.zeros((0, 1)))
    scales: Mapping[str, Scale] = field(default_factory=dict)
    terminations: Mapping[str, Termination] = field(default_factory=dict)
    peaks: Floats = field(default_factory=lambda: np.zeros(0))  # by order n, the largest c_n at depth n
    crowding: Sequence[Crowding] = ()

    @classmethod
    def none(cls, order: int) -> Diagnostics:
        """For a series whose errors are never estimated, such as one of formulas."""
        return cls(np.zeros((order + 1, 0)), np.zeros(0))

    def trend(self, order: int) -> tuple[float, float]:
        """The growth of the occupancy's coefficients at this order, and their positive growth.

        Positive growth is growth that keeps its sign, which points to a singularity on the positive axis.
        """
        occupancy = self.occupancy[: order + 1]
        peaks = np.abs(occupancy).max(axis=1, initial=0).tolist()
        first = next((n for n in range(1, order + 1) if peaks[n]), 0)
        if not first or not np.isfinite(occupancy).all():
            return 0.0, 0.0
        # Terms can cancel, but not this: the chance to meet another particle, or to pass the cut.
        crowding = peaks[first] ** (1 / first)
        least = crowding / (
            1 if occupancy.shape[1] > 1 else math.exp(math.lgamma(order // first + 1) / order)
        )
        if order < 2 or any(peaks[n] ** (1 / n) <= 10 ** (-12 / n) * crowding for n in (order - 1, order)):
            return least, 0.0
        before, last = occupancy[-2:]
        overall = last.sum() * np.sign(before.sum()) / np.abs(before).sum()
        local = last[before >= -1e-9 * peaks[-2]].max(initial=0) / peaks[-2]
        return max(least, np.abs(last).sum() / np.abs(before).sum()), max(overall, local)
