"""One model with its data, as a function of the unknowns, which are the logarithms of the fitted numbers."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from markovseries._base.types import Floats, Integers, ParameterValue
from .observations import Observations
from .predictors import Jacobian, Predictor, flat

_DIRECTIONS_AT_ONCE = 512
_DROPPED = 0.01  # of the norm of each column of a large Jacobian, to make it sparse
MOST_DENSE = 100  # unknowns


class Comparison(NamedTuple):
    residuals: Floats
    steepness: Floats  # the derivative of each residual by its expected value, in standard errors
    jacobian: Callable[[], sparse.csr_array]  # of the expected values, in standard errors


@dataclass
class Experiment:
    """A model and its data. `unknowns[parameter]` has the place in x of each of the parameter's numbers."""

    predictor: Predictor
    fixed: Mapping[str, ParameterValue]
    unknowns: Mapping[str, Integers]
    observations: Observations

    def values(self, x: Floats) -> dict[str, ParameterValue]:
        return {**self.fixed, **{name: np.exp(x[own]) for name, own in self.unknowns.items()}}

    def compare(self, x: Floats) -> Comparison:
        prediction = self.predictor.at(self.values(x))
        residuals, spread, steepness = self.observations.compare(flat(prediction.found))
        return Comparison(residuals, steepness, lambda: self._jacobian(prediction.linearised(), x, spread))

    def _jacobian(self, along: Jacobian, x: Floats, spread: Floats) -> sparse.csr_array:
        unknown = np.concatenate([np.ravel(own) for own in self.unknowns.values()])
        used, column = np.unique(unknown, return_inverse=True)
        directions = sparse.csc_array((np.exp(x[unknown]), (np.arange(len(unknown)), column)))
        in_errors = sparse.diags_array(1 / spread) @ self.observations.observation_matrix
        blocks = []
        for start, stop in itertools.pairwise([*range(0, len(used), _DIRECTIONS_AT_ONCE), len(used)]):
            block = in_errors @ along(directions[:, start:stop])
            if len(x) > MOST_DENSE:
                block[np.abs(block) < _DROPPED * np.sqrt((block**2).mean(axis=0))] = 0
            blocks.append(sparse.csr_array(block))
        own = sparse.hstack(blocks, format="csr")
        return sparse.csr_array((own.data, used[own.indices], own.indptr), shape=(len(spread), len(x)))
