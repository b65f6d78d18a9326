"""The steady state of a chain that is too wide to eliminate: BiCGSTAB, preconditioned by Gauss-Seidel.

Each round solves for a relative correction to every probability, so that small ones keep their accuracy.
A small residual alone would miss a weak link, so two starts must meet.
"""

import math

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from markovseries._base import progress
from markovseries._base.errors import ConvergenceError
from markovseries._base.types import ROUNDING, Floats
from .distribution import Distribution
from .gauss_seidel import relax

_AGREEMENT = 1e-13  # between the two starts, relative, in every state
_LEAST_AGREEMENT = 1e-11  # where rounding lets them come no closer
_PLAIN_SWEEPS, _STEPS_PER_ROUND, _GAIN_PER_ROUND = 3, 25, 1e-7
_PATIENCE = 10  # rounds, in which the distance must halve
_MOST_CORRECTION = 0.9  # A larger one could make a probability negative.
_DAMPING = 0.95  # A step below 1 damps the oscillation that a periodic chain would keep up.
_FLOOR = 1e-290


class _Sweeps:
    """Gauss-Seidel sweeps of P Q = 0, forwards and back."""

    def __init__(self, rates: sparse.csr_array) -> None:
        self._inflows, self._outflow = rates.T.tocsr(), rates.sum(axis=1)
        self._no_source, self.count = np.zeros(rates.shape[0]), 0

    def __call__(self, x: Floats, step: float = 1.0) -> Floats:
        """Sweep x in place."""
        inflows, self.count = self._inflows, self.count + 1
        relax(inflows.indptr, inflows.indices, inflows.data, self._outflow, self._no_source, x, step)
        return x

    def smoothed(self, x: Floats) -> Floats:
        for _ in range(_PLAIN_SWEEPS):
            self(x, _DAMPING)
        return np.maximum(x / x.sum(), _FLOOR)

    @np.errstate(all="ignore")
    def corrected(self, x: Floats) -> Floats:
        """x * (1 + change), with the change that a sweep would leave as it is."""
        size = len(x)
        operator = linalg.LinearOperator(
            (size, size), lambda change: change - self(change * x) / x, dtype=float
        )
        residual = self(x.copy()) / x - 1
        residual[x <= _FLOOR] = 0
        scale = np.linalg.norm(residual)
        if not 0 < scale < math.inf:
            return x
        noise = ROUNDING * math.sqrt(size) / scale
        change, _ = linalg.bicgstab(
            operator, residual / scale, rtol=_GAIN_PER_ROUND, atol=noise, maxiter=_STEPS_PER_ROUND
        )
        change *= scale
        if not np.linalg.norm(residual - operator @ change) < scale:
            return x
        return x * (1 + np.maximum(change, -_MOST_CORRECTION))


def iterate(rates: sparse.csr_array) -> Distribution:
    size, sweeps = rates.shape[0], _Sweeps(rates)
    starts = np.ones(size), np.linspace(0.1, 1, size) * np.random.default_rng(0).random(size)
    stage = progress.stage("iterating", -math.log(_AGREEMENT))
    one, other = map(sweeps.smoothed, starts)
    distances, shrinkages = [], []
    while True:
        before = one
        one, other = (sweeps.smoothed(sweeps.corrected(x)) for x in (one, other))
        distances.append(distance := float(np.max(np.abs(one - other) / (one + other + _FLOOR / ROUNDING))))
        stage.done = -math.log(distance + _FLOOR)
        has_settled = len(distances) > 2 and distance > distances[-3] / 2
        if distance < (_LEAST_AGREEMENT if has_settled else _AGREEMENT):
            # A random start has only 1 / sqrt(size) of itself in a slow mode, and rounding builds up.
            error = 2 * math.sqrt(size) * distance + 4 * ROUNDING * sweeps.count
            mantissa, exponent = np.frexp(one)
            return Distribution(mantissa, exponent.astype(np.int64), error)
        # An unlikely state takes many rounds to drain, during which the starts need not come closer.
        shrinkages.append(np.log(before / one).max())
        is_draining = min(shrinkages[-_PATIENCE:]) > 1 and len(distances) < -math.log(_FLOOR)
        if len(distances) > _PATIENCE and not distance < distances[-1 - _PATIENCE] / 2 and not is_draining:
            raise ConvergenceError(
                f"The iteration for {size:,} states did not converge: two starts still differ by "
                f"{distance:.1e}. The chain mixes too slowly, and is too large to eliminate. "
                "Use a smaller model, or more memory."
            )
