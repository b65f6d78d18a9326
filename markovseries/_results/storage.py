"""Results as JSON. docs/command-line.md describes the format."""

from __future__ import annotations

import json
import math
import re
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from .._errors import InputError
from .estimates import Estimate, Value
from .files import path_of, read_text, replacing
from .gauge import TILTS, Crowding, Ending, Gauge, Scale, Timing
from .series import Series, Terms

FORMAT = 1
_SPACE = re.compile(r"\s*")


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


def document(result: Series | Estimate) -> dict[str, Any]:
    series = result if isinstance(result, Series) else result.series
    if series is not None and not series._is_numeric:
        raise InputError("Formulas cannot be saved as JSON. Write them out with sympy.srepr or sympy.latex.")
    estimate = result if isinstance(result, Estimate) else None if result.at is None else result._estimate()
    exact = series is not None and any(terms.coefficients.dtype == object for terms in series.values())
    at = result.at if series is None or series.at is None or float(series.at) != result.at else series.at
    found: dict[str, Any] = {
        "format": FORMAT,
        "kind": "series" if result is series else "estimate",
        "model": result.model,
        "order": None if series is None else series.order,
        "engine": None if series is None else series.engine,
        "small": result.small,
        "at": None if at is None else _plain(at, exact and not isinstance(at, float)),
    }
    observables: dict[str, dict[str, Any]] = {name: {} for name in result}
    if series is not None:
        found |= {"fallback": series.fallback, "gauge": _gauge_document(series._gauge)}
        for name, terms in series.items():
            observables[name]["coefficients"] = _plain(terms.coefficients, exact)
            if at is not None:
                observables[name]["partial_sum"] = _plain(terms(at), exact and not isinstance(at, float))
    if estimate is not None:
        found |= {"method": estimate.method, "warnings": estimate.warnings, "events": estimate.events}
        for name, item in estimate.items():
            observables[name] |= {"estimate": _plain(item.value), "error": _plain(item.error)}
        if estimate.probabilities is not None:
            found["probabilities"] = {str(state): p for state, p in estimate.probabilities.items()}
    for name, entry in observables.items():
        entry["sites"] = [axis.tolist() for axis in result[name].sites]
        if series is not None:
            entry |= {"bounds": _plain(series[name]._bounds), "rounding": _plain(series[name]._rounding)}
    return found | {"observables": observables}


def _gauge_document(gauge: Gauge) -> dict[str, Any]:
    found = {"load": _plain(gauge.load), "rates": _plain(gauge.rates), "peaks": _plain(gauge.peaks)}
    if len(gauge.timing.sojourns):
        found |= {"sojourns": _plain(gauge.timing.sojourns), "arrivals": _plain(gauge.timing.arrivals)}
    found["scales"] = {
        name: [*_plain(scale[:2]), scale.is_flux, _plain(scale.by_depth)]
        for name, scale in gauge.scales.items()
    }
    found["crowding"] = [[_plain(values), share, name] for values, share, name in gauge.crowding]
    found["endings"] = {name: [last, _plain(slopes)] for name, (last, slopes) in gauge.endings.items()}
    return found


def _gauge(entry: dict[str, Any]) -> Gauge:
    """Only `load` and `rates` are in every file."""
    scales = {
        name: Scale(_numbers(one), _numbers(every), is_flux, _numbers(by_depth))
        for name, (one, every, is_flux, by_depth) in entry.get("scales", {}).items()
    }
    gauge = Gauge(
        _numbers(entry["load"]),
        _numbers(entry["rates"]),
        scales=scales,
        peaks=_numbers(entry.get("peaks", [])),
    )
    if "sojourns" in entry:
        gauge = replace(gauge, timing=Timing(_numbers(entry["sojourns"]), _numbers(entry["arrivals"])))
    gauge = replace(gauge, crowding=[Crowding(_numbers(v), *rest) for v, *rest in entry.get("crowding", [])])
    endings = entry.get("endings", {}).items()
    return replace(
        gauge,
        endings={name: Ending(last, _numbers(s).reshape(-1, len(TILTS))) for name, (last, s) in endings},
    )


def save(result: Any, path: Any) -> None:
    if path_of(path).suffix.lower() in (".csv", ".tsv", ".xlsx"):
        raise InputError(f"save writes JSON, not {path}. For a table use result.table().to_csv(path).")
    text = json.dumps(document(result))
    with replacing(path) as stream:
        stream.write(text.encode() + b"\n")


def load(path: Any) -> Any:
    """A result saved by `save` or `--json`. The lines of `genes --json` load as a dict by gene.

    There a gene that could not be solved has its error message in place of a result.
    """
    text, position = read_text(path).strip(), 0
    found: list[tuple[str | None, Any]] = []
    try:
        while position < len(text) or not found:
            entry, position = json.JSONDecoder().raw_decode(text, _SPACE.match(text, position).end())  # type: ignore[union-attr]
            if entry["format"] > FORMAT:
                raise InputError(f"{path} has format {entry['format']}. Upgrade markovseries to read it.")
            found.append((entry.get("gene"), entry.get("failure") or _result(entry)))
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}, line {error.lineno}: {error.msg}. Give a whole file from --json."
        ) from None
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, ZeroDivisionError) as error:
        raise InputError(
            f"{path} is not a markovseries result ({error!r}). Give a file from --json."
        ) from None
    if len(found) == 1 and found[0][0] is None:
        return found[0][1]
    if len(genes := dict(found)) < len(found) or None in genes:
        raise InputError(f"{path} holds several results without distinct gene names. Keep one in a file.")
    return genes


def _numbers(plain: Any, missing: float = math.inf) -> Any:
    array = np.array(plain, dtype=object)
    if array.size and isinstance(array.flat[0], str):
        from flint import fmpq

        array = np.vectorize(lambda text: Fraction(int((x := fmpq(text)).p), int(x.q)), [object])(array)
    else:
        array = np.where(np.isnan(floats := np.array(plain, dtype=float)), missing, floats)
    return array if array.ndim else array.item()


def _result(entry: dict[str, Any]) -> Series | Estimate:
    terms, values = {}, {}
    for name, each in entry["observables"].items():
        sites = tuple(np.array(axis, dtype=np.int64) for axis in each["sites"])
        shape = tuple(map(len, sites))
        if entry["order"] is not None:
            rows, rounding = (
                _numbers(each[k]).reshape(entry["order"] + 1, *shape) for k in ("coefficients", "rounding")
            )
            low, high = each["bounds"]
            terms[name] = Terms(rows, sites, rounding, (_numbers(low, -math.inf), _numbers(high)))
        if {"series": False, "estimate": True}[entry["kind"]]:
            values[name] = Value(_numbers(each["estimate"]), _numbers(each["error"]), sites)
    model, small, at = entry["model"], entry["small"], None if entry["at"] is None else _numbers(entry["at"])
    series = None
    if entry["order"] is not None:
        gauge = _gauge(entry["gauge"])
        series = Series(terms, model, small, entry["order"], entry["engine"], at, entry["fallback"], gauge)
    if entry["kind"] == "series" and series is not None:
        return series
    details = entry["warnings"], series, entry["events"], entry.get("probabilities")
    return Estimate(values, model, small, float(entry["at"] if at is None else at), entry["method"], *details)
