"""A model's observables at any values, and their derivatives there, by one of three methods."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from .. import _slopes as slopes
from .._checks import solve_exactly
from .._results.records import Value
from .._results.series import Estimate
from .._solving import solve_within
from .._types import Floats, Values

_STEP = 1e-5  # relative, for the derivative of a resummed series by its small parameter

Slopes = Callable[[sparse.csc_array], Floats]  # from [parameter, direction] to [entry, direction]


class Prediction(NamedTuple):
    found: Mapping[str, Value]
    linearised: Callable[[], Slopes]


class Predictor(Protocol):
    def at(self, values: Values) -> Prediction: ...

    def estimate(self, values: Values) -> Estimate:
        """With the method's own errors."""


def stacked(found: Mapping[str, Value]) -> Floats:
    """Of derivatives, as [entry, parameter]."""
    return np.vstack([item.value.reshape(-1, len(item.sites[-1])) for item in found.values()])


def _times(matrix: Floats) -> Slopes:
    return lambda directions: matrix @ directions


@dataclass
class ExactPredictor:
    problem: slopes.Problem
    names: list[str]

    def at(self, values: Values) -> Prediction:
        problem = self.problem._replace(values=values)
        return Prediction(
            self.estimate(values), lambda: _times(stacked(slopes.of_steady_state(problem, self.names)))
        )

    def estimate(self, values: Values) -> Estimate:
        return solve_exactly(self.problem.model, values, self.names, self.problem.limit)


@dataclass
class SeriesPredictor:
    problem: slopes.Problem
    names: list[str]
    order: int

    def at(self, values: Values) -> Prediction:
        found = self.estimate(values)
        return Prediction(found, lambda: _times(self._slopes(self.problem._replace(values=values), found)))

    def estimate(self, values: Values) -> Estimate:
        return solve_within(
            self.problem.model, self.order, values, self.names, self.problem.limit, 1
        ).resummed()

    def _slopes(self, problem: slopes.Problem, found: Estimate) -> Floats:
        series, small = found.series, found.small or ""
        assert series and found.at
        columns = {}
        if rates := [name for name in problem.parameters if name != small]:
            derivatives = slopes.of_series(problem._replace(parameters=rates), self.order, self.names)
            matrix = stacked(replace(derivatives, diagnostics=series.diagnostics).resummed(found.at))
            sizes = [
                np.prod(list(map(len, each)), dtype=int)
                for each in problem._replace(parameters=rates).sites(self.order).values()
            ]
            columns = dict(zip(rates, np.split(matrix, np.cumsum(sizes)[:-1], axis=1), strict=True))
        if small in problem.parameters:
            above, below = (flat(series.resummed(found.at * (1 + step))) for step in (_STEP, -_STEP))
            columns[small] = (above - below)[:, None] / (2 * _STEP * found.at)
        return np.hstack([columns[name] for name in problem.parameters])


def flat(found: Mapping[str, Value]) -> Floats:
    return np.concatenate([np.ravel(item.value) for item in found.values()])
