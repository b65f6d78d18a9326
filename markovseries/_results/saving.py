"""Results to JSON. docs/command-line.md describes the format."""

from __future__ import annotations

import json
from typing import Any, TypeAlias

import numpy as np

from markovseries._base.errors import InputError
from markovseries._base.text_files import path_of, replacing
from markovseries._base.types import FilePath
from .records import AnyEstimate, AnySeries, Coefficients, is_numeric
from .resummation.diagnostics import Diagnostics
from .resummation.summation import partial_sum

FORMAT = 1
Json: TypeAlias = dict[str, Any]


def _plain(value: Any, exact: bool = False) -> Any:
    """Nested lists for JSON, which has no infinity: that is null."""
    array = np.asarray(value)
    if exact:
        from flint import fmpq  # Python refuses to print whole numbers of over 4,300 digits.

        return np.vectorize(lambda x: str(fmpq(x.numerator, x.denominator)), [object])(array).tolist()
    array = array.astype(float) + 0.0
    finite = np.isfinite(array)
    if finite.all():
        return array.tolist()
    entries = np.array(array, dtype=object)
    entries[~finite] = None
    return entries.tolist()


def document(result: AnySeries | AnyEstimate, series: AnySeries | None, estimate: AnyEstimate | None) -> Json:
    """`result` is one of the other two."""
    if series is not None and not is_numeric(series):
        raise InputError("Formulas cannot be saved as JSON. Write them out with sympy.srepr or sympy.latex.")
    exact = series is not None and any(terms.coefficients.dtype == object for terms in series.values())
    at = result.at if series is None or series.at is None or float(series.at) != result.at else series.at
    found: Json = {
        "format": FORMAT,
        "kind": "series" if result is series else "estimate",
        "model": result.model,
        "order": None if series is None else series.order,
        "engine": None if series is None else series.engine,
        "small": result.small,
        "at": None if at is None else _plain(at, exact and not isinstance(at, float)),
    }
    observables: dict[str, Json] = {name: {} for name in result}
    if series is not None:
        found |= {"fallback": series.fallback, "gauge": _diagnostics(series.diagnostics)}
        for name, terms in series.items():
            observables[name]["coefficients"] = _plain(terms.coefficients, exact)
            if at is not None:
                observables[name]["partial_sum"] = _plain(
                    partial_sum(terms, at), exact and not isinstance(at, float)
                )
    if estimate is not None:
        found |= {"method": estimate.method, "warnings": estimate.warnings, "events": estimate.events}
        for name, item in estimate.items():
            observables[name] |= {"estimate": _plain(item.value), "error": _plain(item.error)}
        if estimate.probabilities is not None:
            found["probabilities"] = {str(state): p for state, p in estimate.probabilities.items()}
    for name, entry in observables.items():
        entry["sites"] = [axis.tolist() for axis in result[name].sites]
        if series is not None:
            entry |= {"bounds": _plain(series[name].bounds), "rounding": _plain(series[name].rounding)}
            if recipe := series[name].recipe:
                parts = {key: _part(part, exact) for key, part in series[name].parts.items()}
                entry |= {"recipe": list(recipe), "parts": parts}
    return found | {"observables": observables}


def _part(part: Coefficients, exact: bool) -> Json:
    return {
        "coefficients": _plain(part.coefficients, exact),
        "sites": [axis.tolist() for axis in part.sites],
        "bounds": _plain(part.bounds),
        "rounding": _plain(part.rounding),
    }


def _diagnostics(diagnostics: Diagnostics) -> Json:
    found = {
        "load": _plain(diagnostics.occupancy),
        "rates": _plain(diagnostics.rates),
        "peaks": _plain(diagnostics.peaks),
    }
    if len(diagnostics.sojourns.longest):
        found |= {
            "sojourns": _plain(diagnostics.sojourns.longest),
            "arrivals": _plain(diagnostics.sojourns.arrivals),
        }
    found["scales"] = {
        name: [
            *_plain(scale[:2]),
            scale.is_limited_by_arrivals,
            _plain(scale.by_depth),
            *[True] * scale.is_cumulant,
        ]
        for name, scale in diagnostics.scales.items()
    }
    found["crowding"] = [[_plain(values), share, name] for values, share, name in diagnostics.crowding]
    found["endings"] = {
        name: [last, _plain(log_mgf)] for name, (last, log_mgf) in diagnostics.terminations.items()
    }
    return found


def save(content: Json, path: FilePath) -> None:
    if path_of(path).suffix.lower() in (".csv", ".tsv", ".xlsx"):
        raise InputError(f"save writes JSON, not {path}. For a table use result.table().to_csv(path).")
    text = json.dumps(content)
    with replacing(path) as stream:
        stream.write(text.encode() + b"\n")
