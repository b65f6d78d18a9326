"""Measure rounding errors by computing again with random errors put in wherever floats round.

The errors are magnified, to stand clear of the real ones. To first order a result x then moves by
`MAGNIFICATION` times a typical rounding error of x.
"""

import contextlib
from collections.abc import Callable, Iterator

import numpy as np

from markovseries._base.types import ROUNDING, Floats

MAGNIFICATION = 1024  # Three digits above real rounding; a power of 2 divides out exactly.
MOST_DRAWS = 2**16  # random numbers, which a larger array uses again


class Noise:
    """A source of such errors. It gives none unless it is switched on."""

    def __init__(self) -> None:
        self._random: np.random.Generator | None = None

    @property
    def is_on(self) -> bool:
        return self._random is not None

    @contextlib.contextmanager
    def switched_on(self) -> Iterator[None]:
        self._random = np.random.default_rng(0)
        try:
            yield
        finally:
            self._random = None

    def relative(self, count: int) -> Floats:
        """So many relative errors, or an empty array."""
        return MAGNIFICATION * ROUNDING * self._random.standard_normal(count) if self._random else np.zeros(0)

    def of_sums(self, magnitudes: Callable[[], Floats]) -> Floats | int:
        """The errors of sums, given the sums of the absolute values of their terms."""
        if not self.is_on:
            return 0
        sizes = magnitudes()
        return sizes * np.resize(self.relative(min(sizes.size, MOST_DRAWS)), sizes.shape)
