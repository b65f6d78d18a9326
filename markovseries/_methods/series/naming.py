"""From the flat rows of any engine to a `Series`."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TypeVar

from markovseries._base.errors import LimitError
from markovseries._base.types import Floats, Scalars
from markovseries._compile.layout import places_of
from markovseries._results.arithmetic import combine_series, no_series
from markovseries._results.observable_series import ObservableSeries, first_orders
from markovseries._results.resummation.diagnostics import Diagnostics
from markovseries._results.series import Series
from markovseries._states.dynamics import Dynamics, Problem
from .coefficient_growth import check_ranges

Found = TypeVar("Found", bound=Series)

_MOST_FURTHER_ORDERS = 40


def as_series(
    dynamics: Dynamics,
    engine: str,
    coefficients: Scalars,
    rounding: Floats,
    diagnostics: Diagnostics | None,
    lost_orders: Mapping[str, int],
) -> Series:
    """Name the rows, and work out the derived observables from them."""
    order, items = len(coefficients) - 1, plain_series(dynamics, coefficients, rounding, lost_orders)
    for name, definition in dynamics.derived.items():
        parts = {part: items[part] for part in definition.parts}
        items[name] = replace(combine_series(name, definition, parts), recipe=definition, parts=parts)
    items = {name: items[name] for name in dynamics.names}
    model, diagnostics = dynamics.model, diagnostics or Diagnostics.none(order)
    small = model.small or ""
    return Series(items, model.name, small, order, engine, dynamics.values.get(small), None, diagnostics)


def plain_series(
    dynamics: Dynamics, coefficients: Scalars, rounding: Floats, lost_orders: Mapping[str, int]
) -> dict[str, ObservableSeries]:
    """The series of each plain observable. One that has `lost_orders` is so much shorter: see `in_full`."""
    if coefficients.dtype != object:
        check_ranges(coefficients, rounding)
    items = {}
    for name, part in places_of(dynamics.outputs).items():
        sites, known = dynamics.outputs[name].sites(), len(coefficients) - lost_orders.get(name, 0)
        shape = (known, *map(len, sites))
        rows, errors = coefficients[:known, part].reshape(shape), rounding[:known, part].reshape(shape)
        items[name] = ObservableSeries(rows, sites, errors, dynamics.bounds(name))
    return items


def in_full(solve_to: Callable[[int, Problem], Found], order: int, problem: Problem) -> Found:
    """A series with every row. A division by one that starts late costs orders, so those are solved for."""
    found, further = solve_to(order, problem), order
    items = dict(found.observables)
    while short := [name for name, item in items.items() if len(item.coefficients) <= order]:
        further += order + 1 - min(len(items[name].coefficients) for name in short)
        if further > 2 * order + _MOST_FURTHER_ORDERS:
            raise no_series(short[0], "it divides by something that is 0 at every order tried")
        try:
            higher = solve_to(further, problem._replace(names=short))
        except LimitError as error:
            raise LimitError(f"Order {order} of '{short[0]}' needs order {further}. {error}") from None
        items |= {name: first_orders(higher[name], order) for name in short}
    found.observables = items
    return found
