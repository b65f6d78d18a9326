"""Gillespie's algorithm on rule tables. An event updates only the instances that watch what it changed."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba import njit, uint64
from numba.cpython.unsafe.numbers import trailing_zeros

from .._compilation.formulas import walk
from .._compilation.tables import Table, Tables, bad_value
from .._errors import InputError
from .bytecode import assemble, evaluate

_OPTIONS = {"cache": True, "error_model": "numpy", "_nrt": False}
_EVENTS_PER_CALL = 2_000_000  # Python sees Ctrl-C between calls.
_RUNNING, _ABSORBED = -1, -2  # any other status is an instance with a bad value


class Instances(NamedTuple):
    """Rules first, then observed terms. A variable is a cell or a counter. Lists are (starts, items)."""

    rules: int
    cells: int
    weights: Any
    code_starts: Any
    operations: Any
    operands: Any
    # An instance is held back while a variable that it watches is outside low..high.
    watch_starts: Any
    watches: Any  # instance, low, high
    change_starts: Any
    changes: Any  # variable, step; a cell changes only if it can
    rivals: Any  # [cell] = the range of cells that may overlap it
    site: Any
    reach: Any


class Walker(NamedTuple):
    state: Any
    unmet: Any
    values: Any
    groups: Any  # sums of 64 rates, and last their total
    enabled: Any  # for each group, a bit for each rate that is not 0
    areas: Any  # with the value times the clock, the integral over time of each instance, then variable
    stack: Any


@njit(forceinline=True, **_OPTIONS)
def _refresh(table: Instances, walker: Walker, n: Any, clock: float) -> bool:
    """Returns whether the value is valid."""
    value = 0.0
    if walker.unmet[n] == 0:
        value = table.weights[n]
        start, stop = table.code_starts[n], table.code_starts[n + uint64(1)]
        if start < stop:
            value *= evaluate(
                table.operations, table.operands, start, stop, walker.state, table.cells, walker.stack
            )
            if not abs(value) < np.inf or (value < 0 and n < table.rules):
                walker.stack[0] = value
                return False
    step = value - walker.values[n]
    walker.values[n] = value
    walker.areas[n] -= step * clock
    if n < table.rules:
        group, bit = n >> uint64(6), n & uint64(63)
        walker.groups[group] += step
        walker.enabled[group] = walker.enabled[group] & ~(uint64(1) << bit) | uint64(value > 0) << bit
        walker.groups[uint64(len(walker.groups) - 1)] += step
    return True


@njit(**_OPTIONS)
def _regroup(table: Instances, walker: Walker) -> None:
    walker.groups[:] = 0.0
    for n in range(table.rules):
        walker.groups[n >> 6] += walker.values[n]
    walker.groups[-1] = walker.groups.sum()


@njit(**_OPTIONS)
def _crowded(table: Instances, walker: Walker, cell: int) -> bool:
    for other in range(table.rivals[cell, 0], table.rivals[cell, 1]):
        if (
            walker.state[other]
            and table.site[other] < table.reach[cell]
            and table.site[cell] < table.reach[other]
        ):
            return True
    return False


@njit(**_OPTIONS)
def _advance(table: Instances, walker: Walker, uniforms: Any, touched: Any) -> tuple[Any, int, float]:
    """One event for each uniform number. Returns the status, the events done and the time passed."""
    groups, values, state, one = walker.groups, walker.values, walker.state, uint64(1)
    walker.areas[:] = 0.0
    for n in range(uint64(len(values))):
        if not _refresh(table, walker, n, 0.0):
            return np.int64(n), 0, 0.0
    _regroup(table, walker)
    clock, peak, last = 0.0, 0.0, uint64(len(groups) - 1)
    for event in range(len(uniforms)):
        # Running sums keep the rounding error of their largest value.
        if groups[last] < 1e-6 * peak:
            _regroup(table, walker)
            peak = 0.0
        peak = max(peak, groups[last])
        if groups[last] <= 0:
            return _ABSORBED, event, clock
        # The mean holding time gives the same averages as a random one, with less noise.
        clock += 1.0 / groups[last]
        left, group = uniforms[event] * groups[last], uint64(0)
        while group + one < last and left >= groups[group]:
            left -= groups[group]
            group += one
        bits, chosen = walker.enabled[group], uint64(0)
        if not bits:  # Rounding led to a group in which nothing can fire.
            _regroup(table, walker)
            continue
        while bits and left >= 0:
            chosen = (group << uint64(6)) + uint64(trailing_zeros(bits))
            left -= values[chosen]
            bits &= bits - one
        count = uint64(0)
        for change in range(table.change_starts[chosen], table.change_starts[chosen + one]):
            variable, step = uint64(table.changes[change, 0]), table.changes[change, 1]
            old = state[variable]
            if table.changes[change, 2] and (
                _crowded(table, walker, np.int64(variable)) if step > 0 else not old
            ):
                continue
            state[variable] = new = old + step
            walker.areas[uint64(len(values)) + variable] -= step * clock
            for watch in range(table.watch_starts[variable], table.watch_starts[variable + one]):
                n, low, high = (
                    uint64(table.watches[watch, 0]),
                    table.watches[watch, 1],
                    table.watches[watch, 2],
                )
                before = walker.unmet[n]
                walker.unmet[n] = after = (
                    before + ((low <= old) & (old <= high)) - ((low <= new) & (new <= high))
                )
                touched[count] = n
                count += uint64((before == 0) | (after == 0))
        for k in range(count):
            if not _refresh(table, walker, touched[k], clock):
                return np.int64(touched[k]), event, clock
    return _RUNNING, len(uniforms), clock


class Trajectory:
    def __init__(self, tables: Tables, seed: Any) -> None:
        self.tables, self.events, self.absorbed = tables, 0, False
        try:
            self.random = np.random.default_rng(seed)
        except (TypeError, ValueError):
            raise InputError(f"The seed must be a whole number, 0 or more, not {seed!r}.") from None
        probes = list(tables.probes())
        watched_terms = [table for table, _ in probes if not _is_density(table)]
        members = {id(table): table for table in (*tables.rules, *watched_terms)}
        self.members = [table for table in members.values() if table.rates]
        starts = np.cumsum([0] + [len(table.placed) for table in self.members])
        first = {id(table): start for table, start in zip(self.members, starts, strict=False)}
        self.readings = [
            (starts[-1] + table.placed.takes[:, 0], table.rates[0].weights, entries)
            if _is_density(table)
            else (first[id(table)] + np.arange(len(entries)), 1.0, entries)
            for table, entries in probes
            if table.rates
        ]
        self.starts, self.table = starts, _instances(tables, self.members)
        cells, counts = tables.layout.initial
        state = np.array([0] * tables.space.cells + list(counts), dtype=np.int64)
        state[list(cells)] = 1
        watched = np.repeat(state, np.diff(self.table.watch_starts).astype(int))
        instance, low, high = self.table.watches.T
        unmet = np.bincount(instance, (watched < low) | (watched > high), starts[-1]).astype(np.int64)
        groups = np.zeros(self.table.rules // 64 + 2)
        stack = np.zeros(int(np.diff(self.table.code_starts).max(initial=0)) + 1)
        self.walker = Walker(
            state,
            unmet,
            np.zeros(starts[-1]),
            groups,
            np.zeros(len(groups), np.uint64),
            np.zeros(starts[-1] + len(state)),
            stack,
        )
        self.touched = np.zeros(2 * len(instance) + 1, np.uint64)

    def advance(self, events: int) -> tuple[float, np.ndarray]:
        """The time that `events` events take, and each observable's integral over it."""
        time, areas = 0.0, np.zeros(len(self.walker.areas))
        for start in range(0, events, _EVENTS_PER_CALL):
            uniforms = self.random.random(min(_EVENTS_PER_CALL, events - start))
            status, done, clock = _advance(self.table, self.walker, uniforms, self.touched)
            if status >= 0:
                member = int(np.searchsorted(self.starts, status, "right")) - 1
                placed, instance = self.members[member].placed, status - self.starts[member]
                raise bad_value(placed, instance, self.label(), self.walker.stack[0])
            self.events += done
            now = np.concatenate([self.walker.values, self.walker.state])
            if status == _ABSORBED:
                self.absorbed = True
                return 1.0, self._read(now)
            time += clock
            areas += self.walker.areas + now * clock
        return time, self._read(areas)

    def _read(self, by_instance: np.ndarray) -> np.ndarray:
        result = np.zeros(self.tables.width)
        for instances, weights, entries in self.readings:
            result += np.bincount(entries, weights * by_instance[instances], len(result))
        return result

    def label(self) -> Any:
        cells, counts = np.split(self.walker.state, [self.table.cells])
        return self.tables.space.label(np.flatnonzero(cells), counts)


