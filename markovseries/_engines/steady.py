"""The first check: the steady state of a finite model, with no expansion."""

import math

import numpy as np
from scipy import sparse

from .._compilation.dynamics import Dynamics
from .._compilation.exploration import recurrent, whole_chain
from .._compilation.limits import Limit
from .._errors import ConvergenceError
from . import linear

_TOLERANCE = 1e-11
_MOST_SWEEPS = 20_000


def steady_state(dynamics: Dynamics, limit: Limit) -> tuple[list[object], np.ndarray, np.ndarray, np.ndarray]:
    """States, their probabilities, the observables, and the observables' errors."""
    space = whole_chain(dynamics, limit)
    inside, size = recurrent(dynamics, space), len(space.states)
    rates = sparse.csr_array((space.value, (space.source, space.target)), shape=(size, size))[inside][
        :, inside
    ]
    direct = linear.front(rates) <= linear.WIDEST_FRONT
    probabilities = np.zeros(size)
    probabilities[inside] = _eliminate(rates) if direct else _iterate(rates)
    means = np.zeros(sum(math.prod(output.shape) for output in dynamics.outputs.values()))
    magnitude = np.zeros(len(means))
    for state, probability in zip(space.states, probabilities.tolist(), strict=True):
        for entry, _, value in dynamics.observe(state, 0):
            means[entry] += probability * value
            magnitude[entry] += probability * abs(value)
    return space.states, probabilities, means, magnitude * (1e-12 if direct else 10 * _TOLERANCE)


def _eliminate(rates: sparse.csr_array) -> np.ndarray:
    size, root = rates.shape[0], 0
    for _ in range(100):
        weights, others = np.ones(size), np.arange(size) != root
        if size > 1:
            solve = linear.factor(rates[others][:, others], rates[others][:, [root]].toarray().ravel())
            weights[others] = solve(rates[[root]].toarray().ravel()[others])
        if weights.max() < 1e250:
            return weights / weights.sum()
        root = int(np.argmax(np.nan_to_num(weights)))  # so unlikely a root that the others overflow
    raise ConvergenceError("The probabilities span more than floats can hold. Narrow the range of the rates.")


def _iterate(rates: sparse.csr_array) -> np.ndarray:
    """Gauss-Seidel from two starts until they agree. A small residual alone misses a weak link."""
    from .gth import relax

    size, inflows, diagonal = rates.shape[0], rates.T.tocsr(), rates.sum(axis=1)
    noise = np.random.default_rng(0).random(size)
    runs, zero = [np.ones(size), np.linspace(0.1, 1, size) * noise], np.zeros(size)
    gaps = []
    for sweep in range(1, _MOST_SWEEPS + 1):
        for x in runs:
            # A step below 1 damps the oscillation that a periodic chain would keep up.
            relax(inflows.indptr, inflows.indices, inflows.data, diagonal, zero, x, 0.95)
            x /= x.sum()
        if sweep % 20 == 0:
            gaps.append(float(np.max(np.abs(runs[0] - runs[1]) / (runs[0] + runs[1] + 1e-290))))
            if gaps[-1] < _TOLERANCE / 100:
                return runs[0]
            if len(gaps) > 25 and not gaps[-1] < 0.9 * gaps[-25]:
                break
    raise ConvergenceError(
        f"The iteration for {size:,} states did not converge: two starts still differ by {gaps[-1]:.1e}. "
        "The chain mixes too slowly. Use a smaller model, or the series."
    )
