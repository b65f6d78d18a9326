"""`sensitivity`: the derivative of an observable by a parameter, as a series or at one value."""

from __future__ import annotations

import contextlib
import warnings
from dataclasses import replace
from typing import overload

import numpy as np
from scipy import sparse

from markovseries._base import progress
from markovseries._base.arguments import checked_order
from markovseries._base.errors import AccuracyWarning, InputError, LimitError, unknown
from markovseries._base.limits import Limit
from markovseries._base.types import Parameter, Values
from markovseries._compile.binding import BoundModel, check_model, chosen
from markovseries._compile.rate_derivatives import Derivatives
from markovseries._compile.sizing import least_states
from markovseries._methods.closure.closure import checked_window, window_sequence_for
from markovseries._methods.exact.steady_state import solve_exactly
from markovseries._methods.series.graph_linearisation import (
    Problem,
    by_derivative_name,
    chained,
    of_series,
    of_steady_state,
)
from markovseries._methods.series.solve import UNBOUNDED, solve
from markovseries._model.chain import Chain
from markovseries._model.model import Model, name_of
from markovseries._results.arithmetic import Sites, undefined
from markovseries._results.records import Value, as_value, by_output
from markovseries._results.resummation.summation import UNTRUSTED
from markovseries._results.series import ObservableSeries

_QUICK_STATES = 5000  # of a chain that is solved exactly, where a closure could be used
_TOLERANCE = 1e-8  # of the closure's iteration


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
    check_model(model)
    if not isinstance(observable, str):
        raise InputError(f"Give the name of one observable, not {observable!r}.")
    chosen(model, observable)
    problem = Problem(model, values, [name_of(parameter)], Limit.of(memory))
    if order is not None and (method or window):
        raise InputError(
            "A method and a window are for a given value of the small parameter. Use order=None."
        )
    if order is None and exact:
        raise InputError("`exact` needs an order. For formulas, differentiate those of derive_steady_state.")
    with progress.job("sensitivity"):
        if order is not None:
            return _as_series(problem, checked_order(order), observable, exact)
        found = _at_value(problem, observable, checked_method(method, window), checked_window(window))
    notes = undefined({observable: found})
    if not notes and found.relative_error > UNTRUSTED and np.any(found.value):
        notes.append(
            f"The derivative of '{observable}' cannot be trusted: its error is {found.relative_error:.0%}."
        )
    for note in notes:
        warnings.warn(note, AccuracyWarning, stacklevel=2)
    return found


def checked_method(method: str | None, window: int | None) -> str | None:
    if method not in (None, "steady_state", "closure"):
        raise unknown("method", method, ["steady_state", "closure"])
    if window is not None and method == "steady_state":
        raise InputError("A window is for the closure. Leave it out, or choose method='closure'.")
    return method if window is None else "closure"


def _as_series(problem: Problem, order: int, observable: str, exact: bool) -> ObservableSeries:
    model, values, (parameter,), limit = problem
    if parameter == model.small:
        whole = solve(
            model, order + 1, values, observables=[observable], exact=exact, memory=limit.bytes / 1e9
        )
        item = whole[observable]
        powers = np.arange(1, order + 2).reshape(-1, *[1] * len(item.sites))
        rows = item.coefficients[1:] * powers.astype(item.coefficients.dtype)
        return ObservableSeries(rows, item.sites, item.rounding[1:] * powers, UNBOUNDED)
    own = problem.sites(order)[parameter]
    item = of_series(problem, order, [observable], exact)[observable]
    sites = (*item.sites[:-1], *own)
    shape = (order + 1, *map(len, sites))
    return replace(
        item,
        coefficients=item.coefficients.reshape(shape),
        rounding=item.rounding.reshape(shape),
        sites=sites,
    )


def _at_value(problem: Problem, observable: str, method: str | None, window: int | None) -> Value:
    (own,) = problem.sites(None).values()
    if (method or usual_method(problem, [observable])) == "closure":
        return _with_axes(_of_closure(problem, observable, window), own)
    return _with_axes(of_steady_state(problem, [observable])[observable], own)


def usual_method(problem: Problem, observables: list[str]) -> str:
    """The closure, if it takes the model and the chain is not small."""
    model, values, _, limit = problem
    if not isinstance(model, Model):
        return "steady_state"
    bound = BoundModel(model, values, None, observables=observables, limit=limit)
    try:
        window_sequence_for(bound, limit, _TOLERANCE, None)
    except InputError:
        return "steady_state"
    if least_states(bound.layout.prepared, bound.space) <= _QUICK_STATES:
        with contextlib.suppress(LimitError):
            solve_exactly(model, values, [], limit.within(_QUICK_STATES))
            return "steady_state"
    return "closure"


def _with_axes(found: Value, own: Sites) -> Value:
    return as_value(found.value.ravel(), found.error.ravel(), (*found.sites[:-1], *own))


def _of_closure(problem: Problem, observable: str, window: int | None) -> Value:
    from markovseries._methods.closure.derivatives.closure_derivatives import ClosureJacobian

    _, values, parameters, limit = problem
    model = problem.model_to_close()
    bound = BoundModel(model, values, None, observables=[observable], limit=limit)
    sequence, derivatives = (
        window_sequence_for(bound, limit, _TOLERANCE, window),
        Derivatives(model, values, bound, parameters),
    )
    plain = by_output(bound.outputs, *sequence.solved_at(window := window or sequence.usual_window))
    every = sparse.eye_array(derivatives.width, format="csc")
    found = sequence.derived_at(
        window,
        lambda system: ClosureJacobian(system, system.length, derivatives, limit).along(every),
        derivatives.numbers,
    )
    return chained(model, [observable], plain | by_derivative_name(plain, *found))[observable]
