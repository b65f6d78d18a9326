"""Rule tables as flat arrays, and the state of a walk on them, for the kernel in `trajectory`."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._compilation.formulas import walk
from .._compilation.tables import Table, Tables
from .._types import Floats, Integers
from .bytecode import assemble

_NONE = np.zeros(0, np.int64)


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
    # For a scout, whose rates are the weights wherever the true ones are positive.
    powers: Integers  # of the small parameter; empty in a simulation
    small: Integers  # the instances with a power above 0
    rule_of: Integers
    keys: Integers  # by variable, a random number


class Walker(NamedTuple):
    state: Any
    unmet: Any
    values: Any
    groups: Any  # sums of 64 rates, and last their total
    enabled: Any  # for each group, a bit for each rate that is not 0
    areas: Any  # with the value times the clock, the integral over time of each instance, then variable
    stack: Any
    touched: Any  # the instances to refresh after an event
    trail: Integers  # a scout's hash of its state, before each event
    allowance: Integers  # one number: the powers that a scout may still use before it is back at its start
    least_factors: Floats  # by rule, the least positive state-dependent part of its rate that a scout has met
    slowest_states: Integers  # [rule], where that was


def initial_state(tables: Tables) -> Integers:
    """The cells, then the counters."""
    cells, counts = tables.layout.initial
    state = np.array([0] * tables.space.cells + list(counts), dtype=np.int64)
    state[list(cells)] = 1
    return state


def walker_at(table: Instances, state: Integers) -> Walker:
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
        allowance=np.zeros(1, np.int64),
        least_factors=np.full(rules, np.inf),
        slowest_states=np.zeros((rules, len(state)), np.int64),
    )


def instances_of(tables: Tables, members: list[Table]) -> Instances:
    """Each member has one power of the small parameter."""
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
        np.concatenate([np.zeros(0), *(table.rates[0].weights for table in members)]).astype(float),
        np.array(code_starts),
        np.array([operation for operation, _ in program], dtype=np.int64),
        np.array([operand for _, operand in program], dtype=float),
        *filed(watches, 1, space.cells + len(space.counters)),
        *filed(changes, 0, rules),
        np.column_stack([low, high]),
        space.site,
        space.reach,
        *[_NONE] * 4,
    )
