"""Check the plain arguments that several public functions share."""

import numbers

from .errors import InputError


def checked_count(value: object, what: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{what} must be a whole number, {least} or more, not {value!r}.")
    return int(value)


def checked_order(order: object) -> int:
    return checked_count(order, "The order", 0)


def checked_tolerance(tol: object) -> float:
    if not isinstance(tol, numbers.Real) or not 0 < float(tol) < 1:
        raise InputError(f"The tolerance is a relative error between 0 and 1, such as 0.01, not {tol!r}.")
    return float(tol)
