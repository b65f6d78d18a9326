"""The closure's equations as flat arrays. They depend on no rate and no length, and so are cached."""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from markovseries._base.types import Floats, Integers
from .cell_sets import Cells, bits
from .patterns import Shape
from .window import Window
from .window_balance import Flow, Rate, Ratio, WindowBalance

Places = NDArray[np.uint32]
Item = TypeVar("Item")

COMMON, NEAR_RARE, AT_RARE = LEVELS = range(3)  # A site needs all flows up to its level.
BEHIND, AHEAD = range(2)  # where a ratio reads
JOINT, GIVEN, LISTS_PER_RATIO = 0, 2, 4  # Each of its two forms has a list of plus and one of minus terms.


class Flows(NamedTuple):
    """Flows in order of level. A move at few sites matters only near these, and arrives only at them."""

    target: Places
    rate: Places
    source: Places
    counts: Integers  # up to each level


class Tables(NamedTuple):
    """One site's equations. A place in an array by site counts from the row `margin` sites behind it."""

    margin: int
    states: int
    sums: Places  # rows of `Window.partial_sums`
    term_starts: Places  # by list
    terms: Places
    defaults: Floats
    ratio_bounds: Integers  # [BEHIND or AHEAD]: the first, then the end of each level
    rates: Places  # the places of a weight and of two ratios
    rate_counts: Integers
    losses: Flows  # whose target is the state that loses
    arrivals: Flows  # from other sites
    returns: Flows  # to an earlier state of the site
    advances: Flows  # to a later one
    advance_starts: Places  # [state]: the first, then the end of each level
    reaches: Integers  # [level]: the least and greatest offset of a move's origin


def margin_for(length: int) -> int:
    """The furthest that a flow reads from its site."""
    return 2 * length


def _window_for(cells: Cells, length: int, shapes: Sequence[Shape], environments: int) -> Window:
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
    window = _window_for(cells, length, shapes, environments)
    equations = WindowBalance(window)
    flows = [flow for move, shape in enumerate(shapes) for flow in equations.flows(move, shape)]
    return window, _Flattening(window, flows, is_rare).tables()


class _Flattening:
    def __init__(self, window: Window, flows: list[Flow], is_rare: tuple[bool, ...]) -> None:
        self._window, self._is_rare, self._margin = window, is_rare, margin_for(window.length)
        self._flows = sorted(flows, key=self._level)
        self._rate_levels: dict[tuple[Rate, int], int] = {}
        ratio_levels: dict[Ratio, int] = {}
        for flow in self._flows:
            self._rate_levels.setdefault((flow.rate, flow.step or 0), level := self._level(flow))
            for ratio in flow.rate.ratios:
                ratio_levels.setdefault(ratio, level)
        self._groups = {ratio: len(LEVELS) * ratio.is_ahead + level for ratio, level in ratio_levels.items()}
        self._rates = _numbers(list(self._rate_levels))
        self._ratios = _numbers(sorted(self._groups, key=self._groups.__getitem__))

    def _level(self, flow: Flow) -> int:
        if not self._is_rare[flow.rate.move]:
            return COMMON
        return NEAR_RARE if flow.step is None else AT_RARE

    def tables(self) -> Tables:
        window, flows, states, levels = self._window, self._flows, len(self._window.states), len(LEVELS)
        own = [flow for flow in flows if flow.step is None]
        advances = [flow for flow in own if flow.target is not None and flow.target > flow.source]
        advances.sort(key=lambda flow: flow.target or 0)
        returns = [flow for flow in own if flow.target is not None and flow.target < flow.source]
        keys = [levels * (flow.target or 0) + self._level(flow) for flow in advances]
        advance_starts = np.searchsorted(keys, levels * np.arange(states)[:, None] + np.arange(levels + 1))
        forms = [terms for ratio in self._ratios for terms in (*ratio.joint, *ratio.given)]
        places = [self._place(*term, window.columns) for terms in forms for term in terms]
        groups = np.searchsorted([self._groups[ratio] for ratio in self._ratios], range(2 * levels + 1))
        return Tables(
            margin=self._margin,
            states=states,
            sums=np.array(window.partial_sums(), np.uint32).reshape(-1, 3),
            term_starts=np.cumsum([0, *map(len, forms)]).astype(np.uint32),
            terms=np.array(places, np.uint32),
            defaults=np.array([*(ratio.default for ratio in self._ratios), 1.0]),
            ratio_bounds=np.array([groups[: levels + 1], groups[levels:]]),
            rates=np.array([self._factors(*rate) for rate in self._rates], np.uint32).reshape(-1, 3),
            rate_counts=_counts(list(self._rate_levels.values())),
            losses=self._flat([flow._replace(target=flow.source) for flow in own]),
            arrivals=self._flat([flow for flow in flows if flow.step is not None]),
            returns=self._flat(returns),
            advances=self._flat(advances),
            advance_starts=advance_starts.astype(np.uint32),
            reaches=np.array([self._reach(level) for level in LEVELS]),
        )

    def _reach(self, level: int) -> tuple[int, int]:
        """The least and greatest offset of a move's origin, from a flow's source and from its target."""
        flows = (flow for flow in self._flows if self._level(flow) == level)
        offsets = [flow.rate.offset - step for flow in flows for step in (0, flow.step or 0)]
        return min(offsets, default=0), max(offsets, default=-1)

    def _place(self, sites_ahead: int, column: int, columns: int) -> int:
        return (self._margin + sites_ahead) * columns + column

    def _factors(self, rate: Rate, step: int) -> list[int]:
        """The places of a rate's weight and two ratios. The last column of the ratios is always 1."""
        count = len(self._ratios)
        ratios = [*(self._ratios[ratio] for ratio in rate.ratios), count, count][:2]
        weight = self._place(rate.offset - step, rate.move, len(self._is_rare))
        return [weight, *(self._place(-step, ratio, count + 1) for ratio in ratios)]

    def _flat(self, flows: list[Flow]) -> Flows:
        rows = []
        for rate, source, target, step in flows:
            place = self._place(-(step or 0), source, self._window.columns)
            rows.append((target, self._rates[rate, step or 0], place))
        targets, rates, sources = np.array(rows, np.uint32).reshape(-1, 3).T.copy()
        return Flows(targets, rates, sources, _counts(list(map(self._level, flows))))


def _counts(levels: list[int]) -> Integers:
    """How many lie at or below each level."""
    return np.cumsum(np.bincount(np.array(levels, int), minlength=len(LEVELS)))


def _numbers(items: Sequence[Item]) -> dict[Item, int]:
    return {item: n for n, item in enumerate(dict.fromkeys(items))}
