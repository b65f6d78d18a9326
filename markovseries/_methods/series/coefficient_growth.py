"""Watch coefficients grow from order to order, and stop a job that cannot end well."""

import math

import flint
import numpy as np

from markovseries._base import costs, progress
from markovseries._base.errors import InputError
from markovseries._base.limits import Limit, highest
from markovseries._base.types import Floats

_SMALLEST = 1e-305


def out_of_range(order: int, too_large: bool) -> InputError:
    return InputError(
        f"The coefficients of order {order} are too {'large' if too_large else 'small'} for floats. "
        "Use a lower order, exact arithmetic, or a unit of time in which the rates are nearer to 1."
    )


def check_range(order: int, size: float) -> None:
    """Refuse an order whose largest coefficient has a `size` that floats cannot hold."""
    if not size < math.inf or 0 < size < _SMALLEST:
        raise out_of_range(order, not size < 1)


def check_ranges(coefficients: Floats, rounding: Floats) -> None:
    """Refuse observables that floats cannot hold. Their rounding errors show the sizes of their terms."""
    sizes = rounding.max(axis=1, initial=0)
    if not (finite := np.isfinite(coefficients).all(axis=1) & np.isfinite(sizes)).all():
        raise out_of_range(int(np.argmin(finite)), too_large=True)
    for n, size in enumerate(sizes[1:-1].tolist(), 1):
        # An order that has underflowed looks like 0, so judge it by the one before.
        if 0 < size < 1 and size ** (1 + 1 / n) < _SMALLEST:
            raise out_of_range(n + 1, too_large=False)


class Meter:
    """Counts the memory of fractions or formulas as they are found, and forecasts the rest from it."""

    def __init__(self, limit: Limit, held: float, order: int, numbers: int) -> None:
        """`numbers` are to be found in all, while `held` bytes are in use for the graph."""
        self._limit, self._held, self._order, self._numbers = limit, held, order, numbers
        self._stage = progress.stage("solving", numbers)
        self._bytes, self._count = 0.0, 0  # of the current order
        self._mean_sizes: list[float] = []

    def watch(self, number: object) -> None:
        size = number.height_bits() / 4 if isinstance(number, flint.fmpq) else getattr(number, "nbytes", 0)
        self._bytes += size + costs.BYTES_PER_EXACT_NUMBER
        self._count += 1
        self._stage.done += 1
        self._check(self._bytes / self._count)

    def end_order(self) -> None:
        sizes = self._mean_sizes
        sizes.append(self._bytes / max(self._count, 1))
        self._held, self._bytes, self._count = self._held + self._bytes, 0.0, 0
        if len(sizes) > 8:  # Each order adds about as many digits as the one before.
            slope = max(sizes[-1] - sizes[len(sizes) // 2], 0) / (len(sizes) / 2)
            self._check(sizes[-1] + slope * (self._order - len(sizes)) / 2)

    def _check(self, mean_size: float) -> None:
        needed = self._held + self._bytes + mean_size * max(self._numbers - self._stage.done, 0)
        if needed > self._limit.bytes:
            job = f"Order {self._order} has {self._numbers:,} exact coefficients, which grow long,"
            fits = highest(len(self._mean_sizes) - 1) if len(self._mean_sizes) == self._order else ""
            raise self._limit.refuse(job, needed, fits or "Lower the order, or use floats.")
