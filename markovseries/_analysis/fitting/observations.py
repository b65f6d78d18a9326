"""The likelihood of data y, as residuals r whose squares add up to -2 log likelihood, but for a constant.

A measurement with the mean m and the standard error s:   r = (m - y) / s.
A Poisson count with the mean m:   r = sign(m - y) * sqrt(2 (m - y + y log(y / m))), and s = sqrt(m).
"""

import math
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse, special

from markovseries._base.errors import InputError
from markovseries._base.types import Floats, Mask
from markovseries._results.value import Value

Pair: TypeAlias = tuple[ArrayLike | None, ArrayLike]
_CLOSE = 1e-5  # a relative distance within which the deviance would lose its digits


class Observations(NamedTuple):
    """Data, to compare with `observation_matrix @ entries`. All but counts are in units of their error."""

    observation_matrix: sparse.csr_array
    observed: Floats
    is_count: Mask

    @property
    def precision(self) -> float:
        """The relative error with which the data fix a factor that all of them share."""
        return float(np.where(self.is_count, self.observed, self.observed**2).sum() + 1) ** -0.5

    @np.errstate(divide="ignore", invalid="ignore")
    def compare(self, entries: Floats) -> tuple[Floats, Floats, Floats]:
        """The residuals r, the spreads s, and the steepness s * dr/dm, for these predicted entries."""
        expected = self.observation_matrix @ entries
        spread = np.where(self.is_count, np.sqrt(np.maximum(expected, 1e-300)), 1.0)
        gap = expected - self.observed
        is_plain = ~self.is_count | (np.abs(gap) <= _CLOSE * expected)
        deviance = np.sign(gap) * np.sqrt(2 * special.kl_div(self.observed, expected))
        residuals = np.where(is_plain, gap / spread, deviance)
        return residuals, spread, np.where(is_plain, 1.0, gap / spread / deviance)


def observations_of(
    shapes: Mapping[str, tuple[int, ...]], measured: Mapping[str, Value | Pair], counts: Mapping[str, Pair]
) -> Observations:
    sizes = [math.prod(shape) for shape in shapes.values()]
    starts = dict(zip(shapes, np.cumsum([0, *sizes]).tolist(), strict=False))
    entries, factors, observed, is_count = [], [], [], []
    for data, are_counts in ((measured, False), (counts, True)):
        for name, pair in data.items():
            values, scales = _checked(name, pair, shapes[name], are_counts)
            (given,) = np.nonzero(~np.isnan(values))
            entries.append(starts[name] + given)
            factors.append(scales[given] if are_counts else 1 / scales[given])
            observed.append(values[given] * (1 if are_counts else factors[-1]))
            is_count.append(np.full(len(given), are_counts))
    if not (count := sum(map(len, entries))):
        raise InputError("Every datum is NaN. Give at least one number.")
    places = np.arange(count), np.concatenate(entries)
    observation_matrix = sparse.csr_array((np.concatenate(factors), places), shape=(count, sum(sizes)))
    return Observations(observation_matrix, np.concatenate(observed), np.concatenate(is_count))


def as_arrays(pair: Value | Pair, demand: str) -> tuple[Floats, Floats]:
    try:
        if not isinstance(pair, Value | tuple):
            raise TypeError
        first, second = (pair.value, pair.error) if isinstance(pair, Value) else pair
        return np.ma.asarray(first, float).filled(np.nan), np.asarray(second, float)
    except (TypeError, ValueError):
        raise InputError(f"{demand} of numbers or arrays.") from None


def _checked(
    name: str, pair: Value | Pair, shape: tuple[int, ...], are_counts: bool
) -> tuple[Floats, Floats]:
    datum, scale = ("counts", "exposure") if are_counts else ("value", "error")
    values, scales = as_arrays(pair, f"The data of '{name}' must be a tuple ({datum}, {scale})")
    if values.shape != shape or scales.shape not in (shape, ()):
        raise InputError(
            f"'{name}' has the shape {shape}, but its data have {values.shape} and {scales.shape}. "
            "Give every entry, with NaN for one that was not measured."
        )
    values, scales = values.ravel(), np.broadcast_to(scales, shape).ravel()
    is_given = ~np.isnan(values)
    if np.isinf(values).any() or (are_counts and (values < 0).any()):
        raise InputError(f"The data of '{name}' must be finite{', and 0 or more' * are_counts}.")
    if not ((scales > 0) & (scales < np.inf))[is_given].all():
        raise InputError(f"The {scale} of '{name}' must be finite and above 0.")
    if not are_counts and not (np.abs(values) < 1e15 * scales)[is_given].all():
        raise InputError(f"The error of '{name}' is below the rounding of its value. Give a larger one.")
    return values, scales
