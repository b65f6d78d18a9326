"""The results that users hold: a `Series`, and an `Estimate` at one value of the small parameter."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from markovseries._base.errors import InputError, warn
from markovseries._base.types import FilePath, Floats, Number, State
from markovseries._compile.values import number
from markovseries._states.dynamics import Dynamics
from . import formatting, saving
from .arithmetic import combine_values, undefined
from .observable_series import ObservableSeries, first_orders, order_within
from .resummation import inversion, summation
from .resummation.diagnostics import Diagnostics
from .value import ByObservable, Value, by_output

if TYPE_CHECKING:
    import pandas as pd

Held = TypeVar("Held")


class _OnDemand(Generic[Held]):
    """An attribute that may be set to a function, which is called when it is first read."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: object, owner: type | None = None) -> Held:
        if instance is None:
            return None  # type: ignore[return-value]  # A dataclass asks the class for the default.
        if callable(vars(instance)[self._name]):
            vars(instance)[self._name] = vars(instance)[self._name]()
        return vars(instance)[self._name]

    def __set__(self, instance: object, value: Held | Callable[[], Held]) -> None:
        vars(instance)[self._name] = value


@dataclass(eq=False, repr=False)
class Series(ByObservable[ObservableSeries]):
    """A steady state as power series: a mapping from each observable's name to its `ObservableSeries`.

    Attributes
    ----------
    model, small : str
        The names of the model and of its small parameter.
    order : int
        The highest power.
    at : number or None
        The small parameter's value, if it was given one.
    engine : str
        "sweep", "graph" or "reference".
    fallback : str or None
        Why a lattice model ran on the graph engine.

    Examples
    --------
    >>> series = ms.solve(ms.load_model("tasep"), 6, {"L": 20, "beta": 1})
    >>> round(series.estimate(0.1)["current"].value, 6)
    0.09
    """

    observables: Mapping[str, ObservableSeries]
    model: str
    small: str
    order: int
    engine: str
    at: Any | None
    fallback: str | None
    diagnostics: Diagnostics

    def estimate(self, at: Number | None = None, order: int | None = None) -> Estimate:
        """Resum the series by Pade approximants, and estimate the errors.

        Parameters
        ----------
        at : number, optional
            The small parameter. By default the value that `solve` was given.
        order : int, optional
            Use the terms up to this one only.

        Returns
        -------
        Estimate

        Raises
        ------
        InputError
            If the small parameter has no value, or the coefficients are formulas.

        Warns
        -----
        AccuracyWarning
            If a relative error passes 10%, or a value is unphysical.
        """
        return announced(self.resummed(at, order))

    def resummed(self, at: Number | None = None, order: int | None = None) -> Estimate:
        """`estimate`, with its warnings only listed in the result."""
        at, order = self._small_value(at), order_within(order, self.order)
        if (at, order) not in self._latest:
            self._latest.clear()
            self._latest[at, order] = summation.resum(self, self.diagnostics, self.small, at, order)
        values, notes = copy.deepcopy(self._latest[at, order])
        return Estimate(values, self.model, self.small, at, "series", notes, self._up_to(order))

    def invert(self, observable: str, value: Number) -> Value:
        """Find the least value of the small parameter at which an observable takes a measured value.

        Parameters
        ----------
        observable : str
            One that is a single number.
        value : number

        Returns
        -------
        Value
            Its error is that of the series, and not of the measurement.

        Raises
        ------
        InputError
            If the series cannot be trusted that far. The message says which values are in reach.
        """

        def value_at(at: float, compare: bool) -> Value:
            values, _ = summation.resum(self, self.diagnostics, self.small, at, self.order, compare)
            return values[observable]

        target = number(value, f"The value of '{observable}'", exact=False)
        return inversion.invert(observable, self[observable], self.small, value_at, target)

    def table(self, at: Number | None = None) -> pd.DataFrame:
        """The coefficients, a row for each entry, with the estimates if the small parameter has a value."""
        estimate = announced(self.resummed(at)) if at is not None or self._has_value else None
        return formatting.frame(self._columns(estimate))

    def save(self, path: FilePath) -> None:
        """Write it as JSON, for `load`. Formulas cannot be saved."""
        saving.save(document(self), path)

    @cached_property
    def _latest(self) -> dict[tuple[float, int], summation.Resummed]:
        """A table, a file and a figure of one result share one resummation."""
        return {}

    @property
    def _has_value(self) -> bool:
        return self.at is not None and is_numeric(self)

    def _small_value(self, at: Number | None) -> float:
        """`at`, or the value that the series was given."""
        if at is None and self.at is None:
            raise InputError(f"'{self.small}' has no value. Pass one, or give it in `values`.")
        if (value := number(self.at if at is None else at, f"'{self.small}'", exact=False)) < 0:
            raise InputError(f"The small parameter '{self.small}' is {at}. It must be 0 or more.")
        return float(value)

    def _up_to(self, order: int) -> Series:
        if order == self.order:
            return self
        items = {name: first_orders(item, order) for name, item in self.items()}
        diagnostics = replace(self.diagnostics, occupancy=self.diagnostics.occupancy[: order + 1])
        return Series(items, self.model, self.small, order, self.engine, self.at, self.fallback, diagnostics)

    def _columns(self, estimate: Estimate | None) -> formatting.Columns:
        columns = {}
        for name, item in self.items():
            named = {f"c{n}": row for n, row in enumerate(item.coefficients)}
            if estimate is not None:
                found = estimate[name]
                named |= {"partial_sum": item(estimate.at), "estimate": found.value, "error": found.error}
            columns[name] = item.sites, named
        return columns

    def __repr__(self) -> str:
        title = f"{self.model}: order {self.order} in {self.small}, {self.engine} engine"
        title += "" if self.at is None else f", at {self.small} = {self.at}"
        estimate = self.resummed() if self._has_value else None
        title += " (not to be trusted)" if estimate is not None and estimate.warnings else ""
        return formatting.text(title, self._columns(estimate))


