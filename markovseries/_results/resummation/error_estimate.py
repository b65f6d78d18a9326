"""The errors of a model's resummed series, which are judged together: one can look converged by itself.

At order n, an observable whose approximants give the value v and the error e (`approximants.py`) has

    error = max(e, shared * |v - c_0|, crowding * |v|), raised evenly until it adds up to `_hidden_part`,
    shared = max(r / 2, p ** (2 n + 1), `_late_powers`, `_sudden_drops`, `_slower_states`).

r is the relative error of the resummed occupancy, and p the ratio of its terms where they keep their sign.
All but `_slower_states` count as at most 1, and no error reaches past the observable's bounds. A terminating
series has `_terminated` in place of all this. docs/accuracy.md has the reasons.

Loads, chances, peaks and sizes are indexed by depth, from 0, and order n sees the depths up to n. The load
x_d is the factor by which one more order can multiply the weight of a state at depth d.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from markovseries._base.types import Floats, Integers
from markovseries._results.value import relative
from .approximants import Resummation, Summed, TermRatios
from .diagnostics import Diagnostics

_SHARED_ERROR = 0.5  # of the relative error of the occupancy, which every observable takes on
_MOST_COMPARED = 64  # lower orders; later ones add nothing to a resummation
_SECOND_ORDER_MARGIN = 1.5  # on the load, where the error rests on one step
_HIDDEN_ORDERS = 3  # for which a slow branch may go on growing before it shows
_SUDDEN_RISE = 2  # A step from one depth to the next by more than this factor is not foreseen by the terms.
_SUDDEN_DROP = 2.5  # The same for a step down. Sojourn times that fall as 1 / depth stay within it.
_FAR_DEPTH = 50  # A load that is still above 1 so far past the order is taken to stay there.
_RARE = 5  # An observable is rare if it could be this many times larger.


class Terms(NamedTuple):
    """`terms` has c_n * small ** n in row n, and a column for each entry."""

    terms: Floats
    rounding: Floats
    bounds: tuple[float, float]


class Assessed(NamedTuple):
    found: dict[str, Summed]
    unphysical: list[str]  # warnings
    remedy: str  # for an error that is too large


@np.errstate(over="ignore", invalid="ignore")
def assess(
    observables: Mapping[str, Terms], diagnostics: Diagnostics, at: float, order: int, compare: bool = True
) -> Assessed:
    """The values and errors. With `compare`, none exceeds that of a lower order which covers its value."""
    if at == 0:
        found = {name: Summed(each.terms[0], each.rounding[0]) for name, each in observables.items()}
        return Assessed(found, [], "")
    model = _Assessment(observables, diagnostics, at)
    history: dict[str, list[Summed]] = {name: [] for name in observables}
    for n in [*range(1, min(order, _MOST_COMPARED) if compare else 0), order]:
        latest = model.up_to(n)
        for name, (value, error) in latest.found.items():
            covering = [low.error for low in history[name] if low.covers(value)]
            history[name].append(Summed(value, min([error, *covering], key=lambda e: relative(e, value))))
    return latest._replace(found={name: estimates[-1] for name, estimates in history.items()})


class _Assessment:
    """A model at one value of the small parameter, with all that its orders share."""

    def __init__(self, observables: Mapping[str, Terms], diagnostics: Diagnostics, at: float) -> None:
        self.observables, self.diagnostics, self.at = observables, diagnostics, at
        self.series = {name: Resummation(each.terms, each.rounding) for name, each in observables.items()}
        self.load_by_power = diagnostics.sojourns.load_by_power(at)
        self.load = load = self.load_by_power.sum(axis=1)
        self.deepest = np.flatnonzero(load).max(initial=0)  # of the depths that have a load
        past_one = 1 + np.flatnonzero((load[1:] > 1) & (load[:-1] <= 1) & (load[:-1] > 0))
        self.onsets = {*_sudden_rises(load, _SUDDEN_RISE), *past_one}
        self.rates = diagnostics.rates * at ** np.arange(len(diagnostics.rates))
        self.peaks = diagnostics.peaks * at ** np.arange(len(diagnostics.peaks), dtype=float)
        self.arrival_rate = diagnostics.sojourns.highest_arrival_rate(at)
        self.chances = diagnostics.sojourns.chances(at, self.peaks)
        self.reach = np.cumprod([1.0, 1.0, *np.minimum(load[2:], 1)])  # the chance of d, from depth 1
        occupancy = diagnostics.occupancy * at ** np.arange(len(diagnostics.occupancy), dtype=float)[:, None]
        finite_orders = np.argmin(np.append(np.isfinite(occupancy).all(axis=1), False))
        occupancy = occupancy[:finite_orders]
        occupancy[:1] = 0  # Only its change is in doubt.
        rounding = 1e-14 * np.abs(occupancy).max(axis=1, keepdims=True, initial=0)
        self.occupancy = Resummation(occupancy, rounding + 0 * occupancy)

    def up_to(self, order: int) -> Assessed:
        growth, positive_growth = (self.at * each for each in self.diagnostics.trend(order))
        ratios = self._term_ratios(order, growth)
        found = {name: whole for name in self.series if (whole := self._terminated(name, order))}
        resummed = {name: self.series[name].up_to(order, ratios) for name in self.series if name not in found}
        unphysical = []
        for name, (value, error) in resummed.items():
            low, high = self.observables[name].bounds
            excess = np.maximum(low - value, value - high) - 1e-9 * np.abs(value).max(initial=0)
            if (excess > 0).any():
                worst = value[np.argmax(excess)]
                unphysical.append(f"'{name}' comes out unphysical ({worst:.3g}), and is clipped.")
            if (excess > 2 * error).any():
                positive_growth = max(positive_growth, 1.0)
        occupancy, shared = self._shared_error(order, ratios, positive_growth)
        for name, (value, error) in resummed.items():
            terms, _, (low, high) = self.observables[name]
            change = np.abs(value - terms[0])
            error = np.maximum(error, shared * change)
            error = np.maximum(error, self._crowding(name, occupancy, order) * np.abs(value))
            floor = self._hidden_part(name, order, shared, occupancy, float(change.sum()))
            error = error + max(floor - error.sum(), 0) / max(len(error), 1)
            value = np.clip(value, low, high)
            if ratios.predicted >= 1 and relative(error, value) >= 1:  # Nothing is known but the bounds.
                error = np.full(len(error), np.inf)
            found[name] = Summed(value, np.minimum(error, np.maximum(high - value, value - low)))
        return Assessed(found, unphysical, self._remedy(positive_growth))

    def _remedy(self, positive_growth: float) -> str:
        if positive_growth >= 1:
            return "It seems to lie past a singularity, so simulate."
        if (load := self.load.max()) < 1:
            return "Raise the order, or simulate."
        sojourn = self.diagnostics.sojourns.longest[np.argmax(self.load[1:])]
        return (
            f"The chain can stay in one state for a time of {sojourn:.2g}, and {load:.2g} more "
            "events of the small rate arrive in that time. Raise the order, or simulate."
        )

    def _term_ratios(self, order: int, growth: float) -> TermRatios:
        """The predicted ratio of terms is the larger of their growth so far and any load up to x_(n+1)."""
        if not growth and order < 3 * (len(self.rates) - 1):
            growth = 1.0  # The occupancy has not moved yet, so nothing says that the series has ended.
        load = self.load[: order + 2].max() * (_SECOND_ORDER_MARGIN if order <= 2 else 1)
        # A branch that fills faster than the terms grow is still hidden in them.
        hidden = self.load[order + 1 : order + 2].max(initial=0) / max(growth, 1.0)
        return TermRatios(growth, max(growth, load), float(np.clip(hidden, 1, 1e10)) ** _HIDDEN_ORDERS)

    def _shared_error(self, order: int, ratios: TermRatios, positive_growth: float) -> tuple[Floats, float]:
        """How far the occupancy of each site has moved, and `shared`."""
        occupancy, occupancy_error = np.zeros(1), 0.0
        if len(self.occupancy.terms) > order and self.occupancy.terms[: order + 1].any():
            occupancy, error = self.occupancy.up_to(order, ratios)
            occupancy_error = _SHARED_ERROR * relative(error, occupancy)
        singularity = min(positive_growth, 1.0) ** (2 * order + 1)
        worst = max(occupancy_error, singularity, self._late_powers(order), self._sudden_drops(order, ratios))
        return np.abs(occupancy), max(min(worst, 1.0), self._slower_states(order))

    def _terminated(self, name: str, order: int) -> Summed | None:
        """The plain sum, if the series is known to end by this order."""
        termination = self.diagnostics.terminations.get(name)
        if termination is None or termination.last_order > order:
            return None
        terms, rounding = (each[: termination.last_order + 1] for each in self.observables[name][:2])
        chance = termination.chance_of_maximum(self.at)
        # By the Cauchy-Schwarz inequality, an event changes a mean by the root of its chance.
        error = rounding.sum(axis=0) + chance**0.5 * np.abs(terms).sum(axis=0)
        return Summed(terms.sum(axis=0), error) if chance < 1e-8 else None

    def _crowding(self, name: str, occupancy: Floats, order: int) -> float:
        """What the order misses of rates, or of this observable, that count the particles on many sites."""
        relevant = (each for each in self.diagnostics.crowding if each.observable in (None, name))
        return max((each.missed(float(occupancy.sum()), order) for each in relevant), default=0.0)

    def _late_powers(self, order: int) -> float:
        """The share of the rates in powers above n, or reach_d times the load of powers above n - d."""
        seen, unseen = self.rates[1 : order + 1].sum(), self.rates[order + 1 :].sum()
        share = np.nan_to_num(unseen / (seen + unseen), nan=1.0) if unseen else 0.0
        # Power k first acts on depth d at order d + k. For k = 1 that is the plain error of truncation.
        loads = self.load_by_power[: order + 1]
        depth, power = np.indices(loads.shape)
        late = (loads * ((power > 1) & (depth + power > order))).sum(axis=1)
        return max(share, (self.reach[: len(late)] * late).max())

    def _slower_states(self, order: int) -> float:
        """The largest effect of an onset: a depth d at which the load rises suddenly, or rises past 1.

        d > n:   reach_(d-1) * max(x_d ... x_m for m >= d), since no term shows those states yet.
        d <= n:  w ** (n // d), or max(w, peak_d) * max(x_(d+1) ... x_m for m > n), with w the largest term
                 of order d in the occupancy. The first is saturation, which shows only at multiples of d.
        """
        load, worst = self.load, 0.0
        is_endless = len(load) - 1 > order + _FAR_DEPTH and load[-1] > 1
        for depth in self.onsets:
            if depth > order:
                unseen = self.reach[depth - 1] * np.cumprod(load[depth:]).max()
                worst = max(worst, np.inf if is_endless else unseen)
            elif depth < len(self.occupancy.terms):
                term = np.abs(self.occupancy.terms[depth]).max()
                weight = max(term, self.peaks[depth : depth + 1].max(initial=0))
                gain = np.cumprod(load[depth + 1 :])[order - depth :].max(initial=0)
                worst = max(worst, term ** (order // depth), weight * gain)
        return float(min(worst, 1e10))

    def _sudden_drops(self, order: int, ratios: TermRatios) -> float:
        """The largest effect of a depth d from which on the load is far lower, as when a counter is full.

        It is 2.5 * q ** max(d, n + 1), with q = chance_(d-1) ** (1 / (d - 1)) kept between the growth and 1.
        It lasts until the approximants take the drop in: at order 2 d, or d + 1 if the chain ends there.
        """
        # The sweep has no peaks to weigh a full lattice by, and a lattice fills gradually.
        load = self.load if len(self.peaks) else self.load[: order + 2]
        onwards = np.maximum.accumulate(load[::-1])[::-1]
        depths = 1 + np.flatnonzero(_SUDDEN_DROP * onwards[1:] < load[:-1])
        depths = depths[np.where(onwards[depths] > 0, 2 * depths, depths + 1) > order]
        if not len(depths):
            return 0.0
        per_step = np.clip(self.chances[depths - 1] ** (1 / (depths - 1)), min(ratios.growth, 1.0), 1.0)
        return float(_SUDDEN_DROP * (per_step ** np.maximum(depths, order + 1)).max())

    def _hidden_part(self, name: str, order: int, shared: float, occupancy: Floats, change: float) -> float:
        """What the states beyond the order may add to an observable that is far larger there, in the L1 norm.

        It is the larger of shared * (size - 5 |v - c_0|), with the size of one as common as the particles,
        and max(chance_d * size_d), from the first d > n at which size_d rises suddenly.
        """
        scale, sojourns = self.diagnostics.scales.get(name), self.diagnostics.sojourns
        if scale is None or order > self.deepest:
            return 0.0
        size = min(scale.per_particle * occupancy.sum(), scale.in_all * occupancy.max())
        if scale.is_limited_by_arrivals:
            size = min(size, self.arrival_rate)
        hidden = shared * max(size - _RARE * change, 0)
        sizes = np.append(0.0, scale.by_depth)
        depths = np.arange(len(sizes)) if scale.is_cumulant else _sudden_rises(sizes, _SUDDEN_RISE**2)
        if len(unseen := depths[depths > order]):
            chances = sojourns.extended(len(sizes) - 1).chances(self.at, self.peaks)
            hidden = max(hidden, (chances[: len(sizes)] * sizes)[unseen[0] :].max())
        return hidden


def _sudden_rises(by_depth: Floats, factor: float) -> Integers:
    """The depths from 2 on whose value is over `factor` times that of every shallower one."""
    return 2 + np.flatnonzero(by_depth[2:] > factor * np.maximum.accumulate(by_depth)[1:-1])
