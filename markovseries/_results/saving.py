"""Results to JSON. docs/command-line.md describes the format."""

import json
from typing import Any, TypeAlias

import numpy as np

from markovseries._base.errors import InputError
from markovseries._base.text_files import path_of, replacing
from markovseries._base.types import FilePath, Scalar
from .observable_series import ObservableSeries
from .resummation.diagnostics import Diagnostics, Scale
from .value import Value

FORMAT = 1
Json: TypeAlias = dict[str, Any]


def to_json(value: Any, exact: bool = False) -> Any:
    """Nested lists for JSON, which has no infinity: that is null."""
    array = np.asarray(value)
    if exact:
        from flint import fmpq  # Python refuses to print whole numbers of over 4,300 digits.

        return np.vectorize(lambda x: str(fmpq(x.numerator, x.denominator)), [object])(array).tolist()
    array = array.astype(float) + 0.0
    finite = np.isfinite(array)
    return (array if finite.all() else np.where(finite, array, np.array(None))).tolist()


def observable_json(
    series: ObservableSeries | None, found: Value | None, at: Scalar | None, exact: bool
) -> Json:
    """An observable's series, its estimate, or both."""
    entry: Json = {}
    if series:
        entry["coefficients"] = to_json(series.coefficients, exact)
        if at is not None:
            entry["partial_sum"] = to_json(series(at), exact and not isinstance(at, float))
    if found:
        entry |= {"estimate": to_json(found.value), "error": to_json(found.error)}
    entry["sites"] = [axis.tolist() for axis in (series.sites if series else found.sites if found else ())]
    if series:
        entry |= {"bounds": to_json(series.bounds), "rounding": to_json(series.rounding)}
    if series and series.recipe:
        parts = {name: observable_json(part, None, None, exact) for name, part in series.parts.items()}
        entry |= {"recipe": list(series.recipe), "parts": parts}
    return entry


def diagnostics_json(diagnostics: Diagnostics) -> Json:
    """The diagnostics under the keys of format 1, in which "load" is the occupancy."""
    found = {
        "load": to_json(diagnostics.occupancy),
        "rates": to_json(diagnostics.rates),
        "peaks": to_json(diagnostics.peaks),
    }
    if len((sojourns := diagnostics.sojourns).longest):
        found |= {"sojourns": to_json(sojourns.longest), "arrivals": to_json(sojourns.arrivals)}
    found["scales"] = {name: _scale_json(scale) for name, scale in diagnostics.scales.items()}
    found["crowding"] = [[to_json(values), share, name] for values, share, name in diagnostics.crowding]
    terminations = diagnostics.terminations.items()
    found["endings"] = {name: [last, to_json(log_mgf)] for name, (last, log_mgf) in terminations}
    return found


def _scale_json(scale: Scale) -> list[Any]:
    entry = [*to_json(scale[:2]), scale.is_limited_by_arrivals, to_json(scale.by_depth)]
    return [*entry, True] if scale.is_cumulant else entry


def save(content: Json, path: FilePath) -> None:
    if path_of(path).suffix.lower() in (".csv", ".tsv", ".xlsx"):
        raise InputError(f"save writes JSON, not {path}. For a table use result.table().to_csv(path).")
    text = json.dumps(content)
    with replacing(path) as stream:
        stream.write(text.encode() + b"\n")
