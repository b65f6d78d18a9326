"""The inverse problem: the small parameter at which an observable takes a measured value."""

from collections.abc import Callable

import numpy as np

from markovseries._base.errors import InputError
from markovseries._results.observable_series import ObservableSeries, in_floats
from markovseries._results.value import Value

_STEP, _MOST_STEPS = 1.1, 300
_LOOSEST = 0.25  # the error, as a share of the change since 0, at which the search ends

ValueAt = Callable[[float, bool], Value]  # at a small parameter, and whether to compare with lower orders


def invert(name: str, observable: ObservableSeries, small: str, value_at: ValueAt, target: float) -> Value:
    """The least root of value(small) = target, found by stepping up for as long as the series is trusted."""
    order = len(observable.coefficients) - 1
    if observable.sites:
        raise InputError(f"'{name}' is a profile. Choose an observable that is one number, such as its mean.")
    coefficients = in_floats(observable)[:, 0]
    start = float(coefficients[0])
    if target == start:
        return Value(0.0, 0.0, ())
    orders = [n for n in range(1, len(coefficients)) if abs(coefficients[n]) > observable.rounding[n]]
    if not orders:
        raise InputError(f"'{name}' does not depend on {small} up to order {order}. Raise the order.")
    # Begin well below the point at which any one term could make up the difference.
    at = min(abs((target - start) / coefficients[n]) ** (1 / n) for n in orders) / 1000
    before, reached = 0.0, [start]
    for _ in range(_MOST_STEPS):
        found = value_at(at, False)
        if not found.error <= _LOOSEST * np.ptp([*reached, found.value]) + 1e-9 * abs(start):
            if before:
                break
        elif (found.value - target) * (start - target) <= 0:
            return _root(value_at, target, before, at)
        else:
            before = at
            reached.append(found.value)
        at *= _STEP
    raise InputError(
        f"No {small} that gives {name} = {target:g} is in reach. Order {order} can be "
        f"trusted up to {small} = {before:.3g}, and covers {min(reached):.4g} to {max(reached):.4g}. "
        "Check the value, or raise the order."
    )


def _root(value_at: ValueAt, target: float, low: float, high: float) -> Value:
    from scipy.optimize import brentq  # It is slow to import.

    def miss(at: float) -> float:
        return value_at(at, False).value - target

    root = float(brentq(miss, low, high, xtol=1e-15 * high))
    derivative = abs(miss(1.01 * root) - miss(0.99 * root)) / (0.02 * root)
    error = value_at(root, True).error
    return Value(root, (error + abs(miss(root))) / derivative, ())
