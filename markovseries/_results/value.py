"""A value with its error, and the mapping by observable that every result is."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from markovseries._base.errors import InputError, unknown
from markovseries._base.types import Floats, Integers
from markovseries._compile.layout import Output, places_of

Item = TypeVar("Item", covariant=True)


class _NoObservable(InputError, KeyError):
    __str__ = InputError.__str__


class ByObservable(Mapping[str, Item], Generic[Item]):
    observables: Mapping[str, Item]
    __eq__, __hash__ = object.__eq__, object.__hash__

    def __getitem__(self, name: str) -> Item:
        if name not in self.observables:
            raise _NoObservable(str(unknown("observable", name, self.observables)))
        return self.observables[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.observables)

    def __len__(self) -> int:
        return len(self.observables)


@dataclass(frozen=True, eq=False, repr=False)
class Value:
    """The value of one observable, with its error.

    Attributes
    ----------
    value : float or numpy.ndarray
        A number, or an array with an axis for each index of the observable.
    error : float or numpy.ndarray
        The absolute error, in the same shape. From a simulation it is one standard error.
    sites : tuple of numpy.ndarray
        For each axis, its site numbers.

    Examples
    --------
    >>> density = ms.steady_state(ms.load_model("tasep"), {"L": 2, "alpha": 1, "beta": 1})["density"]
    >>> density.sites[0].tolist(), density.value.round(3).tolist()
    ([1, 2], [0.6, 0.4])
    """

    value: Any
    error: Any
    sites: tuple[Integers, ...]

    def __repr__(self) -> str:
        if self.sites:
            entries = np.array2string(self.value, precision=6, threshold=12)
            return f"{entries} +- {100 * self.relative_error:.2g}%"
        return f"{self.value:.6g} +- {self.error:.2g}"

    @property
    def relative_error(self) -> float:
        """sum(error) / sum(abs(value)), which for a profile is in the L1 norm."""
        return relative(self.error, self.value)


def relative(error: Floats | float, value: Floats | float) -> float:
    total, size = float(np.sum(error)), float(np.abs(value).sum())
    return total / size if size > 0 else math.inf if total else 0.0


def as_value(flat: Floats, errors: Floats, sites: tuple[Integers, ...]) -> Value:
    """A `Value` from an observable's entries in one row."""
    if not sites:
        return Value(flat.item(), errors.item(), sites)
    shape = [len(axis) for axis in sites]
    return Value(flat.reshape(shape), errors.reshape(shape), sites)


def by_output(outputs: Mapping[str, Output], values: Floats, errors: Floats) -> dict[str, Value]:
    """The `Value` of each observable, from the flat rows of an engine."""
    places = places_of(outputs).items()
    return {name: as_value(values[place], errors[place], outputs[name].sites()) for name, place in places}
