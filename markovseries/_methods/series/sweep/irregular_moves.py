"""List the transitions that the kernel does not do in bulk: jumps, backward hops, contacts."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import njit

from markovseries._base.jit import kernel
from markovseries._base.types import Floats, Integers, Mask
from .clusters import Clusters
from .level_arrays import FREE
from .plan import Plan

_STATES_PER_CALL = 5_000_000  # Python sees Ctrl-C between calls.
_MARGIN = 8  # sites; keeps the over-relaxation below 2 when forward and backward rates are equal


class IrregularMoves(NamedTuple):
    """Edges between keys (see `level_arrays`), all with one power, into the level of so many `particles`."""

    power: int
    particles: int
    source: Integers
    target: Integers
    rate: Floats
    deferred: Floats  # the share of each rate that the sweep leaves out of the exit rate; empty if all are 0

    def only(self, chosen: Mask) -> IrregularMoves:
        source, target, rate = self.source[chosen], self.target[chosen], self.rate[chosen]
        has_shares = len(self.deferred) and self.deferred[chosen].any()
        deferred = self.deferred[chosen] if has_shares else np.zeros(0)
        return IrregularMoves(self.power, self.particles, source, target, rate, deferred)


class _ClusterRows(NamedTuple):
    """A row for each cluster of one group."""

    clusters: Integers
    takes: Integers
    puts: Integers
    weights: Floats
    deferred: Floats
    before: int  # the environment
    after: int


@njit(_nrt=False, forceinline=True)
def _insert(cells: Integers, count: int, cell: int, sites: Integers, size: int) -> bool:
    """Add a cell to the sorted cells[:count], if it fits."""
    while count and cells[count - 1] > cell:
        if sites[cells[count - 1]] - sites[cell] < size:
            return False
        cells[count] = cells[count - 1]
        count -= 1
    cells[count] = cell
    return not count or sites[cell] - sites[cells[count - 1]] >= size


@njit(_nrt=False, forceinline=True)
def _key(
    cells: Integers,
    count: int,
    sites: Integers,
    shape: tuple[int, int, int],
    offsets: Integers,
    environment: int,
) -> int:
    """The key of the state with particles in cells[:count]."""
    size, kinds, environments = shape
    rank, internal, scale = 0, environment, environments
    for j in range(count):
        rank += offsets[j, sites[cells[j]] - j * size]
        internal += scale * (cells[j] - sites[cells[j]] * kinds)
        scale *= kinds
    return rank * scale + internal


@kernel()
def _list(
    moves: _ClusterRows,
    others: int,
    shape: tuple[int, int, int],
    offsets: Integers,
    sites: Integers,
    out: IrregularMoves,
    found: int,
) -> int:
    """List C -> C - takes + puts, for each cluster and each state C that holds it and `others` more.

    It fills `out` from the place `found` on, and returns the next free place.
    """
    clusters, takes, puts, weights, deferred, before, after = moves
    size, kinds, _ = shape
    count = others + clusters.shape[1]
    room = len(sites) // kinds - (others - 1) * size
    z, kind = np.zeros(others + 1, np.int64), np.zeros(others + 1, np.int64)
    state, result = np.zeros(count + 1, np.int64), np.zeros(count + puts.shape[1] + 1, np.int64)
    for c in range(len(clusters)):
        z[:], kind[:] = 0, 0
        z[others] = room - 1
        while True:
            fits = True
            for j in range(others):
                state[j] = (z[j] + j * size) * kinds + kind[j]
            for j in range(clusters.shape[1]):
                fits = fits and _insert(state, others + j, clusters[c, j], sites, size)
            kept = 0
            for j in range(count if fits else 0):
                taken = False
                for k in range(takes.shape[1]):
                    taken |= state[j] == takes[c, k]
                result[kept] = state[j]
                kept += not taken
            for j in range(puts.shape[1]):
                fits = fits and _insert(result, kept + j, puts[c, j], sites, size)
            if fits:
                out.source[found] = _key(state, count, sites, shape, offsets, before)
                out.target[found] = _key(result, kept + puts.shape[1], sites, shape, offsets, after)
                out.rate[found] = weights[c]
                if len(out.deferred):
                    out.deferred[found] = deferred[c]
                found += out.source[found] != out.target[found] or takes.shape[1] != puts.shape[1]
            # The next kinds of the others, or after the last their next positions.
            j = 0
            while j < others and kind[j] == kinds - 1:
                kind[j] = 0
                j += 1
            if j < others:
                kind[j] += 1
                continue
            j = 0
            while j < others and z[j] == z[j + 1]:
                j += 1
            if j == others:
                break
            z[j] += 1
            z[:j] = 0
    return found


def most_edges(plan: Plan, group: Clusters, particles: int) -> int:
    return len(group.weights) * plan.states(particles - group.size) // len(plan.environments)


def edges(plan: Plan, group: Clusters, particles: int, offsets: Integers) -> IrregularMoves:
    """The transitions that `group` makes from states with this many particles."""
    most = most_edges(plan, group, particles)
    shape = (plan.size, plan.kinds, len(plan.environments))
    sites = np.arange(plan.sites * plan.kinds) // plan.kinds
    takes, puts, shares = group.takes, group.puts, _deferred_shares(plan, group)
    landing = particles + puts.shape[1] - takes.shape[1]
    source, target, rate = np.empty(most, np.int64), np.empty(most, np.int64), np.empty(most)
    deferred = np.empty(most if shares.any() else 0)
    out, found = IrregularMoves(group.power, landing, source, target, rate, deferred), 0
    step = max(1, _STATES_PER_CALL * len(takes) // max(most, 1))
    for start in range(0, len(takes) if most and landing <= plan.top else 0, step):
        own = slice(start, start + step)
        cells, taken, put = (np.ascontiguousarray(each[own]) for each in (group.cells, takes, puts))
        weights = np.ascontiguousarray(group.weights[own])
        rows = _ClusterRows(cells, taken, put, weights, shares[own], group.before, group.after)
        found = _list(rows, particles - group.size, shape, offsets, sites, out, found)
    return IrregularMoves(
        group.power, landing, source[:found], target[:found], rate[:found], deferred[:found]
    )


def _deferred_shares(plan: Plan, group: Clusters) -> Floats:
    """The share of each cluster's rate that a sweep leaves to the iteration, as outflow and as inflow.

    A sweep that leaves a short step back out altogether is a far better guess than one that loses it.
    This is over-relaxation, with the factor that is best for uniform rates.
    """
    takes, puts, weights = group.takes, group.puts, group.weights
    if group.power or takes.shape[1] != puts.shape[1]:
        return np.zeros(len(takes))
    start, end = (np.sort(cells, axis=1) // plan.kinds for cells in (takes, puts))
    back = (start - end).sum(axis=1)
    # A negative correction that stays in place could make the sweep's pivots vanish.
    shares = ((weights < 0) & (start[:, 1:] == end[:, 1:]).all(axis=1) & (back >= 0)).astype(float)
    if takes.shape[1] == group.size == 1:
        short = (back > 0) & (back <= 2) & (weights > 0)
        forward = plan.exit_rates()[FREE].min(axis=(0, 1))[start[short, 0]]
        damping = max(0, 1 - _MARGIN / plan.sites)
        shares[short] = np.minimum(1, forward / weights[short] / back[short]) * damping
    return shares
