"""The equations as flat arrays for the kernel. They depend on no rate and no length, and so are cached."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..._types import Floats, Integers
from .cells import Cells, bits
from .equations import Equations, Flow, Rate, Ratio
from .moves import Shape
from .window import Window

Places = NDArray[np.uint32]
Item = TypeVar("Item")


class Flows(NamedTuple):
    """Those of rare moves come last, and count only near such a move."""

    target: Places
    rate: Places
    source: Places
    counts: Integers  # without the rare ones, and with them


class Tables(NamedTuple):
    """A place in an array by site is counted from the row that lies `margin` sites behind the present one."""

    margin: int
    states: int
    sums: Places  # rows of `Window.partial_sums`
    term_starts: Places  # four lists for each ratio: plus and minus, of its joint and of its given form
    terms: Places
    defaults: Floats
    ratio_bounds: Integers  # [is ahead]: the first, the first rare one, and the end
    rates: Places  # the places of a weight and of two ratios
    rate_counts: Integers
    losses: Flows  # whose target is the state that loses
    arrivals: Flows  # from other sites
    returns: Flows  # to an earlier state of the site
    advances: Flows  # to a later one
    advance_starts: Places  # [state]: the first, the first rare one, and the end
    rare_reach: Integers  # the least and greatest offset of a rare move's origin


def window_for(cells: Cells, length: int, shapes: Sequence[Shape], environments: int) -> Window:
    leads_to = np.eye(cells.kinds, dtype=bool)
    for shape in shapes:
        for old, new in itertools.product(bits(shape.takes), bits(shape.puts)):
            leads_to[old % cells.kinds, new % cells.kinds] |= old // cells.kinds == new // cells.kinds
    ancestors = np.linalg.matrix_power(leads_to, cells.kinds).sum(axis=0)
    return Window(cells, length, tuple(ancestors.tolist()), environments)


@functools.lru_cache(maxsize=16)
def tables_for(
    cells: Cells, length: int, shapes: tuple[Shape, ...], is_rare: tuple[bool, ...], environments: int
) -> tuple[Window, Tables]:
    window = window_for(cells, length, shapes, environments)
    equations = Equations(window)
    flows = [flow for move, shape in enumerate(shapes) for flow in equations.flows(move, shape)]
    flows.sort(key=lambda flow: is_rare[flow.rate.move])
    return window, _Flattening(window, flows, is_rare).tables()


class _Flattening:
    def __init__(self, window: Window, flows: list[Flow], is_rare: tuple[bool, ...]) -> None:
        self._window, self._flows, self._is_rare = window, flows, is_rare
        self._margin = 3 * window.length
        self._rates = _numbers([(flow.rate, flow.step or 0) for flow in flows])
        rarity: dict[Ratio, bool] = {}
        for rate, _ in self._rates:
            for ratio in rate.ratios:
                rarity.setdefault(ratio, is_rare[rate.move])
        self._groups = {ratio: 2 * ratio.is_ahead + rare for ratio, rare in rarity.items()}
        self._ratios = _numbers(sorted(rarity, key=self._groups.__getitem__))

    def tables(self) -> Tables:
        window, flows, states = self._window, self._flows, len(self._window.states)
        own = [flow for flow in flows if flow.step is None]
        within = [flow for flow in own if flow.target is not None]
        advances = sorted(
            (flow for flow in within if (flow.target or 0) > flow.source), key=lambda flow: flow.target or 0
        )
        keys = [2 * (flow.target or 0) + self._is_rare[flow.rate.move] for flow in advances]
        forms = [terms for ratio in self._ratios for terms in (*ratio.joint, *ratio.given)]
        groups = np.searchsorted([self._groups[ratio] for ratio in self._ratios], range(5))
        rare = [
            rate.offset - shift
            for rate, step in self._rates
            if self._is_rare[rate.move]
            for shift in (0, step)
        ]
        return Tables(
            margin=self._margin,
            states=states,
            sums=np.array(window.partial_sums(), np.uint32).reshape(-1, 3),
            term_starts=np.cumsum([0, *map(len, forms)]).astype(np.uint32),
            terms=np.array(
                [self._place(*term, window.columns) for terms in forms for term in terms], np.uint32
            ),
            defaults=np.array([*(ratio.default for ratio in self._ratios), 1.0]),
            ratio_bounds=np.array([groups[:3], groups[2:]]),
            rates=np.array([self._factors(*rate) for rate in self._rates], np.uint32).reshape(-1, 3),
            rate_counts=self._counts([rate for rate, _ in self._rates]),
            losses=self._flat([flow._replace(target=flow.source) for flow in own]),
            arrivals=self._flat([flow for flow in flows if flow.step is not None]),
            returns=self._flat([flow for flow in within if (flow.target or 0) < flow.source]),
            advances=self._flat(advances),
            advance_starts=np.searchsorted(keys, 2 * np.arange(states)[:, None] + np.arange(3)).astype(
                np.uint32
            ),
            rare_reach=np.array([min(rare, default=0), max(rare, default=0)]),
        )

    def _place(self, sites_ahead: int, column: int, columns: int) -> int:
        return (self._margin + sites_ahead) * columns + column

    def _factors(self, rate: Rate, step: int) -> list[int]:
        """The last column of the ratios is always 1."""
        count = len(self._ratios)
        ratios = [*(self._ratios[ratio] for ratio in rate.ratios), count, count][:2]
        weight = self._place(rate.offset - step, rate.move, len(self._is_rare))
        return [weight, *(self._place(-step, ratio, count + 1) for ratio in ratios)]

    def _counts(self, rates: list[Rate]) -> Integers:
        return np.array([sum(not self._is_rare[rate.move] for rate in rates), len(rates)])

    def _flat(self, flows: list[Flow]) -> Flows:
        columns = self._window.columns
        rows = [
            (
                flow.target,
                self._rates[flow.rate, flow.step or 0],
                self._place(-(flow.step or 0), flow.source, columns),
            )
            for flow in flows
        ]
        target, rate, source = np.array(rows, np.uint32).reshape(-1, 3).T.copy()
        return Flows(target, rate, source, self._counts([flow.rate for flow in flows]))


def _numbers(items: Sequence[Item]) -> dict[Item, int]:
    return {item: n for n, item in enumerate(dict.fromkeys(items))}