def _is_density(table: Table) -> bool:
    """Whether an observed term is read off the cells' own integrals, and so costs nothing at an event."""
    plain = not table.placed.term.is_rule and not any(rates.factors for rates in table.rates)
    return plain and table.placed.takes.shape[1] == 1


def _instances(tables: Tables, members: list[Table]) -> Instances:
    space, unbounded = tables.space, np.iinfo(np.int64).max
    watches, changes = [np.zeros((0, 4), np.int64)], [np.zeros((0, 4), np.int64)]
    program: list[tuple[int, float]] = []
    code_starts, start, rules = [0], 0, 0

    def note(rows: list[Any], numbers: Any, variables: Any, a: Any, b: Any) -> None:
        columns = np.broadcast_arrays(numbers, np.asarray(variables, dtype=np.int64), a, b)
        rows.append(np.stack([column[columns[1] >= 0] for column in columns], axis=1))

    for table in members:
        placed, factors = table.placed, table.rates[0].factors
        own = start + np.arange(len(placed))[:, None]
        note(watches, own, placed.takes, 1, 1)
        note(watches, own, placed.blockers, 0, 0)
        for k, (need, gain, most) in enumerate(zip(placed.needs, placed.gains, space.maxima, strict=True)):
            if need or gain:
                note(watches, own, space.cells + k, need, min(most + need - gain, unbounded))
        for n, factor in enumerate(factors or [None] * len(placed)):
            if factor is not None:
                assemble(factor, program)
                leaves = {(node.op, node.args[0]) for node in walk(factor) if node.op in ("cell", "count")}
                note(
                    watches, start + n, [k + space.cells * (op == "count") for op, k in leaves], 0, unbounded
                )
            code_starts.append(len(program))
        start += len(placed)
        if placed.term.is_rule:
            rules = start
            note(changes, own, placed.takes, -1, 0)
            note(changes, own, space.cells_of(placed.term.takes.every), -1, 1)
            note(changes, own, placed.puts, 1, 0)
            note(changes, own, space.cells_of(placed.term.puts.every), 1, 1)
            for k in np.flatnonzero(np.subtract(placed.gains, placed.needs)).tolist():
                note(changes, own, space.cells + k, placed.gains[k] - placed.needs[k], 0)

    def filed(rows: list[Any], column: int, size: int) -> tuple[np.ndarray, np.ndarray]:
        table = np.concatenate(rows)
        table = table[np.argsort(table[:, column], kind="stable")]
        starts = np.searchsorted(table[:, column], np.arange(size + 1)).astype(np.uint64)
        return starts, np.ascontiguousarray(np.delete(table, column, axis=1))

    cells, lanes = np.arange(space.cells), space.lane[:-1]
    margin = max(space.sizes, default=0) * len(space.sizes)
    low = np.maximum(cells - margin, np.searchsorted(lanes, lanes))
    high = np.minimum(cells + margin + 1, np.searchsorted(lanes, lanes, "right"))
    return Instances(
        rules,
        space.cells,
        np.concatenate([np.zeros(0), *(table.rates[0].weights for table in members)]),
        np.array(code_starts),
        np.array([operation for operation, _ in program], dtype=np.int64),
        np.array([operand for _, operand in program], dtype=float),
        *filed(watches, 1, space.cells + len(space.counters)),
        *filed(changes, 0, rules),
        np.column_stack([low, high]),
        space.site,
        space.reach,
    )
