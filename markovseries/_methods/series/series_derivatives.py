"""The series of the observables' derivatives, on the graph engine.

Each has the observable's own axes, and then one that runs over the numbers in the parameters.
"""

import math
from collections.abc import Sequence

import numpy as np

from markovseries._base.limits import Limit
from markovseries._compile.derived_observables import derivative_name, derivative_of_derived
from markovseries._linalg.sparse_maps import to_fraction
from markovseries._results.arithmetic import combine_series
from markovseries._results.observable_series import ObservableSeries
from markovseries._results.resummation.diagnostics import Diagnostics
from markovseries._results.series import Series
from markovseries._states.dynamics import Dynamics, Problem
from markovseries._states.generator_derivatives import generator_derivatives
from markovseries._states.rule_dynamics import RuleDynamics
from .graph.graph_derivatives import derivatives
from .graph.solution import Solution, solve_on_graph
from .naming import in_full, plain_series

_CUTOFF_RISE, _CHANGE_MARGIN = 1.5, 3  # A heavy tail leaves more to come than one rise changes.


def linearise(problem: Problem, parameters: Sequence[str], order: int, exact: bool = False) -> Series:
    """A series that has each observable's derivative under the observable's name."""

    def solve_to(order: int, problem: Problem) -> Series:
        model, dynamics = problem.model, problem.dynamics(order, exact=exact)
        found = plain_derivatives(dynamics, parameters, order, problem.limit)
        for name in dynamics.derived:
            assert dynamics.bound
            definition = derivative_of_derived(dynamics.bound.model.structure, name)
            found[derivative_name(name)] = combine_series(derivative_name(name), definition, found)
        items = {name: found[derivative_name(name)] for name in dynamics.names}
        return Series(
            items, model.name, model.small or "", order, "graph", None, None, Diagnostics.none(order)
        )

    return in_full(solve_to, order, problem)


def plain_derivatives(
    dynamics: Dynamics, parameters: Sequence[str], order: int, limit: Limit
) -> dict[str, ObservableSeries]:
    """The plain observables' derivatives by `derivative_name`, and their values if others need them."""
    solution = solve_on_graph(dynamics, order, limit)
    found = _of_solution(solution, parameters)
    if isinstance(cut := solution.dynamics, RuleDynamics) and cut.maxima != cut.space.maxima:
        # The cutoffs were chosen for the observables, and their derivatives may reach further.
        pairs = enumerate(zip(cut.maxima, cut.space.maxima, strict=True))
        higher = {k: math.ceil(_CUTOFF_RISE * cutoff) for k, (cutoff, most) in pairs if cutoff < most}
        closer = _of_solution(Solution(RuleDynamics(cut.bound, higher), order, limit), parameters)
        for name, item in closer.items():
            item.rounding[...] += _CHANGE_MARGIN * np.abs(item.coefficients - found[name].coefficients)
        found = closer
    if dynamics.derived:
        found |= plain_series(solution.dynamics, *solution.observables(), solution.lost_orders)
    return found


def _of_solution(solution: Solution, parameters: Sequence[str]) -> dict[str, ObservableSeries]:
    jacobian = generator_derivatives(solution.dynamics, parameters, solution.space, solution.order)
    series, found = derivatives(solution, jacobian), {}
    for name, output in solution.dynamics.outputs.items():
        rows, errors = series[derivative_name(name)]
        sites = (*output.sites(), np.arange(jacobian.width))
        shape = (len(rows), *map(len, sites))
        found[derivative_name(name)] = ObservableSeries(
            to_fraction(rows).reshape(shape), sites, errors.reshape(shape)
        )
    return found
