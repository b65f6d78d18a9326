"""A model's observables at any values, and their derivatives there, by one of three methods."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from markovseries._base.types import Floats, Values
from markovseries._methods.exact.steady_state import solve_exactly
from markovseries._methods.series.graph_linearisation import Problem, of_series, of_steady_state
from markovseries._methods.series.solve import solve_within
from markovseries._results.records import Value
from markovseries._results.series import Estimate

MOST_EXACT_DERIVATIVES = 20  # unknowns; more get quicker derivatives that are not quite exact
_STEP = 1e-5  # relative, of a difference

Jacobian = Callable[[sparse.csc_array], Floats]  # from [parameter, direction] to [entry, direction]


class Prediction(NamedTuple):
    found: Mapping[str, Value]
    linearised: Callable[[], Jacobian]


class Predictor(Protocol):
    def at(self, values: Values) -> Prediction: ...

    def estimate(self, values: Values) -> Estimate:
        """With the method's own errors."""


def stacked(found: Mapping[str, Value]) -> Floats:
    """Of derivatives, as [entry, parameter]."""
    return np.vstack([item.value.reshape(-1, len(item.sites[-1])) for item in found.values()])


def _times(matrix: Floats) -> Jacobian:
    return lambda directions: matrix @ directions


@dataclass
class ExactPredictor:
    problem: Problem
    names: list[str]

    def at(self, values: Values) -> Prediction:
        problem = self.problem._replace(values=values)
        return Prediction(
            self.estimate(values), lambda: _times(stacked(of_steady_state(problem, self.names)))
        )

    def estimate(self, values: Values) -> Estimate:
        return solve_exactly(self.problem.model, values, self.names, self.problem.limit)


@dataclass
class SeriesPredictor:
    problem: Problem
    names: list[str]
    order: int

    def at(self, values: Values) -> Prediction:
        found = self.estimate(values)
        return Prediction(
            found, lambda: functools.partial(self._along, self.problem._replace(values=values), found)
        )

    def estimate(self, values: Values) -> Estimate:
        return solve_within(
            self.problem.model, self.order, values, self.names, self.problem.limit, 1
        ).resummed()

    def _along(self, problem: Problem, found: Estimate, directions: sparse.csc_array) -> Floats:
        """A resummed derivative is not quite that of the resummed value, so a few are differences."""
        assert found.series and problem.values
        sizes = [np.size(problem.values[name]) for name in problem.parameters]  # type: ignore[arg-type]
        is_small = np.repeat([name == found.small for name in problem.parameters], sizes)
        result, by_difference = (
            np.zeros((len(flat(found)), directions.shape[1])),
            np.arange(directions.shape[1]),
        )
        if directions.shape[1] > MOST_EXACT_DERIVATIVES:
            rates = problem._replace(parameters=[name for name in problem.parameters if name != found.small])
            derivatives = replace(
                of_series(rates, self.order, self.names), diagnostics=found.series.diagnostics
            )
            result[:] = stacked(derivatives.resummed(found.at)) @ directions[np.flatnonzero(~is_small)]
            by_difference = np.flatnonzero(is_small @ directions)
        for k in by_difference:
            steps = np.split(_STEP * directions[:, [k]].toarray().ravel(), np.cumsum(sizes)[:-1])
            above, below = (flat(self.estimate(_moved(problem, steps, sign))) for sign in (1, -1))
            result[:, k] = (above - below) / (2 * _STEP)
        return result


def _moved(problem: Problem, steps: list[Floats], sign: int) -> Values:
    values = dict(problem.values or {})
    for name, step in zip(problem.parameters, steps, strict=True):
        start = np.asarray(values[name])
        values[name] = start + sign * step.reshape(start.shape)
    return values


def flat(found: Mapping[str, Value]) -> Floats:
    return np.concatenate([np.ravel(item.value) for item in found.values()])
