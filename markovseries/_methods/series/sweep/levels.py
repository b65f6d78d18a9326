"""All states with one number of particles: set up once, then solved at each order.

One pass solves a level unless a listed move leads backwards. Then, with x the values at the sources of the
listed moves, a pass maps x to A x + b, and GMRES finds the x = A x + b for a last pass.
"""

import numpy as np
from scipy import sparse

from markovseries._base.types import Floats, Integers
from markovseries._linalg.solvers.gmres import KRYLOV_TOLERANCE, fixed_point
from . import passes
from .irregular_moves import IrregularMoves, edges
from .level_arrays import ENTER, Level, Vectors, Work
from .measurements import Measurements
from .plan import MOST_REVERSIBLE_STATES, Plan
from .schedules import schedule

_END = np.iinfo(np.int64).max  # closes each list of keys
_NONE = np.zeros(0)


class LevelTables:
    """Tables that serve every level."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self.measurements = plan, Measurements(plan)
        self.offsets = np.zeros((max(plan.top, 1), plan.sites + 1), np.int64)
        self.offsets[0] = np.arange(plan.sites + 1)
        for j in range(1, plan.top):
            np.cumsum(self.offsets[j - 1], out=self.offsets[j])
        exits = plan.exit_rates().reshape(-1, plan.sites)
        self.rates = np.vstack([np.zeros(plan.sites), *plan.moves.values(), exits])
        entries = [np.flatnonzero(rates) for move, rates in plan.moves.items() if move.category == ENTER]
        self.reach = max((int(sites[-1]) + 1 for sites in entries if len(sites)), default=0)

    def edges(self, particles: int, small: bool) -> list[IrregularMoves]:
        """The listed transitions from a level that can matter: with the small parameter, or without."""
        plan = self.plan
        groups = [g for g in plan.irregular if bool(g.power) == small and g.power + particles <= plan.order]
        found = (edges(plan, group, particles, self.offsets) for group in groups if group.size <= particles)
        return [each for each in found if len(each.source)]

    def address(self, keys: Integers, particles: int) -> Integers:
        """Where keys lie in a vector with one plane for each internal state."""
        if (internal := self.plan.internal(particles)) == 1:
            return keys
        return keys % internal * self.plan.positions(particles) + keys // internal


class LevelSolver:
    """One level. `arrivals` are the keys at which listed moves with the small parameter may add inflow."""

    def __init__(self, tables: LevelTables, particles: int, arrivals: list[Integers], threads: int) -> None:
        self.tables, self.particles, plan = tables, particles, tables.plan
        self.sweeps, self.arrivals = 0, sum(map(len, arrivals))
        # No later order magnifies the errors of the last level, so a large one saves a few sweeps.
        costly = particles == plan.order and plan.states(particles) > 1_000_000
        self.tolerance = KRYLOV_TOLERANCE * (100 if costly else 1)
        listed, switches = self._take_switches(tables.edges(particles, small=False))
        steps, lists = self.schedule, self._lists(listed, arrivals)
        # A second thread could read a value ahead of the one that writes it.
        self.threads = 1 if self.looks_back else threads
        irregular = (*tables.measurements.clusters, *lists, *switches)
        self.level = Level(
            particles,
            plan.size,
            plan.sites,
            plan.kinds,
            tables.offsets,
            steps.kind,
            steps.environment,
            tables.rates.ravel(),
            tables.reach,
            steps.moves,
            steps.counts,
            steps.exits,
            plan.switching[tuple(steps.slots.T)],
            steps.elimination,
            *irregular,
        )

    def _take_switches(
        self, listed: list[IrregularMoves]
    ) -> tuple[list[IrregularMoves], tuple[Integers, Integers, Floats]]:
        """Choose the schedule, and split off the edges that move no particle, for it to solve in place."""
        plan = self.tables.plan
        internal = plan.internal(self.particles)
        switching = tuple(map(tuple, np.argwhere(plan.switching).tolist()))
        shape = self.particles, plan.kinds, len(plan.environments), tuple(plan.moves), switching
        self.schedule = schedule(*shape)
        others, switches = [], []
        for each in listed:
            if internal > 1 and each.particles == self.particles:
                in_place = each.source // internal == each.target // internal
                if in_place.any():
                    switches.append(each.only(in_place))
                    each = each.only(~in_place)
            others += [each] if len(each.source) else []
        if switches:
            columns = zip(*((each.source, each.target, each.rate) for each in switches), strict=True)
            source, target, rate = map(np.concatenate, columns)
            codes, which = np.unique(source % internal * internal + target % internal, return_inverse=True)
            pairs = tuple(divmod(code, internal) for code in codes.tolist())
            # New cycles among very many internal states would cost more to eliminate than to iterate.
            if internal <= MOST_REVERSIBLE_STATES or self.schedule.slot_of.keys() >= set(pairs):
                self.schedule = schedule(*shape, pairs)
                slots = np.array([self.schedule.slot_of[pair] for pair in pairs])[which]
                by_key = np.argsort(source)
                return others, (np.append(source[by_key], _END), slots[by_key], rate[by_key])
        return listed, (np.array([_END]), np.zeros(0, np.int64), _NONE)

    def _lists(
        self, listed: list[IrregularMoves], arrivals: list[Integers]
    ) -> tuple[Integers, Floats, Integers, Integers, Integers, Floats]:
        """The outflows and inflows of a `Level`. A move to a lower level becomes one of the `descents`."""
        self.descents: list[tuple[int, Integers, Integers, Floats]] = []  # level, outflow, address, rate
        self.cyclic = self.looks_back = False
        internal = self.tables.plan.internal(self.particles)
        outflows = _distinct([each.source for each in listed])
        within = [each for each in listed if each.particles == self.particles]
        own = [each.source for each in within if len(each.deferred)]
        inflows = _distinct([*(each.target for each in within), *own, *arrivals])
        leaks, entries = np.zeros(len(outflows)), []
        for each in listed:
            outflow = np.searchsorted(outflows, each.source)
            kept = each.rate * (1 - each.deferred) if len(each.deferred) else each.rate
            leaks += np.bincount(outflow, kept, len(outflows))
            if each.particles < self.particles:
                address = self.tables.address(each.target, each.particles)
                self.descents.append((each.particles, outflow, address, each.rate))
                continue
            entries.append((each.rate, np.searchsorted(inflows, each.target), outflow))
            if len(each.deferred):
                entries.append((-each.rate * each.deferred, np.searchsorted(inflows, each.source), outflow))
            later = each.target // internal > each.source // internal
            self.looks_back |= bool(later.any())
            self.cyclic |= len(each.deferred) > 0 or not later.all()
        if arrivals:  # Their flows follow the values of the outflows, as further columns.
            rows = np.searchsorted(inflows, np.concatenate(arrivals))
            entries.append((np.ones(len(rows)), rows, len(outflows) + np.arange(len(rows))))
        self.outflows, starts, columns, weights = len(outflows), np.zeros(len(inflows) + 1), _NONE, _NONE
        if entries:
            weights, rows, columns = map(np.concatenate, zip(*entries, strict=True))
            shape = len(inflows), len(outflows) + self.arrivals
            matrix = sparse.csr_array((weights, (rows, columns)), shape=shape)
            starts, columns, weights = matrix.indptr, matrix.indices, matrix.data
        return outflows, leaks, inflows, starts.astype(np.int64), columns.astype(np.int64), weights

    def solve(
        self, values: Floats | None, lower: Floats, right_sides: list[Floats], arriving: Floats
    ) -> list[Work]:
        """Solve into `values`, or without storing, and add what leaves to the lower levels' `right_sides`.

        Returns each thread's measurements.
        """
        plan, n = self.tables.plan, self.particles
        plane, leader_block = plan.positions(n), 0
        if values is None:
            leader_block = plan.leader_block(n)
            plane = 2 * leader_block or plane
            values = np.empty(plane * plan.internal(n))
        target, source, row, step = self.schedule.substitution.T
        substitution = np.empty((len(row), 3), np.uint64)
        substitution.T[:] = target * plane + step, source * plane, row * plan.sites

        def one_pass(guess: Floats | float, driven: bool, final: bool = False) -> tuple[Floats, list[Work]]:
            sources = np.zeros(self.outflows + self.arrivals)
            sources[: self.outflows], sources[self.outflows :] = guess, arriving * driven
            recorded = sources if self.looks_back else np.zeros(self.outflows)
            own = values, plane, leader_block, right_sides[n]
            below = lower, right_sides[n - 1], plan.positions(n - 1)
            data = Vectors(*own, *below, sources, recorded, substitution, driven, final)
            self.sweeps += 1
            works = passes.run(self.level, data, self.schedule.table_rows, self.threads)
            return recorded[: self.outflows], works

        guess: Floats | float = 0.0
        if self.cyclic:
            constant, _ = one_pass(0.0, driven=True)
            guess = fixed_point(lambda x: one_pass(x, driven=False)[0], constant, self.tolerance)
        sources, works = one_pass(guess, driven=True, final=True)
        for particles, outflow, address, rate in self.descents:
            np.add.at(right_sides[particles], address, rate * sources[outflow])
        return works


def _distinct(keys: list[Integers]) -> Integers:
    """The keys in order, once each, and closed by the end mark."""
    merged = np.sort(np.concatenate([*keys, [_END]]))
    return merged[np.append(merged[1:] != merged[:-1], True)]
