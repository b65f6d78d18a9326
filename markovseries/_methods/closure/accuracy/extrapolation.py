"""The error of a closure. Its differences from narrower ones are taken to go on falling as they have.

Three windows give two differences, with the ratio r. Each belongs to the middle w of its two windows.

    error = margin * max(last, r * earlier) * max(1, sum of the later differences as multiples of the last)

That sum is r / (1 - r) if they fall fast and there is no jam. Otherwise they fall as a power of w.
"""

import itertools
import math
from collections.abc import Iterable, Sequence

import numpy as np

from markovseries._base.types import Floats
from markovseries._results.value import relative

_STEEPEST = 4  # the power of the window with which differences are trusted to fall
_GEOMETRIC = 0.6  # Differences that fall by less than this factor are taken to fall only as a power.
_MARGIN = 1.3
_LONG_RANGE_MARGIN = 2  # for a jam whose differences hardly fall: most may come as the window spans it


class Extrapolation:
    def __init__(self, windows: Sequence[int], densities: list[Floats], is_jammed: bool) -> None:
        """`windows` are the three that gave the `densities`, then the wider ones up to the whole lattice."""
        self._densities, self._is_jammed = densities, is_jammed
        self._lower, self._upper, *later = ((a + b) / 2 for a, b in itertools.pairwise(windows))
        self._later = np.array(later)
        earlier, last = np.abs(np.diff(densities, axis=0)).sum(axis=1)
        self._is_long_range = is_jammed and last * self._upper > earlier * self._lower

    def errors(self, values: list[Floats], places: Iterable[slice]) -> Floats:
        """The errors of the last of three rows of `values`, in which each observable has a place."""
        density = self._densities[-1]
        errors, least_ratio = np.zeros(len(values[-1])), self._fall(self._densities)
        for place in places:
            rows = [row[place] for row in values]
            # The differences of a single number can change sign, and so say little about their fall.
            is_steady = self._is_jammed or len(rows[0]) >= len(density) / 2
            errors[place] = self._remainder(rows, max(least_ratio, self._fall(rows) if is_steady else 0))
        # A flow can look settled while the profile is not, as near a shock.
        shared = relative(self._remainder(self._densities, least_ratio), density)
        return np.maximum(errors, shared * np.abs(values[-1]))

    def _fall(self, rows: list[Floats]) -> float:
        """The ratio of the last two differences, within what can be trusted."""
        earlier, last = np.abs(np.diff(rows, axis=0)).sum(axis=1)
        least = (self._lower / self._upper) ** _STEEPEST
        most = self._upper / self._lower if self._is_long_range else 1.0
        return float(np.clip(last / earlier if earlier else 1.0, least, most))

    def _remainder(self, rows: list[Floats], ratio: float) -> Floats:
        earlier, last = np.abs(np.diff(rows, axis=0))
        return _MARGIN * self._sum_of_later(ratio) * np.maximum(last, ratio * earlier)

    def _sum_of_later(self, ratio: float) -> float:
        """The sum of the differences up to the whole lattice, as a multiple of the last one."""
        if ratio < _GEOMETRIC and not self._is_jammed:
            return max(ratio / (1 - ratio), 1.0)
        power = math.log(ratio) / math.log(self._upper / self._lower)
        margin = _LONG_RANGE_MARGIN if self._is_long_range else 1
        return margin * max(float(((self._later / self._upper) ** power).sum()), 1.0)
