"""Work out a derived observable from its parts: from their values, or from their series."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from fractions import Fraction
from typing import NamedTuple, TypeVar

import numpy as np

from markovseries._base.errors import InputError
from markovseries._base.types import ROUNDING, Floats, Integers, Scalars
from markovseries._compile.derived_observables import (
    DerivedObservable,
    Tree,
    derivative_name,
    derivative_of_derived,
)
from markovseries._linalg.power_series import NoSeries, PowerSeries
from markovseries._model.chain import Chain
from markovseries._model.model import Model
from .observable_series import ObservableSeries
from .value import Value, as_value

Sites = tuple[Integers, ...]
_UNDERFLOW = float(np.finfo(float).tiny)
_OPERATORS = {"+": operator.add, "*": operator.mul, "/": operator.truediv}


class Alignment:
    """The entries of a derived observable. Parts that share an index meet at the sites that all have."""

    def __init__(self, definition: DerivedObservable, sites: Sequence[Sites]) -> None:
        common: dict[int, Integers] = {}
        for axes, own in zip(definition.axes, sites, strict=True):
            for axis, numbers in zip(axes, own, strict=True):
                common[axis] = np.intersect1d(common.get(axis, numbers), numbers)
        self.sites = tuple(common[axis] for axis in sorted(common))
        self.shape = tuple(map(len, self.sites))
        grid = [each.ravel() for each in np.meshgrid(*self.sites, indexing="ij")]
        self.entries = []  # by part, its entry for each entry of the result
        for axes, own in zip(definition.axes, sites, strict=True):
            entry = np.zeros(math.prod(self.shape), np.int64)
            for axis, numbers in zip(axes, own, strict=True):
                entry = entry * len(numbers) + np.searchsorted(numbers, grid[axis])
            self.entries.append(entry)

    def where(self, entry: int) -> str:
        places = np.unravel_index(entry, self.shape) if self.shape else ()
        numbers = ", ".join(str(axis[k]) for axis, k in zip(self.sites, places, strict=True))
        return f", in entry [{numbers}]" if math.prod(self.shape) > 1 else ""


class _Ball(NamedTuple):
    """Values, each within a distance of the true one."""

    centre: Floats
    radius: Floats

    def __add__(self, other: _Ball) -> _Ball:  # type: ignore[override]
        return _rounded(self.centre + other.centre, self.radius + other.radius)

    def __mul__(self, other: _Ball) -> _Ball:  # type: ignore[override]
        radius = np.abs(self.centre) * other.radius + self.radius * (np.abs(other.centre) + other.radius)
        underflow = _UNDERFLOW * (self.centre != 0) * (other.centre != 0)
        return _rounded(self.centre * other.centre, radius + underflow)

    def __truediv__(self, other: _Ball) -> _Ball:
        quotient, least = self.centre / other.centre, np.maximum(np.abs(other.centre) - other.radius, 0)
        return _rounded(quotient, (self.radius + np.abs(quotient) * other.radius) / least)

    def __pow__(self, exponent: Fraction) -> _Ball:
        ends = np.array([self.centre, self.centre - self.radius, self.centre + self.radius])
        if exponent.denominator > 1:  # A variance can come out just below 0.
            ends = np.where(ends[2] >= 0, np.maximum(ends, 0), np.nan)
        powers = ends ** float(exponent)
        return _rounded(powers[0], np.abs(powers - powers[0]).max(axis=0) + _UNDERFLOW * (self.centre != 0))


def _rounded(centre: Floats, radius: Floats) -> _Ball:
    return _Ball(centre, radius + ROUNDING * np.abs(centre))


Number = TypeVar("Number", _Ball, PowerSeries)


def _evaluate(tree: Tree, parts: Sequence[Number], constant: Callable[[Fraction], Number]) -> Number:
    operation, *arguments = tree
    if operation == "part":
        return parts[arguments[0]]
    if operation == "number":
        return constant(Fraction(arguments[0]))
    if operation == "^":
        return _evaluate(arguments[0], parts, constant) ** Fraction(arguments[1])
    return functools.reduce(_OPERATORS[operation], [_evaluate(each, parts, constant) for each in arguments])


@np.errstate(all="ignore")
def combine_rows(
    definition: DerivedObservable, values: Sequence[Floats], errors: Sequence[Floats]
) -> tuple[Floats, Floats]:
    """The values and errors from those of aligned parts. An undefined one is NaN, with an infinite error."""
    balls = [_Ball(*pair) for pair in zip(values, errors, strict=True)]
    zero = np.zeros(np.shape(values[0]))
    centre, radius = _evaluate(definition.formula, balls, lambda number: _rounded(zero + float(number), zero))
    return np.where(np.isfinite(centre), centre, np.nan), np.where(np.isnan(radius + centre), np.inf, radius)


def combine_values(definition: DerivedObservable, found: Mapping[str, Value]) -> Value:
    """The value of a derived observable. Its error holds if those of the parts do, however they relate."""
    parts = [found[name] for name in definition.parts]
    alignment = Alignment(definition, [part.sites for part in parts])
    pairs = list(zip(parts, alignment.entries, strict=True))
    values = [np.ravel(part.value)[entries] for part, entries in pairs]
    errors = [np.ravel(part.error)[entries] for part, entries in pairs]
    return as_value(*combine_rows(definition, values, errors), alignment.sites)


def by_chain_rule(model: Model | Chain, names: Iterable[str], found: Mapping[str, Value]) -> dict[str, Value]:
    """The derivatives of these observables, from the values and derivatives of the plain ones."""
    return {
        name: combine_values(derivative_of_derived(model.structure, name), found)
        if isinstance(model, Model) and name in model.structure.combinations
        else found[derivative_name(name)]
        for name in names
    }


def undefined(found: Mapping[str, Value]) -> list[str]:
    """A warning for each observable that has no value."""
    return [
        f"'{name}' is NaN where it divides by 0 or by less than a float holds, or takes a negative root."
        for name, item in found.items()
        if np.isnan(item.value).any()
    ]


@np.errstate(over="ignore", invalid="ignore")
def combine_series(
    name: str, definition: DerivedObservable, found: Mapping[str, ObservableSeries]
) -> ObservableSeries:
    """The series of a derived observable. A denominator that starts at order k costs the last k rows."""
    parts = [found[part] for part in definition.parts]
    alignment = Alignment(definition, [part.sites for part in parts])

    def aligned(rows: Scalars, entries: Integers) -> Scalars:
        return rows.reshape(len(rows), math.prod(rows.shape[1:]))[:, entries]

    series = [
        PowerSeries(aligned(part.coefficients, entries), aligned(part.rounding, entries))
        for part, entries in zip(parts, alignment.entries, strict=True)
    ]
    longest = max(series, key=lambda each: len(each.rows))
    try:
        result = _evaluate(definition.fraction, series, longest.constant)
    except NoSeries as error:
        raise no_series(name, f"{error}{alignment.where(error.entry)}") from None
    shape = (len(result.rows), *alignment.shape)
    return ObservableSeries(result.rows.reshape(shape), alignment.sites, result.errors.reshape(shape))


class NotASeries(InputError):
    """An observable has a value, but no power series."""


def no_series(name: str, cause: str) -> NotASeries:
    return NotASeries(
        f"'{name}' has no power series: {cause}. Declare it in another form, leave it out, or take it at a "
        "value of the small parameter, as estimate and steady_state do."
    )
