"""Results from JSON, of any format so far. docs/command-line.md describes it."""

import json
import math
import re
from fractions import Fraction
from typing import Any

import numpy as np

from markovseries._base.errors import InputError
from markovseries._base.text_files import read_text
from markovseries._base.types import FilePath, Integers
from markovseries._compile.derived_observables import DerivedObservable
from .observable_series import ObservableSeries
from .resummation.diagnostics import TILTS, Crowding, Diagnostics, Scale, Sojourns, Termination
from .saving import FORMAT, Json
from .series import Estimate, Series
from .value import Value

_NEXT = re.compile(r"\S|$")


def load(path: FilePath) -> Any:
    """Read a result that `save` or `--json` wrote, with this or any earlier release.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    Series, Estimate or dict
        Whichever the file holds. The lines of `genes --json` load as a dict by gene, in which a gene
        that could not be solved has its error message in place of a result. So do those of `infer
        --json`, with a dict for each gene.

    Raises
    ------
    InputError
        If the file is not a whole result, or has a later format.

    Examples
    --------
    >>> ms.solve(ms.load_model("tasep"), 2, {"L": 3, "beta": 1}).save("series.json")
    >>> ms.load("series.json").order
    2
    """
    text, position = read_text(path).strip(), 0
    found: list[tuple[str | None, Series | Estimate | Json | str]] = []
    try:
        while position < len(text) or not found:
            start = next(_NEXT.finditer(text, position)).start()
            entry, position = json.JSONDecoder().raw_decode(text, start)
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
    genes = dict(found)
    if len(found) == 1 and None in genes:
        return genes[None]
    if len(genes) < len(found) or None in genes:
        raise InputError(f"{path} holds several results without distinct gene names. Keep one in a file.")
    return genes


def _result(entry: Json) -> Series | Estimate | Json:
    if entry["kind"] == "rates":
        return entry | {key: _numbers(entry[key]) for key in ("rates", "rate_errors") if key in entry}
    series = None if entry["order"] is None else _series(entry)
    if entry["kind"] == "series" and series is not None:
        return series
    if entry["kind"] != "estimate":
        raise KeyError(entry["kind"])
    values = {
        name: Value(_numbers(each["estimate"], math.nan), _numbers(each["error"]), _sites(each))
        for name, each in entry["observables"].items()
    }
    details = entry["warnings"], series, entry["events"], entry.get("probabilities")
    at = None if entry["at"] is None else float(_numbers(entry["at"]))
    return Estimate(values, entry["model"], entry["small"], at, entry["method"], *details)


def _observable(entry: Json) -> ObservableSeries:
    sites, (low, high) = _sites(entry), entry["bounds"]
    shape = (len(entry["coefficients"]), *map(len, sites))
    rows, rounding = (_numbers(entry[key]).reshape(shape) for key in ("coefficients", "rounding"))
    derived = DerivedObservable(*entry["recipe"]) if "recipe" in entry else None
    parts = {name: _observable(part) for name, part in entry.get("parts", {}).items()}
    return ObservableSeries(rows, sites, rounding, (_numbers(low, -math.inf), _numbers(high)), derived, parts)


def _series(entry: Json) -> Series:
    items = {name: _observable(each) for name, each in entry["observables"].items()}
    if any(len(item.coefficients) != entry["order"] + 1 for item in items.values()):
        raise ValueError("the coefficients do not match the order")
    at = None if entry["at"] is None else _numbers(entry["at"])
    how = entry["order"], entry["engine"], at, entry["fallback"], _diagnostics(entry["gauge"])
    return Series(items, entry["model"], entry["small"], *how)


def _sites(observable: Json) -> tuple[Integers, ...]:
    return tuple(np.array(axis, dtype=np.int64) for axis in observable["sites"])


def _diagnostics(entry: Json) -> Diagnostics:
    """The diagnostics of any release. Only "load", which is the occupancy, and "rates" are in every file."""
    sojourns = Diagnostics.sojourns
    if "sojourns" in entry:
        sojourns = Sojourns(_numbers(entry["sojourns"]), _numbers(entry["arrivals"]))
    scales = {}
    for name, (per_particle, in_all, is_limited, by_depth, *is_cumulant) in entry.get("scales", {}).items():
        sizes = _numbers(per_particle), _numbers(in_all)
        scales[name] = Scale(*sizes, is_limited, _numbers(by_depth), *is_cumulant)
    terminations = {
        name: Termination(last_order, _numbers(log_mgf).reshape(-1, len(TILTS)))
        for name, (last_order, log_mgf) in entry.get("endings", {}).items()
    }
    crowding = [Crowding(_numbers(values), share, name) for values, share, name in entry.get("crowding", [])]
    occupancy, rates, peaks = map(_numbers, (entry["load"], entry["rates"], entry.get("peaks", [])))
    return Diagnostics(occupancy, rates, sojourns, scales, terminations, peaks, crowding)


def _numbers(plain: object, missing: float = math.inf) -> Any:
    array = np.array(plain, dtype=object)
    if array.size and isinstance(array.flat[0], str):
        array = np.vectorize(_fraction, [object])(array)
    else:
        floats = np.array(plain, dtype=float)
        array = np.where(np.isnan(floats), missing, floats)
    return array if array.ndim else array.item()


def _fraction(text: str) -> Fraction:
    from flint import fmpq  # Python refuses to read whole numbers of over 4,300 digits.

    value = fmpq(text)
    return Fraction(int(value.p), int(value.q))
