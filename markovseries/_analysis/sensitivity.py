"""`sensitivity`: the derivative of an observable by a parameter, as a series or at one value."""

import contextlib
import math
from collections.abc import Sequence
from typing import overload

import numpy as np

from markovseries._base import progress
from markovseries._base.arguments import checked_order
from markovseries._base.errors import InputError, LimitError, unknown, warn
from markovseries._base.machine import available_cores
from markovseries._base.types import Parameter, Values
from markovseries._compile.rate_derivatives import Derivatives
from markovseries._methods.closure import closure
from markovseries._methods.closure.closure import checked_window
from markovseries._methods.exact import steady_state
from markovseries._methods.series import series_derivatives
from markovseries._methods.series.solve import solve_series
from markovseries._model.chain import Chain
from markovseries._model.model import Model, name_of
from markovseries._results.arithmetic import Sites, undefined
from markovseries._results.observable_series import ObservableSeries
from markovseries._results.resummation.summation import UNTRUSTED
from markovseries._results.value import Value, as_value
from markovseries._states.dynamics import Dynamics, Problem

_QUICK_STATES = 5000  # of a chain that is solved exactly, where a closure could be used


@overload
def sensitivity(
    model: Model | Chain,
    order: int,
    values: Values | None,
    observable: str,
    parameter: Parameter,
    *,
    exact: bool = False,
    memory: float | None = None,
) -> ObservableSeries: ...


@overload
def sensitivity(
    model: Model | Chain,
    order: None,
    values: Values | None,
    observable: str,
    parameter: Parameter,
    *,
    method: str | None = None,
    window: int | None = None,
    memory: float | None = None,
) -> Value: ...


def sensitivity(
    model: Model | Chain,
    order: int | None,
    values: Values | None,
    observable: str,
    parameter: Parameter,
    *,
    exact: bool = False,
    method: str | None = None,
    window: int | None = None,
    memory: float | None = None,
) -> ObservableSeries | Value:
    """Differentiate an observable by a parameter, as a series or at a given value of the small parameter.

    For the mean F of f(C), dF = P df + P dQ h, where h solves the adjoint equation Q h = F - f. That one
    solve serves every entry of a per-site parameter. A default that is a formula follows the parameter.

    Parameters
    ----------
    model : Model or Chain
    order : int or None
        The highest power of the small parameter, or None to take that at its value.
    values : mapping
        By parameter, as for `solve`.
    observable : str
    parameter : str or symbol
        A rate, or any other number that changes the rates smoothly.
    exact : bool
        Work out the series in rationals.
    method : {"steady_state", "closure"}, optional
        With no order. By default a small chain is solved exactly, and a large one by the closure if it can.
    window : int, optional
        As for `closure`.
    memory : float, optional
        The limit in gigabytes. By default 4.

    Returns
    -------
    ObservableSeries, or with no order Value
        With the axes of the observable, and then those of the parameter. `sites` labels them.

    Raises
    ------
    InputError
        If the parameter is a size, or a rate of 0 that would open new states. Otherwise as the method does.

    Warns
    -----
    AccuracyWarning
        If the relative error of a value passes 10%.

    Examples
    --------
    >>> tasep, values = ms.load_model("tasep"), {"L": 4, "beta": 1}
    >>> print(*ms.sensitivity(tasep, 2, values, "current", "omega", exact=True).coefficients[2])
    1 0 0
    >>> round(ms.sensitivity(tasep, None, {"L": 1, "alpha": 1, "beta": 1}, "current", "beta").value, 12)
    0.25
    """
    if not isinstance(observable, str):
        raise InputError(f"Give the name of one observable, not {observable!r}.")
    problem, name = Problem.of(model, values, [observable], memory), name_of(parameter)
    if order is not None and (method or window):
        raise InputError(
            "A method and a window are for a given value of the small parameter. Use order=None."
        )
    if order is None and exact:
        raise InputError("`exact` needs an order. For formulas, differentiate those of derive_steady_state.")
    with progress.job("sensitivity"):
        if order is not None:
            return _as_series(problem, name, checked_order(order), exact)
        found = _at_value(problem, name, checked_method(method, window), checked_window(window))
    notes = undefined({observable: found})
    if not notes and found.relative_error > UNTRUSTED and np.any(found.value):
        error = found.relative_error
        notes.append(f"The derivative of '{observable}' cannot be trusted: its error is {error:.0%}.")
    warn(*notes)
    return found


def checked_method(method: str | None, window: int | None) -> str | None:
    if method not in (None, "steady_state", "closure"):
        raise unknown("method", method, ["steady_state", "closure"])
    if window is not None and method == "steady_state":
        raise InputError("A window is for the closure. Leave it out, or choose method='closure'.")
    return method if window is None else "closure"


def _as_series(problem: Problem, parameter: str, order: int, exact: bool) -> ObservableSeries:
    if parameter == problem.model.small:
        (item,) = solve_series(problem, order + 1, available_cores(None), exact=exact).values()
        powers = np.arange(1, order + 2).reshape(-1, *[1] * len(item.sites))
        rows = item.coefficients[1:] * powers.astype(item.coefficients.dtype)
        return ObservableSeries(rows, item.sites, item.rounding[1:] * powers)
    (own,) = parameter_sites(problem._replace(names=[]).dynamics(order), [parameter]).values()
    (item,) = series_derivatives.linearise(problem, [parameter], order, exact).values()
    sites = (*item.sites[:-1], *own)
    shape = (order + 1, *map(len, sites))
    return ObservableSeries(item.coefficients.reshape(shape), sites, item.rounding.reshape(shape))


def _at_value(problem: Problem, parameter: str, method: str | None, window: int | None) -> Value:
    dynamics = problem.dynamics(None, math.inf)
    (own,) = parameter_sites(dynamics, [parameter]).values()
    if (method or usual_method(problem, dynamics)) == "closure":
        (found,) = closure.linearise(problem, [parameter], window).values()
    else:
        (found,) = steady_state.linearise(problem, [parameter]).values()
    return as_value(found.value.ravel(), found.error.ravel(), (*found.sites[:-1], *own))


def parameter_sites(dynamics: Dynamics, parameters: Sequence[str]) -> dict[str, Sites]:
    """The axes of each parameter, which only a per-site one has."""
    return Derivatives(dynamics.bound, parameters).sites if dynamics.bound else dict.fromkeys(parameters, ())


def usual_method(problem: Problem, dynamics: Dynamics) -> str:
    """The closure, if it takes the model and the chain is not small."""
    if not dynamics.bound:
        return "steady_state"
    try:
        closure.window_sequence_for(dynamics.bound, problem.limit, closure.FINE_ITERATION_ERROR, None)
    except InputError:
        return "steady_state"
    if dynamics.least_states(None) <= _QUICK_STATES:
        with contextlib.suppress(LimitError):
            steady_state.solve_exactly(problem._replace(names=[]).within(_QUICK_STATES))
            return "steady_state"
    return "closure"
