"""The derivatives of observables by the numbers of some parameters, on each engine.

Each result has the observable's own axes, and then one that runs over those numbers.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from markovseries._base.errors import InputError
from markovseries._base.limits import Limit
from markovseries._base.types import Floats, Values
from markovseries._compile.derived_observables import derivative_name, derivative_of_derived
from markovseries._compile.rate_derivatives import Derivatives
from markovseries._linalg.sparse_maps import to_fraction
from markovseries._model.chain import Chain
from markovseries._model.model import Model
from markovseries._results.arithmetic import Sites, combine_series, combine_values
from markovseries._results.records import Coefficients, Value, as_value
from markovseries._results.resummation.diagnostics import Diagnostics
from markovseries._results.series import ObservableSeries, Series
from markovseries._states.chain_dynamics import ChainDynamics
from markovseries._states.dynamics import Dynamics, RuleDynamics, dynamics_of
from markovseries._states.generator_derivatives import derivatives_of_chain, derivatives_of_rules
from .graph.graph_derivatives import derivatives
from .graph.solution import Solution, solve_on_graph
from .solve import UNBOUNDED, in_full, plain_series

_CUTOFF_RISE, _CHANGE_MARGIN = 1.5, 3


class Problem(NamedTuple):
    model: Model | Chain
    values: Values | None
    parameters: Sequence[str]
    limit: Limit

    def model_to_close(self) -> Model:
        if not isinstance(self.model, Model):
            raise InputError(
                "The closure needs a Model declared by rules. For a Chain use method='steady_state'."
            )
        return self.model

    def sites(self, order: int | None) -> dict[str, Sites]:
        """Of each parameter."""
        if isinstance(self.model, Chain):
            return dict.fromkeys(self.parameters, ())
        dynamics = dynamics_of(self.model, self.values, order, self.limit, observables=[])
        assert isinstance(dynamics, RuleDynamics)
        return Derivatives(self.model, self.values, dynamics.bound, self.parameters).sites


def of_series(problem: Problem, order: int, observables: Iterable[str], exact: bool = False) -> Series:
    def solve_to(order: int, names: Iterable[str] | None) -> Series:
        model, values, _, limit = problem
        dynamics = dynamics_of(model, values, order, limit, observables=names, exact=exact)
        found = _on_graph(problem, dynamics, order)
        for name in dynamics.derived:
            assert isinstance(model, Model)
            combined = combine_series(
                derivative_name(name), derivative_of_derived(model.structure, name), found
            )
            found[derivative_name(name)] = ObservableSeries(*combined, UNBOUNDED)
        items = {name: found[derivative_name(name)] for name in dynamics.names}
        diagnostics = Diagnostics(np.zeros((order + 1, 0)), np.zeros(0))
        return Series(items, model.name, model.small or "", order, "graph", None, None, diagnostics)

    return in_full(solve_to, order, observables)


def of_steady_state(problem: Problem, observables: Iterable[str]) -> dict[str, Value]:
    """With nothing small, order 0 is the steady state."""
    dynamics = dynamics_of(problem.model, problem.values, None, problem.limit, observables=observables)
    found = _on_graph(problem, dynamics, 0)
    return chained(problem.model, dynamics.names, {name: _first_row(item) for name, item in found.items()})


def _first_row(item: Coefficients) -> Value:
    return as_value(item.coefficients[:1].ravel(), item.rounding[:1].ravel(), item.sites)


def chained(model: Model | Chain, names: Iterable[str], found: Mapping[str, Value]) -> dict[str, Value]:
    """The derivatives of these observables, from the values and derivatives of the plain ones."""
    return {
        name: combine_values(derivative_of_derived(model.structure, name), found)
        if isinstance(model, Model) and name in model.structure.combinations
        else found[derivative_name(name)]
        for name in names
    }


def _on_graph(problem: Problem, dynamics: Dynamics, order: int) -> dict[str, ObservableSeries]:
    """The plain observables' derivatives, and their values if a combination needs them."""
    solution = solve_on_graph(dynamics, order, problem.limit)
    found = _derivatives(problem, solution)
    if isinstance(cut := solution.dynamics, RuleDynamics) and cut.maxima != cut.space.maxima:
        # The cutoffs were chosen for the observables, and their derivatives may reach further.
        pairs = enumerate(zip(cut.maxima, cut.space.maxima, strict=True))
        higher = {k: math.ceil(_CUTOFF_RISE * cutoff) for k, (cutoff, most) in pairs if cutoff < most}
        closer = _derivatives(problem, Solution(RuleDynamics(cut.bound, higher), order, problem.limit))
        for name, item in closer.items():
            item.rounding[...] += _CHANGE_MARGIN * np.abs(item.coefficients - found[name].coefficients)
        found = closer
    if dynamics.derived:
        found |= plain_series(solution.dynamics, *solution.observables(), solution.lost_orders)
    return found


def _derivatives(problem: Problem, solution: Solution) -> dict[str, ObservableSeries]:
    dynamics, space = solution.dynamics, solution.space
    if isinstance(dynamics, ChainDynamics):
        jacobian = derivatives_of_chain(dynamics, problem.parameters, space, solution.order)
    else:
        assert isinstance(problem.model, Model)
        tables = Derivatives(problem.model, problem.values, dynamics.bound, problem.parameters)
        jacobian = derivatives_of_rules(dynamics, tables, space, solution.order)
    found = {}
    derived = derivatives(solution, jacobian)
    for name in dynamics.outputs:
        rows, errors = derived[derivative_name(name)]
        sites = (*dynamics.outputs[name].sites(), np.arange(jacobian.width))
        shape = (len(rows), *map(len, sites))
        found[derivative_name(name)] = ObservableSeries(
            to_fraction(rows).reshape(shape), sites, errors.reshape(shape), UNBOUNDED
        )
    return found


def by_derivative_name(values: Mapping[str, Value], jacobian: Floats, errors: Floats) -> dict[str, Value]:
    """From [entry, number], whose rows are those of the plain observables with these `values`."""
    found, start = {}, 0
    for name, item in values.items():
        own, sites = (
            slice(start, start := start + np.size(item.value)),
            (*item.sites, np.arange(jacobian.shape[1])),
        )
        found[derivative_name(name)] = as_value(jacobian[own], errors[own], sites)
    return found
