"""Follow one particle on its way out: whether it is sure to leave, and how long it lingers.

A *node* is its cell and the environment, as `cell * environments + environment`. A target of -1 exits.
"""

from collections import defaultdict

import numpy as np

from markovseries._base.jit import kernel
from markovseries._base.types import Floats, Integers, Mask
from markovseries._compile.open_lattice import OpenLattice
from markovseries._linalg.edges import Transitions
from markovseries._linalg.sojourn_times import sojourn_times
from .clusters import Clusters


class Drainage:
    """The moves without the small parameter of a particle that is alone, and of one that leads others."""

    def __init__(self, lattice: OpenLattice, groups: list[Clusters]) -> None:
        kinds, environments = lattice.kinds, len(lattice.environments)
        used = np.zeros((lattice.sites * kinds, environments), bool)  # the nodes that any rule fills
        self._nodes = used.size
        for group in groups:
            used[group.puts] = True
        for table in lattice.bound.rules:  # Powers past the order have no clusters.
            for rates in (rates for rates in table.rates if rates.power):
                used[table.instances.puts[rates.weights != 0]] = True
        alone: list[tuple[Integers, Integers, Floats]] = []  # sources, targets and rates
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
                alone.append((source, target, group.weights))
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
            (np.array([start]), np.array([end]), np.array([weight * (1 + 1e-12)]))
            for (start, end, *_), weight in by_sites.items()
            if weight < 0
        ]
        lone = self._alone.source, self._alone.target, self._alone.value
        worst = self._merged([lone, *hindrances]) if hindrances else self._alone
        per_site = kinds * environments
        forwards = (worst.target < 0) | (worst.target // per_site >= worst.source // per_site)
        self._sure = worst if forwards.all() else worst.only(forwards)

    def stuck_node(self) -> int | None:
        """A node from which the leader may have no way forwards to an exit, whatever stands behind it."""
        source, target, _, _ = self._sure
        reaches_exit = np.arange(self._nodes + 1) == self._nodes
        _mark_ancestors(source, target % (self._nodes + 1), reaches_exit)
        stuck = self._used & ~reaches_exit[:-1]
        return int(np.flatnonzero(stuck)[-1]) if stuck.any() else None

    def longest_sojourns(self) -> tuple[float, float]:
        """The longest sojourn of a particle alone, and at worst of a leader."""
        alone = self._longest(self._alone)
        return alone, alone if self._sure is self._alone else max(alone, self._longest(self._sure))

    def _longest(self, moves: Transitions) -> float:
        times = sojourn_times(moves.source, moves.target, moves.value, self._nodes)
        return float(times[self._used].max(initial=0))

    def _merged(self, parts: list[tuple[Integers, Integers, Floats]]) -> Transitions:
        """One list, with parallel moves summed, and without those that change nothing or have no rate."""
        empty = (np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))
        source, target, rate = map(np.concatenate, zip(empty, *parts, strict=True))
        links, which = np.unique(source * (self._nodes + 1) + target + 1, return_inverse=True)
        rate = np.bincount(which, rate, len(links))
        source, target = np.divmod(links, self._nodes + 1)
        moves = Transitions(source, target - 1, np.zeros_like(source), rate)
        return moves.only((rate > 0) & (moves.source != moves.target))


@kernel()
def _mark_ancestors(sources: Integers, targets: Integers, reached: Mask) -> None:
    """Mark as `reached` each node with a path to one that is marked already. Sources ascend."""
    changed = True
    while changed:
        changed = False
        for edge in range(len(sources) - 1, -1, -1):
            if reached[targets[edge]] and not reached[sources[edge]]:
                reached[sources[edge]] = changed = True
