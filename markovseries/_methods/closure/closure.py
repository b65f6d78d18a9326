"""The closure as a public function: choose the windows, solve them, and name the results."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from markovseries._base import progress
from markovseries._base.arguments import checked_count
from markovseries._base.errors import InputError
from markovseries._base.limits import Limit
from markovseries._base.types import Floats, Values
from markovseries._compile.binding import BoundModel
from markovseries._compile.derived_observables import derivative_name
from markovseries._compile.layout import places_of
from markovseries._compile.rate_derivatives import Derivatives
from markovseries._model.model import Model
from markovseries._results.arithmetic import by_chain_rule
from markovseries._results.resummation.summation import UNTRUSTED
from markovseries._results.series import Estimate, announced, as_estimate
from markovseries._results.value import Value, as_value, by_output
from markovseries._states.dynamics import Problem
from markovseries._states.rule_dynamics import RuleDynamics

if TYPE_CHECKING:
    from .window_sequence import WindowSequence

ITERATION_ERROR, FINE_ITERATION_ERROR = 1e-5, 1e-8  # the second where a derivative is taken


def closure(
    model: Model,
    values: Values | None = None,
    *,
    window: int | None = None,
    observables: Iterable[str] | None = None,
    memory: float | None = None,
) -> Estimate:
    """Find the steady state of local rules on one lattice, in a time that is linear in its length.

    It solves the master equation for the probability of each particle together with the `window - 1` sites
    behind it. A site outside is taken to depend only on the sites within a window's length of it. That keeps
    every order of the small parameter, and is exact once the window holds the whole lattice.

    Parameters
    ----------
    model : Model
    values : mapping
        By parameter, the small one included.
    window : int, optional
        In sites. By default the widest that is quick, such as 31 for particles of size 10.
    observables : list of str, optional
        Compute only these. Densities, fluxes and correlations between nearby sites can be had.
    memory : float, optional
        The limit in gigabytes. By default 4.

    Returns
    -------
    Estimate
        Its errors come from the differences between three windows, each a particle's size apart.

    Raises
    ------
    InputError
        If a value is missing or invalid, or a rule or an observable is not local. The message names it.
    ConvergenceError
        If the iteration does not converge.
    LimitError
        If the window is too wide.

    Warns
    -----
    AccuracyWarning
        If a relative error passes 10%, as it does near a wandering shock.

    Examples
    --------
    >>> found = ms.closure(ms.load_model("tasep"), {"L": 1000, "alpha": 0.2, "beta": 0.6})
    >>> found.method, round(found["current"].value, 4)
    ('closure', 0.16)
    """
    window, limit = checked_window(window), Limit.of(memory)
    with progress.job("closure"):
        bound = BoundModel(model, values, None, observables=observables, limit=limit)
        sequence = window_sequence_for(bound, limit, ITERATION_ERROR, window)
        found, errors = sequence.solved_at(window or sequence.usual_window)
    return announced(with_warning(as_closed(bound, found, errors)))


def with_warning(result: Estimate) -> Estimate:
    loose = {name: item.relative_error for name, item in result.items() if item.relative_error > UNTRUSTED}
    if loose:
        worst = max(loose.values())
        result.warnings.append(
            f"The closure cannot be trusted: the error of {', '.join(loose)} reaches {worst:.0%}. "
            "Correlations reach past the window, as they do near a wandering shock. Widen it, or simulate."
        )
    return result


def checked_window(window: object) -> int | None:
    return None if window is None else checked_count(window, "The window, in sites,", 1)


def window_sequence_for(
    bound: BoundModel, limit: Limit, tolerance: float, window: int | None
) -> WindowSequence:
    from .window_sequence import WindowSequence  # It loads Numba.
    from .windows.local_model import LocalModel

    return WindowSequence(LocalModel(bound), limit, tolerance, window)


def as_closed(bound: BoundModel, values: Floats, errors: Floats) -> Estimate:
    """The closure's result, in which no error reaches past the bounds of its observable."""
    errors = errors.copy()
    for name, place in places_of(bound.outputs).items():
        low, high = bound.bounds(name)
        errors[place] = np.minimum(errors[place], np.maximum(high - values[place], values[place] - low))
    return as_estimate(RuleDynamics(bound), "closure", values, errors)


def bound_for_closure(problem: Problem) -> BoundModel:
    if not (bound := problem.dynamics(None, math.inf).bound):
        raise InputError(
            "The closure needs a Model declared by rules. For a Chain use method='steady_state'."
        )
    return bound


def linearise(problem: Problem, parameters: Sequence[str], window: int | None) -> dict[str, Value]:
    """The observables' derivatives, each with a last axis over the numbers in the parameters."""
    from .derivatives.closure_derivatives import ClosureJacobian

    bound, limit = bound_for_closure(problem), problem.limit
    sequence = window_sequence_for(bound, limit, FINE_ITERATION_ERROR, window)
    derivatives, window = Derivatives(bound, parameters), window or sequence.usual_window
    values = by_output(bound.outputs, *sequence.solved_at(window))
    every = sparse.eye_array(derivatives.width, format="csc")
    found = sequence.derived_at(
        window,
        lambda system: ClosureJacobian(system, system.length, derivatives, limit).along(every),
        derivatives.numbers,
    )
    return named_derivatives(bound, values, *found)


def named_derivatives(
    bound: BoundModel, values: Mapping[str, Value], jacobian: Floats, errors: Floats
) -> dict[str, Value]:
    """All observables' derivatives, from the plain ones' `values` and their [entry, number] derivatives."""
    found = dict(values)
    for name, place in places_of(bound.outputs).items():
        sites = (*values[name].sites, np.arange(jacobian.shape[1]))
        found[derivative_name(name)] = as_value(jacobian[place], errors[place], sites)
    return by_chain_rule(bound.model, bound.names, found)
