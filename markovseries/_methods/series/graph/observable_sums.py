"""The series of the means, from those of the probabilities.

An observable with the values f(C) = sum(f_k(C) * small ** k) has the coefficients

    F_n = sum(c_(n-k)(C) * f_k(C) over k and over the states C).

The sum takes a chunk of states at a time, so that the values f(C) are never all held.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from markovseries._base import progress
from markovseries._base.types import Floats, Scalars
from markovseries._compile.layout import Output, places_of
from markovseries._linalg.edges import Transitions
from markovseries._linalg.laurent import MatrixPolynomial
from markovseries._linalg.sparse_maps import SparseMap, as_floats, to_flint, zeros
from markovseries._states.dynamics import Dynamics
from markovseries._states.statespace import ObservableRows, StateSpace

_TERMS_PER_SUM, _MOST_SUMS = 100, 128
Coefficients = Sequence[Scalars]  # c_n for each n, over the states up to depth n


class Sums(NamedTuple):
    values: Scalars  # [run, order, entry]
    magnitudes: Floats  # [order, entry]: the first run's sum of |terms|, and 0 in exact numbers
    least_sizes: Floats  # [depth, observable]: its least L1 norm in any state at that depth
    greatest_sizes: Floats


def measure(dynamics: Dynamics, space: StateSpace, runs: Sequence[Coefficients]) -> Sums:
    order, ground = len(runs[0]) - 1, space.states[: space.within(0)]
    background = dynamics.background(ground)
    values = zeros((len(runs), order + 1, dynamics.width), runs[0][0])
    magnitudes = np.zeros(values.shape[1:])
    # The coefficients of order 0 add up to 1, and those of any other to 0.
    values[:, 0] += to_flint(background, dynamics.exact)
    magnitudes[0] += 0 if dynamics.exact else np.abs(background)
    least, greatest = (np.full((space.deepest + 1, len(dynamics.outputs)), end) for end in (np.inf, 0.0))
    stage = progress.stage("measuring", len(space))
    for states, rows in dynamics.observable_rows(space.states, lambda own: order - space.depths(own), ground):
        stage.done, depths = states.stop, space.depths(states)
        for power, matrix in _in_partial_sums(rows, len(depths), dynamics).terms.items():
            for n in range(depths[0], order + 1 - power):
                for run, coefficients in enumerate(runs):
                    values[run, n + power] += _total(matrix(coefficients[n][states]), dynamics.width)
                if not dynamics.exact:
                    magnitudes[n + power] += _total(matrix.magnitude(runs[0][n][states]), dynamics.width)
        if not dynamics.is_symbolic:
            sizes = sizes_in((states, rows), dynamics.outputs, as_floats(background))
            starts = np.flatnonzero(np.diff(depths, prepend=-1))
            own = depths[starts]
            least[own] = np.minimum(least[own], np.minimum.reduceat(sizes, starts, axis=1).T)
            greatest[own] = np.maximum(greatest[own], np.maximum.reduceat(sizes, starts, axis=1).T)
    return Sums(values, magnitudes, least, greatest)


def _in_partial_sums(rows: Transitions, states: int, dynamics: Dynamics) -> MatrixPolynomial:
    """The matrix with its columns repeated for runs of states, since a long sum gathers rounding."""
    width = dynamics.width
    runs = 1 if dynamics.exact else min(1 + len(rows.source) // (4 * width + _TERMS_PER_SUM), _MOST_SUMS)
    columns = rows.target + width * (rows.source * runs // states)
    return MatrixPolynomial(rows._replace(target=columns), runs * width)


def _total(sums: Scalars, width: int) -> Scalars:
    return sums.reshape(-1, width).sum(axis=0) if len(sums) > width else sums


@np.errstate(invalid="ignore")
def sizes_in(chunk: ObservableRows, outputs: Mapping[str, Output], background: Floats) -> Floats:
    """The L1 norm of each observable in each state, with the small parameter at 0."""
    states, (source, entry, power, value) = chunk
    value = np.where(power == 0, as_floats(value), 0.0)
    lengths = [place.stop - place.start for place in places_of(outputs).values()]
    owner, count = np.repeat(np.arange(len(lengths)), lengths), states.stop - states.start
    if value.min(initial=0) < 0 or background.any():
        source, entry, value = SparseMap(source, entry, value, len(background)).merged()
        value = np.abs(background[entry] + value) - np.abs(background[entry])
    sizes = np.bincount(owner[entry] * count + source, value, len(lengths) * count).reshape(-1, count)
    return sizes + np.bincount(owner, np.abs(background), len(lengths)).astype(float)[:, None]
