"""Follow one particle on its way out: whether it is sure to leave, and how long it lingers."""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from markovseries._base.jit import kernel
from markovseries._base.types import Floats, Integers, Mask
from markovseries._linalg.sojourn_times import sojourn_times
from .clusters import Clusters


class Moves(NamedTuple):
    """A node is a cell and an environment, as `cell * environments + environment`. A target of -1 exits."""

    source: Integers
    target: Integers
    rate: Floats

    def only(self, mask: Mask) -> Moves:
        return Moves(self.source[mask], self.target[mask], self.rate[mask])


class Drainage:
    """The moves without the small parameter of a particle that is alone, and of one that leads others."""

    def __init__(
        self, groups: list[Clusters], fillable: Integers, sites: int, kinds: int, environments: int
    ) -> None:
        """`fillable` are the cells that any rule fills, at whatever power."""
        self._kinds, self._environments, self._nodes = kinds, environments, sites * kinds * environments
        used = np.zeros((sites * kinds, environments), bool)
        used[fillable] = True
        alone: list[Moves] = []
        # By source, target and cluster: what particles behind add to a rate.
        corrections: dict[tuple[int, ...], float] = defaultdict(float)
        for group in groups:
            takes, puts = group.takes, group.puts
            if group.power or takes.shape[1] > 1 or puts.shape[1] > takes.shape[1]:
                continue
            if not takes.shape[1]:  # The counters change under every particle alike.
                group = group.only(np.repeat(np.arange(len(takes)), len(used)))
                takes = puts = np.tile(np.arange(len(used)), len(takes))[:, None]
            source = takes[:, 0] * environments + group.before
            target = puts[:, 0] * environments + group.after if puts.size else np.full(len(takes), -1)
            if group.size == group.takes.shape[1]:
                alone.append(Moves(source, target, group.weights))
                continue
            behind = group.cells[:, -1] // kinds <= takes[:, 0] // kinds
            rows = np.column_stack([source, target, group.cells])[behind].tolist()
            for row, weight in zip(rows, group.weights[behind].tolist(), strict=True):
                corrections[tuple(row)] += weight
        self._used: Mask = used.ravel()
        self._alone = self._merged(alone)
        # Clusters on the same sites differ in kind, and so exclude each other.
        by_sites: dict[tuple[int, ...], float] = defaultdict(float)
        for (start, end, *cells), weight in corrections.items():
            key = (start, end, *(cell // kinds for cell in cells))
            by_sites[key] = min(by_sites[key], weight)
        hindrances = [
            Moves(np.array(key[:1]), np.array(key[1:2]), np.array([weight * (1 + 1e-12)]))
            for key, weight in by_sites.items()
            if weight < 0
        ]
        worst = self._merged([self._alone, *hindrances]) if hindrances else self._alone
        per_site = kinds * environments
        forwards = (worst.target < 0) | (worst.target // per_site >= worst.source // per_site)
        self._sure = worst if forwards.all() else worst.only(forwards)

    def stuck_node(self) -> int | None:
        """A node from which the leader may have no way forwards to an exit, whatever stands behind it."""
        source, target, _ = self._sure
        reaches_exit = np.arange(self._nodes + 1) == self._nodes
        _mark_ancestors(source, target % (self._nodes + 1), reaches_exit)
        stuck = self._used & ~reaches_exit[:-1]
        return int(np.flatnonzero(stuck)[-1]) if stuck.any() else None

    def longest_sojourns(self) -> tuple[float, float]:
        """Of a particle alone, and at worst of a leader."""
        alone = self._longest(self._alone)
        return alone, alone if self._sure is self._alone else max(alone, self._longest(self._sure))

    def _longest(self, moves: Moves) -> float:
        return float(sojourn_times(*moves, self._nodes)[self._used].max(initial=0))

    def _merged(self, parts: list[Moves]) -> Moves:
        """By source, with parallel moves summed, and without those that change nothing or have no rate."""
        empty = Moves(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))
        source, target, rate = map(np.concatenate, zip(empty, *parts, strict=True))
        links, which = np.unique(source * (self._nodes + 1) + target + 1, return_inverse=True)
        rate = np.bincount(which, rate, len(links))
        source, target = np.divmod(links, self._nodes + 1)
        keep = (rate > 0) & (source != target - 1)
        return Moves(source[keep], target[keep] - 1, rate[keep])


@kernel()
def _mark_ancestors(sources: Integers, targets: Integers, reached: Mask) -> None:
    """Mark as `reached` each node with a path to one that is marked already. Sources ascend."""
    changed = True
    while changed:
        changed = False
        for edge in range(len(sources) - 1, -1, -1):
            if reached[targets[edge]] and not reached[sources[edge]]:
                reached[sources[edge]] = changed = True
