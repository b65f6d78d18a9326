"""The error of a closure. Its differences from narrower ones are taken to go on falling as they have."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from markovseries._base.types import Floats
from markovseries._results.value import relative

_STEEPEST = 4  # the power of the window with which differences are trusted to fall
_GEOMETRIC = 0.6  # Differences that fall by less than this factor are taken to fall only as a power.
_MARGIN = 1.3
_LONG_RANGE_MARGIN = 2  # for a jam whose differences hardly fall: most may come as the window spans it


class Approximation(NamedTuple):
    window: int
    values: Floats  # of the observables
    density: Floats


class Extrapolation:
    def __init__(
        self, approximations: Sequence[Approximation], wider: Sequence[int], is_jammed: bool
    ) -> None:
        """`wider` are the windows after the three approximations, up to the whole lattice."""
        self._approximations, self._is_jammed = approximations, is_jammed
        windows = np.array([*(approximation.window for approximation in approximations), *wider])
        self._middles = (windows[1:] + windows[:-1]) / 2  # where each difference belongs
        earlier, last = np.abs(
            np.diff([approximation.density for approximation in approximations], axis=0)
        ).sum(axis=1)
        self._is_long_range = is_jammed and last * self._middles[1] > earlier * self._middles[0]

    def errors(self, places: Iterable[slice]) -> Floats:
        last, densities = (
            self._approximations[-1],
            [approximation.density for approximation in self._approximations],
        )
        errors, least_ratio = np.zeros(len(last.values)), self._fall(densities)
        for place in places:
            rows = [approximation.values[place] for approximation in self._approximations]
            # The differences of a single number can change sign, and so say little about their fall.
            is_steady = self._is_jammed or len(rows[0]) >= len(last.density) / 2
            errors[place] = self._remainder(rows, max(least_ratio, self._fall(rows) if is_steady else 0))
        # A flow can look settled while the profile is not, as near a shock.
        shared = relative(self._remainder(densities, least_ratio), last.density)
        return np.maximum(errors, shared * np.abs(last.values))

    def _fall(self, rows: list[Floats]) -> float:
        """The ratio of the last two differences, within what can be trusted."""
        earlier, last = np.abs(np.diff(rows, axis=0)).sum(axis=1)
        least = (self._middles[0] / self._middles[1]) ** _STEEPEST
        most = self._middles[1] / self._middles[0] if self._is_long_range else 1.0
        return float(np.clip(last / earlier if earlier else 1.0, least, most))

    def _remainder(self, rows: list[Floats], ratio: float) -> Floats:
        earlier, last = np.abs(np.diff(rows, axis=0))
        return _MARGIN * self._sum_of_later(ratio) * np.maximum(last, ratio * earlier)

    def _sum_of_later(self, ratio: float) -> float:
        """Of the differences up to the whole lattice, as a multiple of the last one."""
        if ratio < _GEOMETRIC and not self._is_jammed:
            return max(ratio / (1 - ratio), 1.0)
        lower, upper, later = self._middles[0], self._middles[1], self._middles[2:]
        power = math.log(ratio) / math.log(upper / lower)
        margin = _LONG_RANGE_MARGIN if self._is_long_range else 1
        return margin * max(float(((later / upper) ** power).sum()), 1.0)
