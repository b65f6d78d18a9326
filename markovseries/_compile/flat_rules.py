"""Rule tables as flat arrays, and the state of a walk on them, for the kernels."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from markovseries._base.tiers import helper
from markovseries._base.types import Floats, Integers, Unsigned
from .binding import BoundModel, RateTable
from .formulas.bytecode import assemble
from .formulas.trees import walk
from .layout import Space

_NONE = np.zeros(0, np.int64)
UNBOUNDED = np.iinfo(np.int64).max


class Geometry(NamedTuple):
    """By cell."""

    rivals: Integers  # the range of cells that may overlap it
    site: Integers
    size: Integers
    period: Integers


class CompiledRules(NamedTuple):
    """Rules first, then observed terms. A variable is a cell or a counter. Lists are (starts, items)."""

    rules: int
    cells: int
    weights: Floats
    code_starts: Integers
    operations: Integers
    operands: Floats
    # An instance is held back while a variable that it watches is outside low..high.
    watch_starts: Unsigned
    watches: Integers  # instance, low, high
    change_starts: Unsigned
    changes: Integers  # variable, step; a cell changes only if it can
    geometry: Geometry
    # For a scout, whose rates are the weights wherever the true ones are positive.
    powers: Integers  # of the small parameter; empty in a simulation
    with_power: Integers  # the instances with a power above 0
    rule_of: Integers
    keys: Integers  # by variable, a random number


class Walker(NamedTuple):
    state: Integers
    unmet: Integers
    values: Floats
    groups: Floats  # sums of 64 rates, and last their total
    enabled: Unsigned  # for each group, a bit for each rate that is not 0
    areas: Floats  # with the value times the clock, the integral over time of each instance, then variable
    stack: Floats
    touched: Unsigned  # the instances to refresh after an event
    trail: Integers  # a scout's hash of its state, before each event
    fired: Integers  # if firings are counted: the instance of each event
    waits: Floats  # and the mean time before it
    allowance: Integers  # one number: the powers that a scout may still use before it is back at its start
    least_factors: Floats  # by rule, the least positive state-dependent part of its rate that a scout has met
    slowest_states: Integers  # [rule], where that was


def initial_state(bound: BoundModel) -> Integers:
    """The cells, then the counters."""
    cells, counts = bound.layout.initial
    state = np.array([0] * bound.space.cells + list(counts), dtype=np.int64)
    state[list(cells)] = 1
    return state


def walker_at(table: CompiledRules, state: Integers) -> Walker:
    count, rules = len(table.weights), table.rule_of[-1] + 1 if len(table.rule_of) else 0
    watched = np.repeat(state, np.diff(table.watch_starts).astype(int))
    instance, low, high = table.watches.T
    groups = table.rules // 64 + 2
    return Walker(
        state=state.copy(),
        unmet=np.bincount(instance, (watched < low) | (watched > high), count).astype(np.int64),
        values=np.zeros(count),
        groups=np.zeros(groups),
        enabled=np.zeros(groups, np.uint64),
        areas=np.zeros(count + len(state)),
        stack=np.zeros(int(np.diff(table.code_starts).max(initial=0)) + 1),
        touched=np.zeros(2 * len(instance) + 1, np.uint64),
        trail=_NONE,
        fired=_NONE,
        waits=np.zeros(0),
        allowance=np.zeros(1, np.int64),
        least_factors=np.full(rules, np.inf),
        slowest_states=np.zeros((rules, len(state)), np.int64),
    )


def compile_rules(
    bound: BoundModel, members: list[RateTable], maxima: Sequence[float] | None = None
) -> CompiledRules:
    """Each member has one power of the small parameter. `maxima` stand in for the counters' own."""
    space = bound.space
    watches, changes = [np.zeros((0, 4), np.int64)], [np.zeros((0, 4), np.int64)]
    program: list[tuple[int, float]] = []
    code_starts, start, rules = [0], 0, 0

    def watch(instance: ArrayLike, variable: ArrayLike, low: ArrayLike, high: ArrayLike) -> None:
        watches.append(_rows(instance, variable, low, high))

    def change(instance: ArrayLike, variable: ArrayLike, step: ArrayLike, if_possible: bool = False) -> None:
        changes.append(_rows(instance, variable, step, int(if_possible)))

    for table in members:
        instances, factors = table.instances, table.rates[0].factors
        own = start + np.arange(len(instances))[:, None]
        watch(own, instances.takes, 1, 1)
        watch(own, instances.blockers, 0, 0)
        for k, (need, gain, most) in enumerate(
            zip(instances.counts_taken, instances.counts_put, maxima or space.maxima, strict=True)
        ):
            if need or gain:
                watch(own, space.cells + k, need, min(most + need - gain, UNBOUNDED))
        for n, factor in enumerate(factors or ()):
            assemble(factor, program)
            leaves = {(node.op, node.args[0]) for node in walk(factor) if node.op in ("cell", "count")}
            watch(start + n, [k + space.cells * (op == "count") for op, k in leaves], 0, UNBOUNDED)
            code_starts.append(len(program))
        code_starts += [] if factors else [len(program)] * len(instances)
        start += len(instances)
        if instances.template.is_rule:
            rules = start
            change(own, instances.takes, -1)
            change(own, space.cells_of(instances.template.takes.whole_kinds), -1, if_possible=True)
            change(own, instances.puts, 1)
            change(own, space.cells_of(instances.template.puts.whole_kinds), 1, if_possible=True)
            for k in np.flatnonzero(np.subtract(instances.counts_put, instances.counts_taken)).tolist():
                change(own, space.cells + k, instances.counts_put[k] - instances.counts_taken[k])

    def filed(rows: list[Integers], column: int, size: int) -> tuple[np.ndarray, np.ndarray]:
        table = np.concatenate(rows)
        table = table[np.argsort(table[:, column], kind="stable")]
        starts = np.searchsorted(table[:, column], np.arange(size + 1)).astype(np.uint64)
        return starts, np.ascontiguousarray(np.delete(table, column, axis=1))

    return CompiledRules(
        rules,
        space.cells,
        np.concatenate([np.zeros(0), *(table.rates[0].weights for table in members)]).astype(float),
        np.array(code_starts),
        np.array([operation for operation, _ in program], dtype=np.int64),
        np.array([operand for _, operand in program], dtype=float),
        *filed(watches, 1, space.cells + len(space.counters)),
        *filed(changes, 0, rules),
        _geometry(space),
        *[_NONE] * 4,
    )


