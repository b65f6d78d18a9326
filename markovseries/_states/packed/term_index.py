"""The compiled rules, filed so that a packed state visits only the terms near its own cells.

A term that does not apply in the reference state can apply only where one of its unmet cells differs, so it
is filed under that cell. One last file holds the terms that every state must try.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from markovseries._base.types import Floats, Integers, Mask
from markovseries._compile.binding import RateTable
from markovseries._compile.flat_rules import UNBOUNDED, CompiledRules, Geometry
from markovseries._compile.layout import Space


class Index(NamedTuple):
    """The terms by file, and what else each needs. Lists have starts, as in `CompiledRules`."""

    cells: int
    file_starts: NDArray[np.uint32]
    filed: NDArray[np.uint32]  # terms, by power
    condition_starts: NDArray[np.uint32]
    watched: NDArray[np.uint32]  # variables
    ranges: Integers  # for each, its least and greatest value
    powers: Integers
    weights: Floats
    code_starts: Integers
    operations: Integers
    operands: Floats
    state: Integers  # the reference, with room for the counters; a kernel unpacks a state into it
    stack: Floats


class Changes(NamedTuple):
    """What each term does to a packed state. A rule here is a run of terms with one power and one step."""

    rule_of: NDArray[np.uint32]
    flip_starts: NDArray[np.uint32]
    flips: NDArray[np.uint32]  # sorted cells
    most_flips: int
    steps: Integers  # [rule, counter]
    may_idle: Mask  # whether the rule can leave a state as it is
    acts_on_all: Mask  # whether it clears or fills a whole kind
    clears: Mask  # [rule, kind]
    fills_any: Mask
    fills: Mask  # [rule, kind]
    kind: Integers
    geometry: Geometry
    reference: Integers
    state: Integers


def index_of(table: CompiledRules, powers: Integers, reference: Integers, inverted: Mask) -> Index:
    """File the terms. An `inverted` one applies where its one cell is empty instead, with the other sign."""
    term, variable = table.watches["instance"], table.watches["variable"]
    low, high = (np.where(inverted[term], 0, table.watches[end]) for end in ("low", "high"))
    is_unmet = (variable < table.cells) & ((reference[variable] < low) | (reference[variable] > high))
    file = np.full(len(powers), -1)
    np.maximum.at(file, term[is_unmet], variable[is_unmet])
    is_implied = (variable == file[term]) | ((low == 0) & (high == UNBOUNDED))
    conditions = np.flatnonzero(~is_implied)
    conditions = conditions[np.argsort(term[conditions], kind="stable")]
    file[file < 0] = table.cells
    filed = np.flatnonzero(table.weights)
    filed = filed[np.lexsort((powers[filed], file[filed]))]
    return Index(
        cells=table.cells,
        file_starts=np.searchsorted(file[filed], np.arange(table.cells + 2)).astype(np.uint32),
        filed=filed.astype(np.uint32),
        condition_starts=np.searchsorted(term[conditions], np.arange(len(powers) + 1)).astype(np.uint32),
        watched=variable[conditions].astype(np.uint32),
        ranges=np.column_stack([low[conditions], high[conditions]]),
        powers=powers,
        weights=np.where(inverted, -table.weights, table.weights),
        code_starts=table.code_starts,
        operations=table.operations,
        operands=table.operands,
        state=reference.copy(),
        stack=table.new_stack(),
    )


def changes_of(table: CompiledRules, rules: list[RateTable], space: Space, reference: Integers) -> Changes:
    """Turn the changes of `table`, which is compiled from `rules`, into flips against the reference."""
    rule_of = np.repeat(np.arange(len(rules)), [len(rule.instances) for rule in rules])
    steps = np.zeros((len(rules), len(space.counters)), np.int64)
    clears, fills = np.zeros((2, len(rules), len(space.names)), bool)
    for k, rule in enumerate(each.instances for each in rules):
        steps[k] = np.subtract(rule.counts_put, rule.counts_taken)
        clears[k, list(rule.template.takes.whole_kinds)] = True
        fills[k, list(rule.template.puts.whole_kinds)] = True
    of_cells = table.changes[table.changes["variable"] < table.cells]
    term, cell, if_possible = of_cells["instance"], of_cells["variable"], of_cells["if_possible"]
    # The kernel drops all differences of a kind that is cleared, so that leaves the reference's particles.
    is_cleared = clears[rule_of[term], space.kind[cell]]
    is_removed = np.where(is_cleared, (if_possible == 1) & (reference[cell] == 1), True)
    is_flipped = np.where(of_cells["step"] > 0, if_possible == 0, is_removed)
    pairs, times = np.unique(term[is_flipped] * table.cells + cell[is_flipped], return_counts=True)
    term, cell = np.divmod(pairs[times % 2 == 1], max(table.cells, 1))
    flip_starts = np.searchsorted(term, np.arange(table.rules + 1))
    flips = np.diff(flip_starts)
    fills_any = fills.sum(axis=1) > 0
    acts_on_all = fills_any | clears.any(axis=1)
    has_no_flip = np.bincount(rule_of, flips == 0, len(rules)) > 0
    return Changes(
        rule_of=rule_of.astype(np.uint32),
        flip_starts=flip_starts.astype(np.uint32),
        flips=cell.astype(np.uint32),
        most_flips=int(flips.max(initial=0)) + table.cells * bool(fills.any()),
        steps=steps,
        may_idle=(acts_on_all | has_no_flip) & ~steps.any(axis=1),
        acts_on_all=acts_on_all,
        clears=clears,
        fills_any=fills_any,
        fills=fills,
        kind=space.kind,
        geometry=table.geometry,
        reference=reference[: table.cells],
        state=reference[: table.cells].copy(),
    )
