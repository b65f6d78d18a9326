"""Results as tables: for pandas, and as short text for a person."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from markovseries._base.types import Integers
from .value import Value

if TYPE_CHECKING:
    import pandas as pd

_LONGEST_PROFILE = 12
Columns = Mapping[str, tuple[Sequence[Integers], Mapping[str, Any]]]  # by observable: sites, named columns


def estimate_columns(estimate: Mapping[str, Value]) -> Columns:
    return {
        name: (item.sites, {"estimate": item.value, "error": item.error}) for name, item in estimate.items()
    }


def frame(observables: Columns) -> pd.DataFrame:
    """A row for each entry of each observable."""
    import pandas as pd

    rows = []
    for name, (sites, columns) in observables.items():
        arrays = {label: np.asarray(column) for label, column in columns.items()}
        for place in np.ndindex(*map(len, sites)):
            at = {f"site{k + 1 if k else ''}": int(axis[place[k]]) for k, axis in enumerate(sites)}
            rows.append({"observable": name, **at, **{label: a[place] for label, a in arrays.items()}})
    table = pd.DataFrame(rows)
    places = [column for column in table if column.startswith("site")]
    table = table.astype(dict.fromkeys(places, "Int64"))
    return table[sorted(table, key=lambda column: (column != "observable", column not in places))]


def profile_columns(names: Iterable[str]) -> list[str]:
    return ["site", *(column for name in names for column in (name, f"{name}_error"))]


def profile_rows(estimate: Mapping[str, Value], names: Sequence[str]) -> list[list[float | None]]:
    """A row for each site, as `profile_columns` names them. A profile that lacks a site has None there."""
    sites = np.unique(np.concatenate([estimate[name].sites[0] for name in names]))
    table = np.full((len(sites), 1 + 2 * len(names)), None)
    table[:, 0] = sites.tolist()
    for k, item in enumerate(estimate[name] for name in names):
        rows = np.searchsorted(sites, item.sites[0])
        table[rows, 1 + 2 * k : 3 + 2 * k] = np.column_stack([item.value, item.error])
    return table.tolist()


def text(title: str, observables: Columns, heading: str = "observable") -> str:
    rows: list[list[str]] = []
    for name, (sites, columns) in observables.items():
        rows = rows or [[heading, *columns]]
        for label, place in _entries(name, sites):
            cells = columns.items() if place is not None else ()
            rows.append([label, *(shown(np.asarray(c)[place], 2 if k == "error" else 6) for k, c in cells)])
    return f"{title}\n{aligned(rows)}" if rows else title


def _entries(name: str, sites: Sequence[np.ndarray]) -> Iterable[tuple[str, tuple[int, ...] | None]]:
    """The label and index of each entry to show. None stands for the middle of a long profile."""
    shape = tuple(map(len, sites))
    count = int(np.prod(shape))
    for n in range(count) if count <= _LONGEST_PROFILE else (0, 1, 2, None, count - 2, count - 1):
        if n is None:
            yield f"... {count - 5} more", None
            continue
        place = tuple(map(int, np.unravel_index(n, shape))) if shape else ()
        at = ", ".join(str(axis[k]) for axis, k in zip(sites, place, strict=True))
        yield (f"{name}[{at}]" if at else name), place


def shown(value: object, digits: int = 6) -> str:
    return f"{value:.{digits}g}" if isinstance(value, float) else "" if value is None else str(value)


def aligned(rows: Sequence[Sequence[str]]) -> str:
    """The rows as text, with names to the left and numbers to the right."""
    widths = [max(len(row[k]) for row in rows if k < len(row)) for k in range(len(rows[0]))]
    lines = ([name.ljust(widths[0]), *map(str.rjust, numbers, widths[1:])] for name, *numbers in rows)
    return "\n".join("  ".join(cells).rstrip() for cells in lines)
