"""Judge a model's series as a whole, since one observable can look converged when the model is not.

The current of a long TASEP is alpha - alpha ** 2 to high order, at any alpha, and a slow branch can
hide below the terms of a fast one. docs/accuracy.md has the method.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from markovseries._base.types import Floats
from markovseries._results.value import relative
from .approximants import Resummation, TermRatios
from .diagnostics import Diagnostics

_SHARED_ERROR = 0.5  # of the relative error of the occupancy, which every observable takes on
_MOST_COMPARED = 64  # lower orders; later ones add nothing to a resummation
_SECOND_ORDER_MARGIN = 1.5  # on the load, where the error rests on one step
_HIDDEN_ORDERS = 3  # for which a slow branch may go on growing before it shows
_SUDDEN_RISE = 2  # A step from one depth to the next by more than this factor is not foreseen by the terms.
_SUDDEN_DROP = 2.5  # Likewise for a step down. Sojourns that fall as 1 / depth stay within it.
_FAR_DEPTH = 50
_RARE = 5  # An observable is rare if it could be this many times larger.


class Terms(NamedTuple):
    """`terms` has c_n * small ** n in row n, and a column for each entry."""

    terms: Floats
    rounding: Floats
    bounds: tuple[float, float]


class Summed(NamedTuple):
    value: Floats
    error: Floats


class _Order(NamedTuple):
    """What one order gives."""

    found: dict[str, Summed]
    unphysical: list[str]  # warnings
    is_past_singularity: bool


class Assessed(NamedTuple):
    found: dict[str, Summed]
    unphysical: list[str]  # warnings
    remedy: str  # for an error that is too large


@np.errstate(over="ignore", invalid="ignore")
def assess(
    observables: Mapping[str, Terms], diagnostics: Diagnostics, at: float, order: int, compare: bool = True
) -> Assessed:
    """With `compare`, an order reports no more than any lower one whose error covers its value."""
    if at == 0:
        return Assessed(
            {name: Summed(each.terms[0], each.rounding[0]) for name, each in observables.items()}, [], ""
        )
    model = _Assessment(observables, diagnostics, at)
    history: dict[str, list[Summed]] = {name: [] for name in observables}
    for n in [*range(1, min(order, _MOST_COMPARED) if compare else 0), order]:
        latest = model.up_to(n)
        for name, (value, error) in latest.found.items():
            agreeing = [
                low.error for low in history[name] if np.abs(value - low.value).sum() <= low.error.sum()
            ]
            history[name].append(Summed(value, min([error, *agreeing], key=lambda e: relative(e, value))))
    found = {name: estimates[-1] for name, estimates in history.items()}
    return Assessed(found, latest.unphysical, model.remedy(latest, order))


class _Assessment:
    def __init__(self, observables: Mapping[str, Terms], diagnostics: Diagnostics, at: float) -> None:
        self.observables, self.diagnostics, self.at = observables, diagnostics, at
        self.series = {name: Resummation(each.terms, each.rounding) for name, each in observables.items()}
        self.load = diagnostics.sojourns.arrivals_per_sojourn(at)
        self._peaks = diagnostics.peaks * at ** np.arange(len(diagnostics.peaks), dtype=float)
        self._chances = diagnostics.sojourns.chances(at, self._peaks)
        # From depth 1 to just before each depth.
        self._chance_to_arrive = np.cumprod([1.0, 1.0, *np.minimum(self.load[1:], 1)])
        occupancy = diagnostics.occupancy * at ** np.arange(len(diagnostics.occupancy), dtype=float)[:, None]
        occupancy = occupancy[: np.argmin(np.append(np.isfinite(occupancy).all(axis=1), False))]
        occupancy[:1] = 0  # Only its change is in doubt.
        rounding = 1e-14 * np.abs(occupancy).max(axis=1, keepdims=True, initial=0)
        self.occupancy = Resummation(occupancy, rounding + 0 * occupancy)

    def up_to(self, order: int) -> _Order:
        term_ratios, positive_growth = self._term_ratios(order)
        ended = {name: whole for name in self.series if (whole := self._ended(name, order))}
        found = {
            name: each.up_to(order, term_ratios) for name, each in self.series.items() if name not in ended
        }
        unphysical = []
        for name, (value, error) in found.items():
            low, high = self.observables[name].bounds
            excess = np.maximum(low - value, value - high) - 1e-9 * np.abs(value).max(initial=0)
            if (excess > 0).any():
                worst = value[np.argmax(excess)]
                unphysical.append(f"'{name}' comes out unphysical ({worst:.3g}), and is clipped.")
            if (excess > 2 * error).any():
                positive_growth = max(positive_growth, 1.0)
        occupancy, shared = self._shared_error(order, term_ratios, positive_growth)
        for name, (value, error) in found.items():
            terms, _, (low, high) = self.observables[name]
            change = np.abs(value - terms[0])
            error = np.maximum(error, shared * change)
            error = np.maximum(error, self._crowding(name, occupancy, order) * np.abs(value))
            floor = self._hidden_part(name, order, shared, occupancy, float(change.sum()))
            error = error + max(floor - error.sum(), 0) / max(len(error), 1)
            value = np.clip(value, low, high)
            if term_ratios.ratio >= 1 and relative(error, value) >= 1:  # Nothing is known but the bounds.
                error = np.full(len(error), np.inf)
            ended[name] = Summed(value, np.minimum(error, np.maximum(high - value, value - low)))
        return _Order({name: ended[name] for name in self.series}, unphysical, positive_growth >= 1)

    def remedy(self, latest: _Order, order: int) -> str:
        if latest.is_past_singularity:
            return "It seems to lie past a singularity, so simulate."
        if (load := self.load).max(initial=0) < 1:
            return "Raise the order, or simulate."
        sojourn = self.diagnostics.sojourns.longest[np.argmax(load)]
        return (
            f"The chain can stay in one state for a time of {sojourn:.2g}, and {load.max():.2g} more "
            "events of the small rate arrive in that time. Raise the order, or simulate."
        )

    def _term_ratios(self, order: int) -> tuple[TermRatios, float]:
        """With the positive growth: the growth of terms that keep their sign."""
        growth, positive_growth = (self.at * each for each in self.diagnostics.trend(order))
        if not growth and order < 3 * (len(self.diagnostics.rates) - 1):
            growth = 1.0  # The occupancy has not moved yet, so nothing says that the series has ended.
        load = self.load[: order + 1].max(initial=0) * (_SECOND_ORDER_MARGIN if order <= 2 else 1)
        # A branch that fills faster than the terms grow is still hidden in them.
        hidden = self.load[order : order + 1].max(initial=0) / max(growth, 1.0)
        return TermRatios(
            growth, max(growth, load), float(np.clip(hidden, 1, 1e10)) ** _HIDDEN_ORDERS
        ), positive_growth

    def _shared_error(
        self, order: int, term_ratios: TermRatios, positive_growth: float
    ) -> tuple[Floats, float]:
        """How far the occupancy has moved, and a relative error that no observable's change can beat."""
        occupancy, occupancy_error = np.zeros(1), 0.0
        if len(self.occupancy.terms) > order and self.occupancy.terms[: order + 1].any():
            occupancy, error = self.occupancy.up_to(order, term_ratios)
            occupancy_error = _SHARED_ERROR * relative(error, occupancy)
        singularity = min(positive_growth, 1.0) ** (2 * order + 1)
        shared = min(
            max(occupancy_error, singularity, self._missed(order), self._sudden_drops(order, term_ratios)),
            1.0,
        )
        return np.abs(occupancy), max(shared, self._slower_states(order))

    def _ended(self, name: str, order: int) -> Summed | None:
        """The plain sum, if the series is known to end by this order."""
        termination = self.diagnostics.terminations.get(name)
        if termination is None or termination.last_order > order:
            return None
        terms, rounding, _ = self.observables[name]
        rows = slice(termination.last_order + 1)
        value, chance = terms[rows].sum(axis=0), termination.chance_of_maximum(self.at)
        # By the Cauchy-Schwarz inequality, an event changes a mean by the root of its chance.
        error = rounding[rows].sum(axis=0) + chance**0.5 * np.abs(terms[rows]).sum(axis=0)
        return Summed(value, error) if chance < 1e-8 else None

    def _crowding(self, name: str, occupancy: Floats, order: int) -> float:
        """What the order misses of rates, or of this observable, that count the particles on many sites."""
        relevant = (each for each in self.diagnostics.crowding if each.observable in (None, name))
        return max((each.missed(float(occupancy.sum()), order) for each in relevant), default=0.0)

    def _missed(self, order: int) -> float:
        """The share of the rates that lies in powers which the order does not reach."""
        rates = self.diagnostics.rates * self.at ** np.arange(len(self.diagnostics.rates))
        seen, unseen = rates[1 : order + 1].sum(), rates[order + 1 :].sum()
        share = np.nan_to_num(unseen / (seen + unseen), nan=1.0) if unseen else 0.0
        # Power k first acts on depth d at order d + k. For k = 1 that is the plain error of truncation.
        arrivals = self.diagnostics.sojourns.by_power(self.at)[:order]
        depth, power = np.indices(arrivals.shape)
        late = (arrivals * ((power > 1) & (depth + 1 + power > order))).sum(axis=1)
        return max(share, (self._chance_to_arrive[1 : len(late) + 1] * late).max(initial=0))

    def _slower_states(self, order: int) -> float:
        """The effect of each depth at which states become much slower than before, or begin to fill."""
        load, worst = self.load, 0.0
        before = np.maximum.accumulate(load)[:-1]
        is_onset = (load[1:] > _SUDDEN_RISE * before) | ((load[1:] > 1) & (load[:-1] <= 1) & (load[:-1] > 0))
        for row in 1 + np.flatnonzero(is_onset):
            if (depth := row + 1) > order:
                # No term shows them yet, and a row of slow states multiplies their weights.
                worst = max(worst, self._chance_to_arrive[row] * np.cumprod(load[row:]).max())
                if len(load) > order + _FAR_DEPTH and load[-1] > 1:  # The row has no end in sight.
                    worst = np.inf
            elif depth < len(self.occupancy.terms):
                weight = np.abs(self.occupancy.terms[depth]).max()
                saturation = weight ** (order // depth)  # It shows only at multiples of their depth.
                weight = max(weight, self._peaks[depth : depth + 1].max(initial=0))
                filled = weight * np.cumprod(load[depth:])[order - depth :].max(initial=0)
                worst = max(worst, saturation, filled)
        return float(min(worst, 1e10))

    def _sudden_drops(self, order: int, term_ratios: TermRatios) -> float:
        """The effect of a depth at which the chain ends, or is suddenly quick, as when a counter is full.

        An approximant needs twice as many terms as that depth to take it in, or a few more if it is the end.
        """
        # The sweep has no peaks to weigh a full lattice by, and a lattice fills gradually.
        load = self.load if len(self._peaks) else self.load[: order + 1]
        onwards = np.maximum.accumulate(load[::-1])[::-1]
        depths = 2 + np.flatnonzero(_SUDDEN_DROP * onwards[1:] < load[:-1])
        depths = depths[np.where(onwards[depths - 1] > 0, 2 * depths, depths + 1) > order]
        if not len(depths):
            return 0.0
        per_step = self._chances[depths - 2] ** (1 / (depths - 1))
        ratios = np.clip(per_step, min(term_ratios.growth, 1.0), 1.0)
        return float(_SUDDEN_DROP * (ratios ** np.maximum(depths, order + 1)).max())

    def _hidden_part(self, name: str, order: int, shared: float, occupancy: Floats, change: float) -> float:
        """What the states beyond the order may add to an observable that is far larger there."""
        scale, sojourns = self.diagnostics.scales.get(name), self.diagnostics.sojourns
        if scale is None or order > np.flatnonzero(self.load).max(initial=-1) + 1:
            return 0.0
        # A rare observable may be as common there as the particles are.
        size = min(scale.per_particle * occupancy.sum(), scale.in_all * occupancy.max())
        size = (
            min(size, sojourns.arrival_rates(self.at).max(initial=0))
            if scale.is_limited_by_arrivals
            else size
        )
        hidden = shared * max(size - _RARE * change, 0)
        sizes = scale.by_depth
        jumps = 1 + np.flatnonzero(sizes[1:] > _SUDDEN_RISE**2 * np.maximum.accumulate(sizes)[:-1])
        jumps = np.arange(len(sizes)) if scale.is_cumulant else jumps
        if len(jumps := jumps[jumps >= order]):
            chances = sojourns.extended(len(sizes)).chances(self.at, self._peaks)
            hidden = max(hidden, (chances[: len(sizes)] * sizes)[jumps[0] :].max())
        return hidden
