"""Values of observables with their errors, however they were found."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np

from .._errors import AccuracyWarning, InputError, unknown
from . import tables

if TYPE_CHECKING:
    from .series import Series

Item = TypeVar("Item")


class _NoObservable(InputError, KeyError):
    __str__ = InputError.__str__


class ByObservable(Mapping[str, Item], Generic[Item]):
    _items: dict[str, Item]
    __eq__, __hash__ = object.__eq__, object.__hash__

    def __getitem__(self, name: str) -> Item:
        if name not in self._items:
            raise _NoObservable(str(unknown("observable", name, self._items)))
        return self._items[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def save(self, path: Any) -> None:
        """Write the result as JSON, for `load`."""
        from .storage import save

        save(self, path)


@dataclass(frozen=True, eq=False, repr=False)
class Value:
    """`error` is absolute. Both have the observable's shape, and `sites` labels its axes."""

    value: Any
    error: Any
    sites: tuple[np.ndarray, ...]

    def __repr__(self) -> str:
        if self.sites:
            entries = np.array2string(self.value, precision=6, threshold=12)
            return f"{entries} +- {100 * self.relative_error:.2g}%"
        return f"{self.value:.6g} +- {self.error:.2g}"

    @property
    def relative_error(self) -> float:
        """For a profile, in the L1 norm."""
        return relative(self.error, self.value)


def relative(error: Any, value: Any) -> float:
    total, size = float(np.sum(error)), float(np.abs(value).sum())
    return total / size if size else math.inf if total else 0.0


def shaped(flat: np.ndarray, sites: tuple[np.ndarray, ...]) -> Any:
    """`flat` in an observable's shape, and a plain number if it has no axes."""
    return flat.reshape([len(axis) for axis in sites]) if sites else flat.tolist()[0]


@dataclass(eq=False, repr=False)
class Estimate(ByObservable[Value]):
    """Observables by name, at one value of the small parameter. `method` says how they were found."""

    _items: dict[str, Value]
    model: str
    small: str
    at: float
    method: str  # "series", "simulation" or "steady_state"
    warnings: list[str] = field(default_factory=list)
    series: Series | None = None  # the highest order that was solved
    events: int | None = None
    probabilities: dict[Any, float] | None = None  # by state, from steady_state

    def table(self) -> Any:
        """A pandas table with a row for each entry of each observable."""
        return tables.frame(self._columns())

    def _columns(self) -> tables.Columns:
        return {n: (v.sites, {"estimate": v.value, "error": v.error}) for n, v in self.items()}

    def _how(self) -> str:
        if self.method == "series" and self.series is not None:
            return f"series of order {self.series.order}"
        return f"simulation of {self.events:,} events" if self.events is not None else "exact steady state"

    def __repr__(self) -> str:
        title = f"{self.model} at {self.small} = {self.at:.6g}: {self._how()}"
        return tables.text(title + " (see its warnings)" * bool(self.warnings), self._columns())


def announced(result: Estimate) -> Estimate:
    """Give its warnings, at the line that called the public function."""
    for message in result.warnings:
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    return result
