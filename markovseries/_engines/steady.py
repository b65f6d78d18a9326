"""The first check: the steady state of a finite model, with no expansion."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .. import _progress as progress
from .._compilation.dynamics import Dynamics
from .._compilation.exploration import recurrent, whole_generator
from .._compilation.limits import Limit
from .._errors import ConvergenceError
from .._types import Floats
from . import linear
from .census import census_of
from .gth import fronts
from .gth.factors import Distribution, Factors, bytes_needed, scaled
from .relaxation import relax

_AGREEMENT = 1e-13  # between two iterations, relative, in every state
_MOST_SWEEPS = 20_000
_QUICK_ELIMINATION = 1e11  # multiply-adds; a few seconds
_WIDEST_ELIMINATION = 12_000  # states in a level of a breadth-first search; ordering more takes minutes
_STATES_PER_SUM = 4096
_BYTES_PER_RATE = 24  # by row and by column
_ROUNDING = float(np.finfo(float).eps)
_TINY = float(np.finfo(float).tiny)


@dataclass(frozen=True)
class SteadyState:
    """`means` and their absolute `errors` hold the entries of all observables in one row."""

    states: Sequence[Hashable]
    probabilities: Floats
    means: Floats
    errors: Floats


def steady_state(dynamics: Dynamics, limit: Limit) -> SteadyState:
    states, rates = whole_generator(dynamics, limit, census_of(dynamics))
    inside = recurrent(dynamics, states, rates)
    found = stationary(rates if inside.all() else rates[inside][:, inside], limit)
    probabilities = np.zeros(len(states))
    probabilities[inside] = scaled(found.mantissa, found.exponent)
    means, errors = _means(dynamics, list(itertools.compress(states, inside)), found)
    return SteadyState(states, probabilities, means, errors)


def stationary(rates: sparse.csr_array, limit: Limit) -> Distribution:
    """By elimination, unless that is slow or too large and an iteration converges."""
    if (needed := _BYTES_PER_RATE * rates.nnz) > limit.bytes:
        raise limit.refuse(f"The chain has {rates.nnz:,} transitions", needed, "Use a smaller model.")
    width = linear.front(rates)
    progress.stage("ordering states")
    planned = fronts.plan(rates) if width <= linear.WIDEST_FRONT else None
    if planned and planned.operations < _QUICK_ELIMINATION and bytes_needed(rates, planned) <= limit.bytes:
        return Factors(rates, planned, limit).stationary()
    try:
        return _iterate(rates)
    except ConvergenceError:
        if width > _WIDEST_ELIMINATION:
            raise
        progress.stage("ordering states")
        planned = planned or fronts.plan(rates)
        if bytes_needed(rates, planned) > limit.bytes:
            raise
    return Factors(rates, planned, limit).stationary()


def _iterate(rates: sparse.csr_array) -> Distribution:
    """Gauss-Seidel from two starts until they agree. A small residual alone misses a weak link."""
    size, inflows, diagonal = rates.shape[0], rates.T.tocsr(), rates.sum(axis=1)
    noise = np.random.default_rng(0).random(size)
    runs, zero = [np.ones(size), np.linspace(0.1, 1, size) * noise], np.zeros(size)
    stage = progress.stage("iterating", -math.log(_AGREEMENT))
    gaps = []
    for sweep in range(1, _MOST_SWEEPS + 1):
        for x in runs:
            # A step below 1 damps the oscillation that a periodic chain would keep up.
            relax(inflows.indptr, inflows.indices, inflows.data, diagonal, zero, x, 0.95)
            x /= x.sum()
        if sweep % 20 == 0:
            gaps.append(float(np.max(np.abs(runs[0] - runs[1]) / (runs[0] + runs[1] + 1e-290))))
            stage.done = -math.log(gaps[-1] + _TINY)
            if gaps[-1] < _AGREEMENT:
                # Rounding builds up over as many sweeps as the chain takes to mix.
                error = 2 * math.sqrt(size) * gaps[-1] + 4 * _ROUNDING * sweep
                mantissa, exponent = np.frexp(np.maximum(runs[0], _TINY))
                return Distribution(mantissa, exponent.astype(np.int64), error)
            if len(gaps) > 25 and not gaps[-1] < 0.9 * gaps[-25]:
                break
    raise ConvergenceError(
        f"The iteration for {size:,} states did not converge: two starts still differ by {gaps[-1]:.1e}. "
        "The chain mixes too slowly, and is too large to eliminate. Use a smaller model, or more memory."
    )


def _means(dynamics: Dynamics, states: Sequence[Hashable], found: Distribution) -> tuple[Floats, Floats]:
    """The sum of probability times value for each entry of the observables, and its error."""
    width = sum(math.prod(output.shape) for output in dynamics.outputs.values())
    means, magnitudes, is_seen = np.zeros(width), np.zeros(width), np.zeros(width, bool)
    stage = progress.stage("measuring", len(states))
    for start in range(0, len(states), _STATES_PER_SUM):
        stage.done = start
        rows = [
            (n, entry, value)
            for n, state in enumerate(states[start : start + _STATES_PER_SUM], start)
            for entry, _, value in dynamics.observe(state, 0)
        ]
        numbers, entries, values = np.array(rows, float).reshape(-1, 3).T
        numbers, entries = numbers.astype(np.int64), entries.astype(np.int64)
        # A huge value can make up for a probability that is too small for a float.
        mantissa, exponent = np.frexp(values)
        terms = scaled(mantissa * found.mantissa[numbers], exponent + found.exponent[numbers])
        means += np.bincount(entries, terms, width)
        magnitudes += np.bincount(entries, np.abs(terms), width)
        is_seen[entries] = True
    errors = magnitudes * (found.error + 4 * _ROUNDING)
    return means, np.where(is_seen, np.maximum(errors, _TINY), 0.0)
