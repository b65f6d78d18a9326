"""The operations in which one rounding could change a formula's meaning, as in floor(0.29 * 100).

Floats that differ by no more than their rounding count as equal. Whole numbers are exact, and never do.
"""

import math

import numpy as np

from markovseries._base.tiers import helper

CANCELLED = 5e-16  # A sum below this share of a term is 0, as 2.1 - 0.7 * n must be at n = 3.
_CLOSE = 1e-14
LARGEST_WHOLE = 2.0**53


@helper
def added(a: float, b: float) -> float:
    return 0.0 if abs(a + b) < CANCELLED * abs(a) else a + b


@helper
def snapped(a: float, b: float) -> float:
    """`b` if `a` is as good as equal to it, and otherwise `a`."""
    return b if abs(a - b) < _CLOSE * abs(b) and (a % 1 != 0 or b % 1 != 0) else a


@helper
def floored(a: float) -> float:
    return np.floor(snapped(a, np.rint(a)))


@helper
def modulo(a: float, b: float) -> float:
    """a % b, or NaN where a float has lost the digits that decide it."""
    if b == 0 or abs(a / b) >= LARGEST_WHOLE or abs(a) >= LARGEST_WHOLE:
        return math.nan
    multiple = b * np.rint(a / b)
    return 0.0 if snapped(a, multiple) == multiple else a % b
