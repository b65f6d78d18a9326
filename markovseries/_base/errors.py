"""The exceptions and the warning that users can catch."""

import difflib
import sys
import warnings
from collections.abc import Iterable
from types import FrameType


class Error(Exception):
    """The base of every error that markovseries raises on purpose. Each names a cause and a remedy.

    Examples
    --------
    >>> issubclass(ms.LimitError, ms.Error)
    True
    """


class InputError(Error, ValueError):
    """A model, value or file is invalid, or has no answer.

    Examples
    --------
    >>> ms.solve(ms.load_model("tasep"), 2, {"L": 5})
    Traceback (most recent call last):
    markovseries._base.errors.InputError: Parameter 'beta' has no value...
    """


class LimitError(Error):
    """The job needs more memory or time than the limit allows.

    Examples
    --------
    >>> ms.solve(ms.load_model("tasep"), 9, {"L": 500, "beta": 1})
    Traceback (most recent call last):
    markovseries._base.errors.LimitError: Order 9 has ... states...
    """


class ConvergenceError(Error):
    """An iteration or a simulation did not reach its accuracy.

    Examples
    --------
    >>> ms.simulate(ms.load_model("tasep"), {"L": 2, "alpha": 1, "beta": 1}, tol=1e-9, events=1000)
    Traceback (most recent call last):
    markovseries._base.errors.ConvergenceError: After ... out of reach...
    """


class AccuracyWarning(UserWarning):
    """A value is unphysical or cannot be trusted, or a file may not mean what was read from it.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=ms.AccuracyWarning):
    ...     ms.solve(ms.load_model("tasep"), 2, {"L": 9, "beta": 0.1}).estimate(0.3)
    Traceback (most recent call last):
    markovseries._base.errors.AccuracyWarning: ...
    """


def unknown(what: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a misspelt name."""
    names = list(known)
    close = difflib.get_close_matches(str(name), names, n=1)
    hint = f" Did you mean '{close[0]}'?" if close else ""
    listed = ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")
    return InputError(f"There is no {what} '{name}'.{hint} Choose from: {listed or 'none'}.")


def warn(*messages: str) -> None:
    """Give an `AccuracyWarning` for each message, at the line that called into the package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith("markovseries._"):
        frame, level = frame.f_back, level + 1
    for message in messages:
        warnings.warn(message, AccuracyWarning, stacklevel=level)