@dataclass(eq=False, repr=False)
class Estimate(ByObservable[Value]):
    """A steady state at one value of the small parameter: a mapping from each observable to its `Value`.

    Attributes
    ----------
    model, small : str
        The names of the model and of its small parameter.
    at : float
        The small parameter's value. Both are None for a model that has none.
    method : str
        "series", "closure", "simulation" or "steady_state".
    warnings : list of str
        What to beware of.
    series : Series or None
        The highest order that was solved.
    events : int or None
        How many were simulated.
    probabilities : dict or None
        By state, from an exact solve.

    Examples
    --------
    >>> found = ms.steady_state(ms.load_model("tasep"), {"L": 1, "alpha": 1, "beta": 3})
    >>> found.method, found["current"].value
    ('steady_state', 0.75)
    """

    observables: Mapping[str, Value]
    model: str
    small: str | None
    at: float | None
    method: str
    warnings: list[str] = field(default_factory=list)
    # Labelling a million states, or solving a series on the side, can take longer than the result itself.
    series: _OnDemand[Series | None] = _OnDemand()
    events: int | None = None
    probabilities: _OnDemand[dict[State, float] | None] = _OnDemand()

    def table(self) -> pd.DataFrame:
        """The values and errors, a row for each entry of each observable."""
        return formatting.frame(formatting.estimate_columns(self))

    def profiles(self) -> pd.DataFrame:
        """The observables with one axis, side by side with their errors, and a row for each site or codon."""
        import pandas as pd

        if not (names := [name for name, item in self.items() if len(item.sites) == 1]):
            raise InputError("This result has no profile. Ask for an observable such as mean(P[i]).")
        return pd.DataFrame(formatting.profile_rows(self, names), columns=formatting.profile_columns(names))

    def save(self, path: FilePath) -> None:
        """Write it as JSON, for `load`."""
        saving.save(document(self), path)

    def __repr__(self) -> str:
        if self.method == "series" and self.series is not None:
            how = f"series of order {self.series.order}"
        elif self.events is not None:
            how = f"simulation of {self.events:,} events"
        else:
            how = "exact steady state" if self.method == "steady_state" else self.method
        where = "" if self.at is None else f" at {self.small} = {self.at:.6g}"
        title = f"{self.model}{where}: {how}" + " (see its warnings)" * bool(self.warnings)
        return formatting.text(title, formatting.estimate_columns(self))


def is_numeric(series: Series) -> bool:
    """Whether its coefficients are numbers, and not formulas."""
    first = (entry for item in series.values() for entry in item.coefficients.flat[:1])
    return all(isinstance(entry, float | int | Fraction) for entry in first)


def document(result: Series | Estimate) -> saving.Json:
    """What `save` and `--json` write. docs/command-line.md describes the format."""
    series = result if isinstance(result, Series) else result.series
    if series is not None and not is_numeric(series):
        raise InputError("Formulas cannot be saved as JSON. Write them out with sympy.srepr or sympy.latex.")
    estimate = result if isinstance(result, Estimate) else None if result.at is None else result.resummed()
    exact = series is not None and any(item.coefficients.dtype == object for item in series.values())
    at = result.at
    if series is not None and series.at is not None and float(series.at) == at:
        at = series.at  # It may be a fraction.
    found: saving.Json = {
        "format": saving.FORMAT,
        "kind": "series" if result is series else "estimate",
        "model": result.model,
        "order": None if series is None else series.order,
        "engine": None if series is None else series.engine,
        "small": result.small,
        "at": None if at is None else saving.to_json(at, exact and not isinstance(at, float)),
    }
    if series is not None:
        found |= {"fallback": series.fallback, "gauge": saving.diagnostics_json(series.diagnostics)}
    if estimate is not None:
        found |= {"method": estimate.method, "warnings": estimate.warnings, "events": estimate.events}
        if estimate.probabilities is not None:
            found["probabilities"] = {str(state): p for state, p in estimate.probabilities.items()}
    found["observables"] = {
        name: saving.observable_json(
            series[name] if series else None, estimate[name] if estimate else None, at, exact
        )
        for name in result
    }
    return found


def announced(result: Estimate) -> Estimate:
    """Give its warnings, at the line that called the public function."""
    warn(*result.warnings)
    return result


def as_estimate(
    dynamics: Dynamics,
    method: str,
    values: Floats,
    errors: Floats,
    derived: Mapping[str, Value] | None = None,
) -> Estimate:
    """An `Estimate` from flat rows. A method gives the `derived` ones if it knows how errors relate."""
    items = by_output(dynamics.outputs, values, errors)
    items |= derived or {name: combine_values(each, items) for name, each in dynamics.derived.items()}
    items = {name: items[name] for name in dynamics.names}
    model = dynamics.model
    small = model.small if model.small in dynamics.values else None
    at = None if small is None else float(dynamics.values[small])
    return Estimate(items, model.name, small, at, method, undefined(items))
