"""The results that users hold. Their methods only call the functions of this package."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from markovseries._base.errors import AccuracyWarning, InputError
from markovseries._base.types import FilePath, Floats, Number, State
from markovseries._compile.binding import BoundModel
from markovseries._compile.values import number
from markovseries._model.chain import Chain
from markovseries._model.model import Model
from markovseries._states.dynamics import Dynamics
from . import formatting, saving
from .arithmetic import combine_values, undefined
from .records import Coefficients, EstimateRecord, SeriesRecord, Value, by_output, is_numeric
from .resummation import inversion, summation

if TYPE_CHECKING:
    import pandas as pd

Held = TypeVar("Held")


class _OnDemand(Generic[Held]):
    """An attribute that may be set to a function, which is called when it is first read."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: object, owner: type | None = None) -> Held:
        if instance is None:
            return self  # type: ignore[return-value]
        if callable(vars(instance)[self._name]):
            vars(instance)[self._name] = vars(instance)[self._name]()
        return vars(instance)[self._name]

    def __set__(self, instance: object, value: Held | Callable[[], Held]) -> None:
        vars(instance)[self._name] = value


class ObservableSeries(Coefficients):
    """The series sum(c_n * small ** n) of one observable, as `series[name]` gives it.

    Attributes
    ----------
    coefficients : numpy.ndarray
        Row n holds c_n: floats, fractions or formulas. Further axes are the observable's.
    sites : tuple of numpy.ndarray
        For each further axis, its site numbers.
    rounding : numpy.ndarray
        A bound on the rounding error of each coefficient.

    Examples
    --------
    >>> current = ms.solve(ms.load_model("tasep"), 2, {"L": 5, "beta": 1}, exact=True)["current"]
    >>> print(*current.coefficients, current("1/10"))
    0 1 -1 9/100
    """

    def __call__(self, at: Any, order: int | None = None) -> Any:
        """The plain partial sum up to `order`, with the small parameter at a number, an array or a symbol."""
        return summation.partial_sum(self, at, order)

    @property
    def radius(self) -> float | None:
        """An estimate of the radius of convergence, or None with fewer than four terms."""
        return summation.radius(self)


class Series(SeriesRecord[ObservableSeries]):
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
        "sweep" or "graph".
    fallback : str or None
        Why a lattice model ran on the graph engine.

    Examples
    --------
    >>> series = ms.solve(ms.load_model("tasep"), 6, {"L": 20, "beta": 1})
    >>> round(series.estimate(0.1)["current"].value, 6)
    0.09
    """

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
        at, order = summation.small_value(self, at), summation.order_within(order, self.order)
        if (at, order) not in self._latest:
            self._latest.clear()
            self._latest[at, order] = summation.resum(self, at, order)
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
        return inversion.invert(self, observable, number(value, f"The value of '{observable}'", exact=False))

    def table(self, at: Number | None = None) -> pd.DataFrame:
        """The coefficients, a row for each entry, with the estimates if the small parameter has a value."""
        estimate = announced(self.resummed(at)) if at is not None or self._has_value else None
        return formatting.frame(formatting.series_columns(self, estimate))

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

    def _up_to(self, order: int) -> Series:
        if order == self.order:
            return self
        rows = slice(order + 1)
        items = {
            name: replace(item, coefficients=item.coefficients[rows], rounding=item.rounding[rows])
            for name, item in self.items()
        }
        diagnostics = replace(self.diagnostics, occupancy=self.diagnostics.occupancy[rows])
        return Series(items, self.model, self.small, order, self.engine, self.at, self.fallback, diagnostics)

    def __repr__(self) -> str:
        title = f"{self.model}: order {self.order} in {self.small}, {self.engine} engine"
        title += "" if self.at is None else f", at {self.small} = {self.at}"
        estimate = self.resummed() if self._has_value else None
        title += " (not to be trusted)" if estimate is not None and estimate.warnings else ""
        return formatting.text(title, formatting.series_columns(self, estimate))


class Estimate(EstimateRecord[Series]):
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

    # Labelling a million states, or solving a series on the side, can take longer than the result itself.
    probabilities = _OnDemand[dict[State, float] | None]()
    series = _OnDemand[Series | None]()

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
        title = f"{self.model}{'' if self.at is None else f' at {self.small} = {self.at:.6g}'}: {how}"
        return formatting.text(
            title + " (see its warnings)" * bool(self.warnings), formatting.estimate_columns(self)
        )


def document(result: Series | Estimate) -> saving.Json:
    """What `save` and `--json` write."""
    if isinstance(result, Estimate):
        return saving.document(result, result.series, result)
    return saving.document(
        result, result, result.resummed() if result.at is not None and is_numeric(result) else None
    )


def announced(result: Estimate) -> Estimate:
    """Give its warnings, at the line that called the public function."""
    for message in result.warnings:
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    return result


def as_estimate(
    model: Model | Chain,
    source: BoundModel | Dynamics,
    method: str,
    values: Floats,
    errors: Floats,
    combined: Mapping[str, Value] | None = None,
) -> Estimate:
    """`combined` has the combinations of observables, if the method knows how their parts' errors relate."""
    items = by_output(source.outputs, values, errors)
    items |= combined or {
        name: combine_values(definition, items) for name, definition in source.derived.items()
    }
    items = {name: items[name] for name in source.names}
    if model.small is None or model.small not in source.values:
        return Estimate(items, model.name, None, None, method, undefined(items))
    return Estimate(
        items, model.name, model.small, float(source.values[model.small]), method, undefined(items)
    )
