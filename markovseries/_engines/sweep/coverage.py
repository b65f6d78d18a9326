"""Sort a model's rules into what the kernel does in bulk and what it is handed as a list of edges."""

from __future__ import annotations

import math
from collections import defaultdict
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ..._compilation.formulas import as_function
from ..._compilation.limits import placements
from ..._compilation.tables import Table, Tables, cells_in
from .clusters import Clusters, NotCovered, clusters, counts_after
from .kernel import ENTER, HOP, LEAVE, SWITCH, reaches_exit

MOST_ENVIRONMENTS = 16
MOST_INTERNAL_STATES = 1024
MOST_REVERSIBLE_STATES = 128  # Eliminating them takes their number cubed.


class Plan:
    """Raises NotCovered unless depth is the particle number and the lattice always empties."""

    def __init__(self, tables: Tables, order: int) -> None:
        space = tables.space
        if len(space.ends) != 1:
            raise NotCovered(f"the model has {len(space.ends)} lattices, not one")
        sizes = {space.sizes[kind] for kind in space.kinds_on[0]}
        if len(sizes) > 1:
            raise NotCovered("its particles differ in size")
        self.order, self.size, self.kinds = order, sizes.pop(), len(space.kinds_on[0])
        self.sites, self.width = space.cells // self.kinds, tables.width
        self.top = min(order, (self.sites - 1) // self.size + 1)
        for table in tables.rules:
            if table.placed.term.takes.every or table.placed.term.puts.every:
                raise NotCovered(f"{table.placed.term.label} acts on the whole lattice")
        self.environments = _environments(tables)
        # (category, kind before, kind after, environment before, environment after, power) -> rate by site
        self.moves: dict[tuple[int, ...], np.ndarray] = defaultdict(lambda: np.zeros(self.sites))
        self.switching = np.zeros((len(self.environments),) * 2)
        self.irregular: list[Clusters] = []
        groups = [g for table in tables.rules for g in clusters(table, self.environments, order, False)]
        for group in groups:
            self._file(group)
        self.reversible = self._kinds_cycle()
        if self.internal(self.top) > (
            most := MOST_REVERSIBLE_STATES if self.reversible else MOST_INTERNAL_STATES
        ):
            raise NotCovered(f"{self.top} particles have over {most} internal states")
        self.resting = self._resting_environment()
        self._check_draining(groups, tables)
        self.readings = [
            (group, entries[group.instances])
            for table, entries in tables.probes()
            for group in clusters(table, self.environments, order, True)
            if group.size <= self.top
        ]

    def internal(self, particles: int) -> int:
        return len(self.environments) * self.kinds**particles

    def positions(self, particles: int) -> int:
        return placements(self.sites, self.size, particles)

    def states(self, particles: int) -> int:
        return self.positions(particles) * self.internal(particles) if particles >= 0 else 0

    def slab(self, particles: int) -> int:
        """The most positions with one place of the leader; 0 for a single particle, which is one run."""
        return placements(self.sites - self.size, self.size, particles - 1) if particles > 1 else 0

    def forward_rates(self) -> np.ndarray:
        """By site, the least rate at which a particle hops or leaves."""
        totals = np.zeros((self.kinds, len(self.environments), self.sites))
        for (category, kind, _, environment, _, _), rates in self.moves.items():
            if category in (HOP, LEAVE):
                totals[kind, environment] += rates
        return totals.min(axis=(0, 1))

    def _file(self, group: Clusters) -> None:
        takes, puts = group.takes, group.puts
        shape = (group.size, takes.shape[1], puts.shape[1])
        if shape[2] - shape[1] > group.power:
            how = "more particles than its power of the small parameter" if group.power else "particles"
            raise NotCovered(
                f"{group.table.placed.term.label} adds {how}" + " at order 0" * (not group.power)
            )
        category = np.full(len(takes), -1)
        if shape == (0, 0, 1):
            category[:] = ENTER
        elif shape == (1, 1, 0) and not group.power:
            category[:] = LEAVE
        elif shape == (1, 1, 1) and not group.power:
            step = puts[:, 0] // self.kinds - takes[:, 0] // self.kinds
            category[step == 1], category[step == 0] = HOP, SWITCH
        elif shape == (0, 0, 0) and not group.power:
            self.switching[group.before, group.after] += group.weights.sum() * (group.before != group.after)
            return
        for each in (ENTER, LEAVE, HOP, SWITCH):
            if (mask := category == each).any():
                old, new = (int(cells[0, 0]) % self.kinds if cells.size else -1 for cells in (takes, puts))
                if (each, old, group.before) != (SWITCH, new, group.after):
                    sites = (puts if each == ENTER else takes)[mask, 0] // self.kinds
                    key = (each, old, new, group.before, group.after, group.power)
                    self.moves[key] += np.bincount(sites, group.weights[mask], self.sites)
        if (category < 0).any() and group.size + group.power <= self.order:
            self.irregular.append(group.only(category < 0))

    def _kinds_cycle(self) -> bool:
        """Whether a particle can change its kind and change back, without moving."""
        links = np.zeros((self.kinds,) * 2)
        for category, old, new, *_ in self.moves:
            links[old, new] += category == SWITCH and old != new
        return bool(links.any() and np.linalg.matrix_power(links, self.kinds).any())

    def _resting_environment(self) -> int:
        """An environment that every other leads to while the lattice is empty."""
        if len(self.environments) == 1:
            return 0
        reached = np.isfinite(csgraph.shortest_path(sparse.csr_array(self.switching))).all(axis=0)
        if not reached.any():
            raise NotCovered("its counters have several closed classes when the small parameter is 0")
        return int(np.argmax(reached))

    def _check_draining(self, groups: list[Clusters], tables: Tables) -> None:
        """The leading particle must have a way out, forwards, whatever stands behind it."""
        count, cells = len(self.environments), self.sites * self.kinds
        used = np.zeros((cells, count), bool)
        sure: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        corrections: dict[tuple[int, ...], float] = defaultdict(float)
        for group in groups:
            takes, puts = group.takes, group.puts
            used[puts] = True
            if group.power or takes.shape[1] > 1 or puts.shape[1] > takes.shape[1]:
                continue
            if not takes.shape[1]:  # The counters change under every particle alike.
                group = group.only(np.repeat(np.arange(len(takes)), cells))
                takes = puts = np.tile(np.arange(cells), len(takes))[:, None]
            site = takes[:, 0] // self.kinds
            source = takes[:, 0] * count + group.before
            target = puts[:, 0] * count + group.after if puts.size else np.full(len(takes), cells * count)
            keep = target // (count * self.kinds) >= site
            if group.size == group.takes.shape[1]:
                sure.append((source[keep], target[keep], group.weights[keep]))
                continue
            keep &= group.cells[:, -1] // self.kinds <= site
            rows = np.column_stack([source, target, group.cells])[keep].tolist()
            for row, weight in zip(rows, group.weights[keep].tolist(), strict=True):
                corrections[tuple(row)] += weight
        if harmful := [(*key[:2], weight * (1 + 1e-12)) for key, weight in corrections.items() if weight < 0]:
            sure.append(tuple(map(np.array, zip(*harmful, strict=True))))  # type: ignore[arg-type]
        empty = (np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))
        source, target, weight = map(np.concatenate, zip(empty, *sure, strict=True))
        links, which = np.unique(source * (cells * count + 1) + target, return_inverse=True)
        links = links[np.bincount(which, weight, len(links)) > 0]
        stuck = used.ravel() & ~reaches_exit(*np.divmod(links, cells * count + 1), cells * count)
        if stuck.any():
            cell, environment = divmod(int(np.flatnonzero(stuck)[-1]), count)
            state = tables.space.label([cell], self.environments[environment])
            raise NotCovered(f"no rule is sure to move '{state}' forwards to an exit")


def _environments(tables: Tables) -> list[tuple[int, ...]]:
    """The values that the counters may take."""
    found = [tables.layout.initial[1]]
    for counts in found:
        for table in tables.rules if counts else ():
            after = counts_after(table, counts)
            if after is not None and after not in found and _may_fire(table, counts):
                if len(found) == MOST_ENVIRONMENTS:
                    label = table.placed.term.label
                    raise NotCovered(f"{label} gives the counters more than {MOST_ENVIRONMENTS} states")
                found.append(after)
    return found


def _may_fire(table: Table, counts: tuple[int, ...]) -> bool:
    def value(factor: Any) -> Any:
        try:
            return cells_in(factor) or as_function(factor)((), counts)
        except ArithmeticError:
            return math.nan

    return any(
        weight and (not rates.factors or value(rates.factors[n]))
        for rates in table.rates
        for n, weight in enumerate(rates.weights)
    )
