"""A model's observables at any values, and their derivatives there, by one of three methods."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from markovseries._base.types import Floats, Values
from markovseries._methods.exact import steady_state
from markovseries._methods.series import series_derivatives
from markovseries._methods.series.solve import solve_series
from markovseries._results.series import Estimate
from markovseries._results.value import Value
from markovseries._states.dynamics import Problem

MOST_EXACT_DERIVATIVES = 20  # unknowns; more get quicker derivatives that are not quite exact
_STEP = 1e-5  # relative, of a difference

Jacobian = Callable[[sparse.csc_array], Floats]  # from [parameter, direction] to [entry, direction]


class Prediction(NamedTuple):
    found: Mapping[str, Value]
    linearised: Callable[[], Jacobian]


class Predictor(Protocol):
    def at(self, values: Values) -> Prediction: ...

    def estimate(self, values: Values) -> Estimate:
        """The observables with the method's own errors."""


def stacked(found: Mapping[str, Value]) -> Floats:
    """The Jacobian [entry, parameter], from the derivatives of each observable."""
    return np.vstack([item.value.reshape(-1, len(item.sites[-1])) for item in found.values()])


@dataclass
class ExactPredictor:
    problem: Problem
    parameters: list[str]

    def at(self, values: Values) -> Prediction:
        def linearised() -> Jacobian:
            matrix = stacked(steady_state.linearise(self.problem._replace(values=values), self.parameters))
            return lambda directions: matrix @ directions

        return Prediction(self.estimate(values), linearised)

    def estimate(self, values: Values) -> Estimate:
        return steady_state.solve_exactly(self.problem._replace(values=values))


@dataclass
class SeriesPredictor:
    problem: Problem
    parameters: list[str]
    order: int

    def at(self, values: Values) -> Prediction:
        found = self.estimate(values)
        return Prediction(found, lambda: functools.partial(self._along, values, found))

    def estimate(self, values: Values) -> Estimate:
        return solve_series(self.problem._replace(values=values), self.order, cores=1).resummed()

    def _along(self, values: Values, found: Estimate, directions: sparse.csc_array) -> Floats:
        """The derivatives in these directions. A few are differences, since resummed ones are not exact."""
        assert found.series is not None
        starts = {name: np.asarray(values[name]) for name in self.parameters}
        sizes = [start.size for start in starts.values()]
        is_small = np.repeat([name == found.small for name in starts], sizes)
        result = np.zeros((len(flat(found)), directions.shape[1]))
        by_difference = np.arange(directions.shape[1])
        if directions.shape[1] > MOST_EXACT_DERIVATIVES:
            rates = [name for name in starts if name != found.small]
            series = series_derivatives.linearise(self.problem._replace(values=values), rates, self.order)
            derivatives = replace(series, diagnostics=found.series.diagnostics).resummed(found.at)
            result[:] = stacked(derivatives) @ directions[np.flatnonzero(~is_small)]
            by_difference = np.flatnonzero(is_small @ directions)

        def moved(step: Floats) -> Floats:
            pairs = zip(starts.items(), np.split(step, np.cumsum(sizes)[:-1]), strict=True)
            changed = {name: start + own.reshape(start.shape) for (name, start), own in pairs}
            return flat(self.estimate({**values, **changed}))

        for k in by_difference:
            step = _STEP * directions[:, [k]].toarray().ravel()
            result[:, k] = (moved(step) - moved(-step)) / (2 * _STEP)
        return result


def flat(found: Mapping[str, Value]) -> Floats:
    return np.concatenate([np.ravel(item.value) for item in found.values()])
