"""The inverse problem: the small parameter at which an observable takes a measured value."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy.optimize import brentq

from .._errors import InputError
from .estimates import Value

if TYPE_CHECKING:
    from .series import Series

_STEP = 1.1
_LOOSEST = 0.25  # the error, as a share of the change since 0, at which the search ends


def invert(series: Series, name: str, target: float) -> Value:
    if (terms := series[name]).sites:
        raise InputError(f"'{name}' is a profile. Choose an observable that is one number, such as its mean.")
    coefficients = terms._floats()[:, 0]
    start = float(coefficients[0])
    if target == start:
        return Value(0.0, 0.0, ())
    orders = [n for n in range(1, len(coefficients)) if abs(coefficients[n]) > terms._rounding[n]]
    if not orders:
        raise InputError(
            f"'{name}' does not depend on {series.small} up to order {series.order}. Raise the order."
        )

    def miss(at: float) -> float:
        return series._estimate(at, compare=False)[name].value - target

    # Begin well below the point at which any one term could make up the difference.
    at = min(abs((target - start) / coefficients[n]) ** (1 / n) for n in orders) / 1000
    before, reached = 0.0, [start]
    for _ in range(300):
        found = series._estimate(at, compare=False)[name]
        if not found.error <= _LOOSEST * np.ptp([*reached, found.value]) + 1e-9 * abs(start):
            if before:
                break
        elif (found.value - target) * (start - target) <= 0:
            root = float(brentq(miss, before, at, xtol=1e-15 * at))
            slope = abs(miss(1.01 * root) - miss(0.99 * root)) / (0.02 * root)
            return Value(root, (series._estimate(root)[name].error + abs(miss(root))) / slope, ())
        else:
            before = at
            reached.append(found.value)
        at *= _STEP
    raise InputError(
        f"No {series.small} that gives {name} = {target:g} is in reach. Order {series.order} can be "
        f"trusted up to {series.small} = {before:.3g}, and covers {min(reached):.4g} to {max(reached):.4g}. "
        "Check the value, or raise the order."
    )
