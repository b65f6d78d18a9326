"""Rule tables as flat arrays, for the kernels."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from markovseries._base.tiers import helper
from markovseries._base.types import Floats, Integers, Unsigned
from .binding import BoundModel, RateTable
from .formulas.bytecode import assemble
from .formulas.trees import walk
from .layout import Space

UNBOUNDED = np.iinfo(np.int64).max
# An instance is held back while a variable that it watches is outside low..high.
_WATCH = np.dtype([(field, np.int64) for field in ("instance", "variable", "low", "high")])
# Firing adds a step to a variable. `if_possible` skips a cell that is empty already, or has no room.
_CHANGE = np.dtype([(field, np.int64) for field in ("instance", "variable", "step", "if_possible")])


class Geometry(NamedTuple):
    """Where each cell's particle lies, to tell which overlap."""

    rivals: Integers  # the range of cells that may overlap it
    site: Integers
    size: Integers
    period: Integers


class CompiledRules(NamedTuple):
    """The instances of the rules, then those of the observed terms. A variable is a cell or a counter.

    An instance's value is its weight times its factor, which is bytecode. List k runs from `starts[k]` to
    `starts[k + 1]`.
    """

    rules: int  # how many of the instances can fire
    cells: int
    weights: Floats
    code_starts: Integers  # by instance
    operations: Integers
    operands: Floats
    watch_starts: Unsigned  # by variable
    watches: NDArray[np.void]
    change_starts: Unsigned  # by instance; one more, which changes nothing, stands for no event
    changes: NDArray[np.void]
    geometry: Geometry

    def new_stack(self) -> Floats:
        """Room to evaluate any factor."""
        return np.zeros(int(np.diff(self.code_starts).max(initial=0)) + 1)


def initial_state(bound: BoundModel) -> Integers:
    """The initial value of each variable: the cells, then the counters."""
    cells, counts = bound.layout.initial
    state = np.array([0] * bound.space.cells + list(counts), dtype=np.int64)
    state[list(cells)] = 1
    return state


def by_power(tables: Iterable[RateTable]) -> list[RateTable]:
    """The tables, split so that each has one power of the small parameter."""
    return [RateTable(table.instances, [rates]) for table in tables for rates in table.rates]


def compile_rules(
    bound: BoundModel, members: list[RateTable], maxima: Sequence[float] | None = None
) -> CompiledRules:
    """Flatten tables that are split `by_power`. `maxima` stand in for the counters' own."""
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
        counters = zip(instances.counts_taken, instances.counts_put, maxima or space.maxima, strict=True)
        for k, (need, gain, most) in enumerate(counters):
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

    return CompiledRules(
        rules,
        space.cells,
        np.concatenate([np.zeros(0), *(table.rates[0].weights for table in members)]).astype(float),
        np.array(code_starts),
        np.array([operation for operation, _ in program], dtype=np.int64),
        np.array([operand for _, operand in program], dtype=float),
        *_filed(watches, _WATCH, "variable", space.cells + len(space.counters)),
        *_filed(changes, _CHANGE, "instance", rules + 1),
        _geometry(space),
    )


def _filed(rows: list[Integers], fields: np.dtype, key: str, keys: int) -> tuple[Unsigned, NDArray[np.void]]:
    """The start of each key's list, and the rows as records in the order of their keys."""
    table = np.concatenate(rows)
    order = np.argsort(table.view(fields)[key].ravel(), kind="stable")
    records = table[order].view(fields).ravel()
    return np.searchsorted(records[key], np.arange(keys + 1)).astype(np.uint64), records


def _geometry(space: Space) -> Geometry:
    cells, lanes = np.arange(space.cells), space.lane[:-1]
    margin = max(space.sizes, default=0) * len(space.sizes)
    first, stop = np.searchsorted(lanes, lanes), np.searchsorted(lanes, lanes, "right")
    wraps = (space.period[:-1] <= stop - first) & ((cells - margin < first) | (cells + margin >= stop))
    low = np.where(wraps, first, np.maximum(cells - margin, first))
    high = np.where(wraps, stop, np.minimum(cells + margin + 1, stop))
    return Geometry(np.column_stack([low, high]), space.site, space.reach - space.site, space.period)


@helper
def is_crowded(geometry: Geometry, state: Integers, cell: int) -> bool:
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
