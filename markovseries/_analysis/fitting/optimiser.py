"""The most probable unknowns x, by SciPy's trust-region least squares, and their covariance.

It minimises the sum of the squared residuals of the data and of the prior. With J the Jacobian of the data's
means, in standard errors, and P that of the prior, the covariance is the inverse of J'J + P'P (Fisher).
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, sparse

from markovseries._base import costs, progress
from markovseries._base.errors import ConvergenceError, Error, InputError
from markovseries._base.limits import Limit
from markovseries._base.types import Floats
from .experiments import MOST_DENSE, Comparison
from .priors import Prior

_MOST_EVALUATIONS = 300
_EXACT_TOLERANCE, _ROUGH_TOLERANCE = 1e-10, 3e-4
_FARTHEST = 1e50  # standard errors; the optimiser takes sixth powers
_FLAT = 1e-12  # a gradient, in standard errors
_MOST_LEFT = 1.0  # standard errors, by which one more step may still move an unknown
_RIDGE = 1e-13  # It stands in for 0, in a direction that the data do not fix.

Term = Callable[[Floats], Comparison]


class Optimum(NamedTuple):
    x: Floats
    covariance: Floats  # with an infinite variance where nothing fixes an unknown
    residuals: Floats  # of the data


def check_size(unknowns: int, limit: Limit) -> None:
    needed = costs.BYTES_PER_PAIR_OF_UNKNOWNS * unknowns**2
    limit.reserve(needed, f"The fit has {unknowns:,} unknowns", "Fit fewer.")


def optimise(terms: Sequence[Term], start: Floats, prior: Prior, is_rough: bool) -> Optimum:
    """The minimum that the start leads to. If the Jacobian `is_rough`, the last digits are not sought."""
    objective, tolerance = _Objective(terms, start, prior), _ROUGH_TOLERANCE if is_rough else _EXACT_TOLERANCE
    # SciPy's first step is as long as the start, which here makes it a factor of e.
    found = optimize.least_squares(
        objective.residuals,
        np.ones(len(start)),
        objective.jacobian,
        ftol=tolerance,
        xtol=tolerance,
        gtol=_FLAT,
        x_scale="jac" if len(start) > MOST_DENSE else 1.0,
        max_nfev=_MOST_EVALUATIONS,
    )
    residuals, data_jacobian = found.fun[: -2 * len(start)], objective.data_jacobian
    covariance = _inverse((data_jacobian.T @ data_jacobian + prior.jacobian.T @ prior.jacobian).toarray())
    is_fixed, errors = np.isfinite(covariance.diagonal()), np.sqrt(covariance.diagonal())
    left = np.abs(covariance[is_fixed][:, is_fixed] @ found.grad[is_fixed]) / errors[is_fixed]
    # Data that the model misses by far make the likelihood far steeper than its errors say.
    if not found.success or left.max(initial=0) > _MOST_LEFT * max(1.0, np.abs(residuals).max()):
        cause = f" Its last failed step met this: {objective.failure}" if objective.failure else ""
        raise ConvergenceError(
            f"The fit did not converge. Start nearer to the answer, or add a prior.{cause}"
        )
    return Optimum(objective.unknowns(found.x), covariance, residuals)


class _Objective:
    """The residuals of the data and of the prior, and then zeros whose derivatives only damp the step."""

    data_jacobian: sparse.csr_array  # of the data, at the last point that was accepted

    def __init__(self, terms: Sequence[Term], start: Floats, prior: Prior) -> None:
        self._terms, self._start, self._prior = terms, start, prior
        self._latest: list[Comparison] = []
        self._stage = progress.stage("fitting", unit="steps")
        self.failure: Error | None = None

    def unknowns(self, point: Floats) -> Floats:
        return self._start + point - 1

    def residuals(self, point: Floats) -> Floats:
        x, is_first = self.unknowns(point), not self._latest
        self._stage.done += 1
        try:
            with progress.hidden(), np.errstate(over="ignore"):
                self._latest = [term(x) for term in self._terms]
            of_data = np.concatenate([each.residuals for each in self._latest])
        except Error as error:
            if is_first:
                raise
            self.failure, of_data = error, np.full(self.data_jacobian.shape[0], np.inf)
        if is_first and not (np.abs(of_data) < _FARTHEST).all():
            raise InputError(
                "At the starting values an observable is undefined, or immensely far from its data. "
                "Start from other values."
            )
        return np.concatenate([of_data, self._prior.residuals(x), 0 * x])

    def jacobian(self, point: Floats) -> Floats | sparse.csr_array:
        """The Jacobian at the latest residuals, which is the only point at which SciPy asks for it."""
        with progress.hidden():
            self.data_jacobian = sparse.vstack([each.jacobian() for each in self._latest], format="csr")
        steepness = np.concatenate([each.steepness for each in self._latest])
        of_data = sparse.diags_array(steepness) @ self.data_jacobian
        gradient = of_data.T @ np.concatenate([each.residuals for each in self._latest])
        # A term f that is linear in a rate, or in its inverse, has |f''| = |f'| in the logarithm.
        damping = sparse.diags_array(np.sqrt(np.abs(gradient)))
        whole = sparse.vstack([of_data, self._prior.jacobian, damping], format="csr")
        return whole if len(point) > MOST_DENSE else whole.toarray()


def _inverse(information: Floats) -> Floats:
    scale = np.sqrt(information.diagonal())
    scale[scale == 0] = 1
    scaled = information / scale / scale[:, None] + _RIDGE * len(scale) * np.eye(len(scale))
    inverse = linalg.cho_solve(linalg.cho_factor(scaled), np.eye(len(scale)))
    (free,) = np.nonzero(inverse.diagonal() * _RIDGE * len(scale) ** 2 > 1e-3)
    inverse[free, free] = np.inf
    return inverse / scale / scale[:, None]
