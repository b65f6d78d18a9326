"""`steady_state`: the whole master equation, P Q = 0 with sum(P) = 1.

With nothing small, P is order 0 of a series. So cumulants and derivatives come from the graph engine.
"""

import functools
import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from markovseries._base import progress
from markovseries._base.types import Floats, State, Values
from markovseries._compile.layout import Space, cumulants_of, places_of
from markovseries._methods.series.graph.solution import solve_on_graph
from markovseries._methods.series.series_derivatives import plain_derivatives
from markovseries._model.chain import Chain
from markovseries._model.model import Model
from markovseries._results.arithmetic import by_chain_rule
from markovseries._results.series import Estimate, announced, as_estimate
from markovseries._results.value import Value, as_value
from markovseries._states.dynamics import Problem
from .stationary_means import stationary_means


def steady_state(
    model: Model | Chain,
    values: Values | None = None,
    *,
    observables: Iterable[str] | None = None,
    memory: float | None = None,
) -> Estimate:
    """Solve the whole master equation, P Q = 0 with sum(P) = 1, with no expansion.

    The elimination never subtracts or underflows, so each probability keeps its relative accuracy. A
    counter that grows without bound is cut where that no longer matters, and the error allows for it.

    Parameters
    ----------
    model : Model or Chain
    values : mapping
        By parameter: a number, a fraction such as "3/4", or for a per-site parameter a list.
    observables : list of str, optional
        Compute only these.
    memory : float, optional
        The limit in gigabytes. By default 4.

    Returns
    -------
    Estimate
        With measured errors, and with `probabilities` by state.

    Raises
    ------
    InputError
        If a value is missing or invalid, or the steady state is not unique.
        Also if a counter grows for ever, so that there is none.
    LimitError
        If the job does not fit.
    ConvergenceError
        If the chain is too wide to eliminate, and mixes too slowly to iterate.

    Examples
    --------
    >>> found = ms.steady_state(ms.load_model("tasep"), {"L": 2, "alpha": 1, "beta": 1})
    >>> round(found["current"].value, 12)
    0.4
    """
    with progress.job("steady_state"):
        result = solve_exactly(Problem.of(model, values, observables, memory))
    return announced(result)


def solve_exactly(problem: Problem) -> Estimate:
    dynamics, limit = problem.dynamics(None), problem.limit
    found = stationary_means(dynamics, limit)
    means, errors = found.means, found.errors
    if cumulants := cumulants_of(dynamics.outputs):
        # With nothing small, order 0 is the steady state.
        counted, rounding = solve_on_graph(dynamics, 0, limit).observables()
        for place in map(places_of(dynamics.outputs).get, cumulants):
            means[place], errors[place] = counted[0][place], rounding[0][place]
    result = as_estimate(dynamics, "steady_state", means, errors)
    space = dynamics.bound.space if dynamics.bound else None
    result.probabilities = functools.partial(_by_state, space, found.states, found.probabilities)
    for name, item in result.items():
        if 0 < np.max(item.error, initial=0) <= np.finfo(float).tiny and item.relative_error > 0.1:
            result.warnings.append(f"'{name}' is not 0, but is too small for a float: below 1e-307.")
        elif np.isinf(item.error).any() and not np.isnan(item.value).any():
            result.warnings.append(f"'{name}' divides by something that is 0 to within rounding.")
    return result


def _by_state(space: Space | None, states: Iterable[Any], probabilities: Floats) -> dict[State, float]:
    labels = itertools.starmap(space.label, states) if space else states
    return dict(zip(labels, probabilities.tolist(), strict=True))


def linearise(problem: Problem, parameters: Sequence[str]) -> dict[str, Value]:
    """The observables' derivatives, each with a last axis over the numbers in the parameters."""
    found = plain_derivatives(problem.dynamics(None), parameters, 0, problem.limit)
    first_rows = {
        name: as_value(item.coefficients[:1].ravel(), item.rounding[:1].ravel(), item.sites)
        for name, item in found.items()
    }
    return by_chain_rule(problem.model, problem.names, first_rows)
