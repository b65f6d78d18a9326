"""From the series of a model's observables to their values, errors and warnings."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from markovseries._base.errors import InputError
from markovseries._results.arithmetic import combine_values, undefined
from markovseries._results.observable_series import ObservableSeries, in_floats
from markovseries._results.value import Value, as_value
from .diagnostics import Diagnostics
from .error_estimate import Terms, assess

UNTRUSTED = 0.1  # the relative error from which a warning is given


class Resummed(NamedTuple):
    values: dict[str, Value]
    warnings: list[str]


def resum(
    series: Mapping[str, ObservableSeries],
    diagnostics: Diagnostics,
    small: str,
    at: float,
    order: int,
    compare: bool = True,
) -> Resummed:
    """The values at `small` = `at`.

    `compare` lets a lower order's error stand where it covers this order's value, and takes longer.
    """
    plain = {name: item for name, item in series.items() if not item.recipe}
    plain |= {name: part for item in series.values() for name, part in item.parts.items()}
    terms = {name: _terms(item, at, order) for name, item in plain.items()}
    assessed = assess(terms, diagnostics, at, order, compare)
    found = {name: as_value(*pair, plain[name].sites) for name, pair in assessed.found.items()}
    for name, item in series.items():
        if item.recipe and at == 0:
            found[name] = as_value(in_floats(item)[0], item.rounding[:1].ravel(), item.sites)
        elif item.recipe:
            found[name] = combine_values(item.recipe, found)
    found = {name: found[name] for name in series}
    notes = assessed.unphysical + undefined(found)
    loose = {name: item.relative_error for name, item in found.items() if item.relative_error > UNTRUSTED}
    if at and loose:
        size = f"reaches {worst:.0%}" if (worst := max(loose.values())) < 10 else "exceeds the value"
        notes.append(
            f"Order {order} cannot be trusted at {small} = {at:.6g}: "
            f"the error of {', '.join(loose)} {size}. {assessed.remedy}"
        )
    return Resummed(found, notes)


def _terms(series: ObservableSeries, at: float, order: int) -> Terms:
    flat = in_floats(series)[: order + 1]
    rounding = np.maximum(series.rounding[: order + 1].reshape(flat.shape), 4e-16 * np.abs(flat))
    with np.errstate(over="ignore", invalid="ignore"):
        powers = at ** np.arange(order + 1.0)[:, None]
        terms = flat * powers
    if not np.isfinite(terms).all():
        raise InputError(f"At {at:g} the terms of the series are too large for floats. Simulate instead.")
    return Terms(terms, rounding * powers, series.bounds)