def _geometry(space: Space) -> Geometry:
    cells, lanes = np.arange(space.cells), space.lane[:-1]
    margin = max(space.sizes, default=0) * len(space.sizes)
    first, stop = np.searchsorted(lanes, lanes), np.searchsorted(lanes, lanes, "right")
    wraps = (space.period[:-1] <= stop - first) & ((cells - margin < first) | (cells + margin >= stop))
    low = np.where(wraps, first, np.maximum(cells - margin, first))
    high = np.where(wraps, stop, np.minimum(cells + margin + 1, stop))
    return Geometry(np.column_stack([low, high]), space.site, space.reach - space.site, space.period)


@helper
def is_crowded(geometry: Geometry, state: Integers, cell: int | np.int64) -> bool:
    """Whether a particle in this cell would overlap one that is there."""
    for other in range(geometry.rivals[cell, 0], geometry.rivals[cell, 1]):
        if state[other]:
            gap, period = geometry.site[other] - geometry.site[cell], geometry.period[cell]
            if gap % period < geometry.size[cell] or -gap % period < geometry.size[other]:
                return True
    return False


def _rows(instance: ArrayLike, variable: ArrayLike, *entries: ArrayLike) -> Integers:
    """One row for each pair of an instance and a variable. A variable of -1 is padding."""
    columns = np.broadcast_arrays(instance, np.asarray(variable, dtype=np.int64), *entries)
    return np.stack([column[columns[1] >= 0] for column in columns], axis=1)
