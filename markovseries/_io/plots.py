"""Orders, estimate, error band and checks in one figure."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np

from markovseries._base.errors import InputError, unknown
from markovseries._base.text_files import check_output, replacing
from markovseries._base.types import FilePath, Floats, Number
from markovseries._results.resummation.summation import resum
from markovseries._results.series import Estimate, Series

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ORDERS = 4
_LABELS = {"series": "estimate", "steady_state": "exact"}


def plot(
    result: Series | Estimate,
    observable: str | None = None,
    *,
    at: Number | None = None,
    check: Estimate | Iterable[Estimate] = (),
    orders: Iterable[int] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw an observable's partial sums, its estimate and its error band.

    A profile is drawn against its sites, a number against the small parameter, and a correlation as a map.

    Parameters
    ----------
    result : Series or Estimate
    observable : str, optional
        By default the first.
    at : number, optional
        The small parameter, or for a number the end of its axis.
    check : Estimate or list of them
        From `simulate` or `steady_state`, to add as points.
    orders : list of int, optional
        The partial sums to draw.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Raises
    ------
    InputError
        If the observable has over two axes, or a check is at another value.

    Examples
    --------
    >>> ms.plot(ms.solve(ms.load_model("tasep"), 3, {"L": 9, "beta": 1}), "density", at=0.1).get_xlabel()
    'site'
    """
    if not isinstance(result, Series | Estimate) or not len(result):
        raise InputError("plot needs a result with observables, as from solve, estimate or simulate.")
    name = next(iter(result)) if observable is None else observable
    sites, checks = result[name].sites, [check] if isinstance(check, Estimate) else list(check)
    if len(sites) > 2:
        raise InputError(f"'{name}' has {len(sites)} axes. Plot a slice of its values with Matplotlib.")
    if not all(map(len, sites)):
        raise InputError(f"'{name}' has no entries at these sizes. Plot another observable.")
    if isinstance(result, Series):
        if at is None and result.at is None and checks:
            at = max(each.at or 0 for each in checks)
        series: Series | None = result
        estimate = result.resummed(at)
    elif at is not None:
        raise InputError("An estimate holds one value of the small parameter. Plot a series to choose `at`.")
    else:
        series, estimate = result.series if result.method == "series" else None, result
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.figure(figsize=(7, 3.5), layout="constrained").subplots()
    ax.set_title(result.model + _where(estimate) * bool(sites), parse_math=False)
    if len(sites) == 2:
        image = ax.pcolormesh(sites[1], sites[0], estimate[name].value, shading="nearest")
        ax.figure.colorbar(image, ax=ax).set_label(name, parse_math=False)
        ax.set(xlabel="second site", ylabel="first site")
        return ax
    small = estimate.at or 0.0
    points: Floats | float = small
    x = sites[0].astype(float) if sites else np.array([small])
    value, error = estimate[name].value, estimate[name].error
    if not sites and series is not None:
        x = points = np.linspace(0, small, 81)
        value, error = _curve(series, name, points)
    value, error = np.atleast_1d(value, error)
    if series is not None:
        default = sorted({*range(1, min(series.order, _MOST_ORDERS)), series.order})
        for order in default if orders is None else orders:
            partial_sum = np.asarray(series[name](points, order), float)
            ax.plot(x, partial_sum, "--", linewidth=1, label=f"order {order}")
    ax.plot(x, value, "k", marker="o" if len(value) == 1 else "", linewidth=1.2, label=_label(estimate))
    ax.fill_between(x, value - error, value + error, color="k", alpha=0.18, linewidth=0, label="error")
    _draw_checks(ax, checks, name, small if sites else None)
    _frame(ax, np.concatenate([value, *(np.atleast_1d(each[name].value) for each in checks)]))
    ax.locator_params("x", integer=bool(sites))
    ax.set_xlabel("site" if sites else result.small or "", parse_math=False)
    ax.set_ylabel(name, parse_math=False)
    ax.legend(fontsize="small", ncols=3, framealpha=0.7)
    return ax


def _draw_checks(ax: Axes, checks: list[Estimate], name: str, small: float | None) -> None:
    """Add each check as points: against the sites at this `small`, or with None at its own value."""
    for k, check in enumerate(checks):
        found, at = check[name], check.at or 0
        if small is not None and not np.isclose(at, small, rtol=1e-9, atol=0):
            raise InputError(f"The check is at {check.small} = {at:g}, not {small:g}. Use one value.")
        x = at if small is None else found.sites[0]
        label = None if check.method in [other.method for other in checks[:k]] else _label(check)
        ax.errorbar(x, found.value, found.error, fmt="o", color="crimson", markersize=2.5, label=label)


def _frame(ax: Axes, values: Floats) -> None:
    """Keep the vertical axis near `values`, so that a diverging partial sum does not flatten them."""
    low, high = values.min(), values.max()
    if margin := max(high - low, 0.4 * abs(high)):
        bottom, top = ax.get_ylim()
        ax.set_ylim(max(bottom, low - 0.3 * margin), min(top, high + 0.7 * margin))


def _curve(series: Series, name: str, points: Floats) -> Floats:
    """The values of one observable in the first row, and their errors in the second."""
    alone = {name: series[name]}, series.diagnostics, series.small
    found = (resum(*alone, point, series.order).values[name] for point in points.tolist())
    return np.array([(each.value, each.error) for each in found]).T


def figure_format(path: FilePath, *inputs: FilePath | None) -> str:
    suffix = check_output(path, *inputs).suffix.lower()[1:] or "png"
    if suffix not in ("png", "pdf", "svg", "jpg", "jpeg", "eps"):
        raise unknown("figure format", suffix, ["png", "pdf", "svg", "jpg", "eps"])
    return suffix


def save_panels(path: FilePath, rows: Mapping[str, Series | Estimate], observables: list[str]) -> None:
    """Save a figure with a row of panels for each result, and a column for each observable."""
    with panels(path, len(rows), len(observables)) as grid:
        for axes, (title, result) in zip(grid, rows.items(), strict=True):
            for ax, name in zip(axes, observables, strict=True):
                if all(map(len, result[name].sites)):
                    at = _where(result) if result[name].sites else ""
                    plot(result, name, ax=ax).set_title(title + at, parse_math=False)
                else:
                    ax.set_axis_off()


@contextlib.contextmanager
def panels(path: FilePath, rows: int, columns: int, width: float = 7) -> Iterator[list[list[Axes]]]:
    """Rows of axes, each `width` inches wide, that are saved to `path` at the end. It needs no screen."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(width * columns, 2.8 * rows), layout="constrained")
    yield figure.subplots(rows, columns, squeeze=False).tolist()
    with replacing(path) as stream:
        figure.savefig(stream, format=figure_format(path), dpi=110)


def _where(result: Series | Estimate) -> str:
    return "" if result.small is None else f", {result.small} = {float(result.at or 0):.4g}"


def _label(estimate: Estimate) -> str:
    return _LABELS.get(estimate.method, estimate.method)
