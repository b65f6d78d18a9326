"""Probabilities with a second exponent, so that none underflows."""

from dataclasses import dataclass

import numpy as np

from markovseries._base.types import Floats, Integers

_PAST_FLOATS = 4096  # an exponent at which any mantissa in use gives 0 or infinity


@dataclass(frozen=True)
class Distribution:
    """Probabilities as `mantissa * 2 ** exponent`, each with a relative error of at most `error`."""

    mantissa: Floats
    exponent: Integers
    error: float


def scaled(mantissa: Floats, exponent: Integers) -> Floats:
    """`mantissa * 2 ** exponent` as the nearest floats."""
    with np.errstate(over="ignore", under="ignore"):
        return np.ldexp(mantissa, np.clip(exponent, -_PAST_FLOATS, _PAST_FLOATS).astype(np.int32))
