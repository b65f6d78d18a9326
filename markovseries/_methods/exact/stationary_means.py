"""The stationary distribution P of the whole chain, and each observable's mean, sum_x P(x) f(x)."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from markovseries._base import costs, progress
from markovseries._base.errors import InputError
from markovseries._base.limits import Limit
from markovseries._base.types import ROUNDING, Floats
from markovseries._linalg.solvers.distribution import Distribution, scaled
from markovseries._linalg.solvers.factorise import stationary
from markovseries._states.dynamics import Dynamics
from markovseries._states.exploration import recurrent, whole_generator
from markovseries._states.statespace import STATES_PER_CHUNK, selected
from markovseries._states.truncation.cutoffs import Weighted, solve_truncated

_TINY = float(np.finfo(float).tiny)


@dataclass(frozen=True)
class SteadyState:
    """`means` and their absolute `errors` hold the entries of all observables in one row."""

    states: Sequence[Hashable]
    probabilities: Floats
    means: Floats
    errors: Floats

    def weighted(self) -> Weighted:
        return Weighted(self.states, [self.probabilities], self.means[None], self.errors[None])


def stationary_means(dynamics: Dynamics, limit: Limit) -> SteadyState:
    found, errors = solve_truncated(dynamics, lambda finite: _of_finite_chain(finite, limit))
    return replace(found, errors=found.errors + np.ravel(errors))


def _of_finite_chain(dynamics: Dynamics, limit: Limit) -> SteadyState:
    states, rates = whole_generator(dynamics, limit, costs.EXACT_SOLVE)
    with np.errstate(over="ignore"):
        if not np.isfinite(totals := rates.sum(axis=1)).all():
            state = dynamics.label(states[int(np.argmax(totals))])
            raise InputError(f"The rates from '{state}' add up to more than a float holds. Rescale time.")
    inside = recurrent(dynamics, states, rates)
    found = stationary(rates if inside.all() else rates[inside][:, inside], limit)
    probabilities = np.zeros(len(states))
    probabilities[inside] = scaled(found.mantissa, found.exponent)
    recurrent_states = states if inside.all() else selected(states, np.flatnonzero(inside))
    return SteadyState(states, probabilities, *_means(dynamics, recurrent_states, found))


def _means(dynamics: Dynamics, states: Sequence[Hashable], found: Distribution) -> tuple[Floats, Floats]:
    """The sum of probability times value for each entry of the observables, and its error."""
    width = dynamics.width
    means, magnitudes, is_seen = np.zeros(width), np.zeros(width), np.zeros(width, bool)
    stage = progress.stage("measuring", len(states))
    for own, (source, entries, _, values) in dynamics.observable_rows(states):
        stage.done, numbers = own.stop, own.start + source
        # A huge value can make up for a probability that is too small for a float.
        mantissa, exponent = np.frexp(values)
        terms = scaled(mantissa * found.mantissa[numbers], exponent + found.exponent[numbers])
        means += np.bincount(entries, terms, width)
        magnitudes += np.bincount(entries, np.abs(terms), width)
        is_seen[entries] = True
    errors = magnitudes * (found.error + ROUNDING * (4 + min(len(states), STATES_PER_CHUNK) / 4))
    return means, np.where(is_seen, np.maximum(errors, _TINY), 0.0)
