"""The exceptions and the warning that users can catch."""

import difflib
from collections.abc import Iterable


class Error(Exception):
    """Base of every error that markovseries raises on purpose."""


class InputError(Error, ValueError):
    """A model, value or file is invalid, or has no answer."""


class LimitError(Error):
    """The job needs more memory than the limit allows."""


class ConvergenceError(Error):
    """An iteration or a simulation did not reach its accuracy."""


class AccuracyWarning(UserWarning):
    """A value is unphysical, or cannot be trusted."""


def unknown(what: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a misspelt name."""
    names = list(known)
    close = difflib.get_close_matches(str(name), names, n=1)
    hint = f" Did you mean '{close[0]}'?" if close else ""
    listed = ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")
    return InputError(f"There is no {what} '{name}'.{hint} Choose from: {listed or 'none'}.")
