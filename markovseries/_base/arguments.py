"""Check the plain arguments that several public functions share."""

import numbers

from .errors import InputError


def checked_order(order: object) -> int:
    if isinstance(order, bool) or not isinstance(order, numbers.Integral) or int(order) < 0:
        raise InputError(f"The order must be a whole number, 0 or more, not {order!r}.")
    return int(order)


def checked_tolerance(tol: object) -> float:
    if not isinstance(tol, numbers.Real) or not 0 < float(tol) < 1:
        raise InputError(f"The tolerance is a relative error between 0 and 1, such as 0.01, not {tol!r}.")
    return float(tol)
