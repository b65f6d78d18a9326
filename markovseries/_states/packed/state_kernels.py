"""The kernels that find states: which terms apply in a packed state, where they lead, and a hash table."""

from typing import NamedTuple

import numpy as np

from markovseries._base.tiers import Tiered, helper
from markovseries._base.types import Integers
from markovseries._compile.flat_rules import is_crowded
from markovseries._compile.formulas.bytecode import evaluate
from markovseries._linalg.edges import Edges
from .packing import Packed
from .term_index import Changes, Index

BEYOND, WAITING = -1, -2  # targets: past the cut, and not yet looked up
FOUND, EXPANDED = 0, 1  # the entries of `Store.tally`
_NO_CELL = 2**32
BATCH = 128
# Unsigned, since a signed product must not overflow. 2 ** 64 over the golden ratio mixes bits well.
_GOLDEN, _HALF, _TAG_SHIFT = np.uint64(0x9E3779B97F4A7C15), np.uint64(32), np.uint64(33)
_LOW_BITS = 2**31 - 1


class Store(NamedTuple):
    """The states found so far. The places after the last hold states while they are looked up."""

    packed: Packed
    slots: Integers  # a hash table with open addressing: 31 bits of the hash, then the state's number + 1
    tally: Integers


class Batch(NamedTuple):
    """Edges that are looked up together, so that the processor waits for their slots only once."""

    edges: Integers
    sources: Integers
    tags: Integers
    slots: Integers  # only written


@helper
def _flip(packed: Packed, number: int, state: Integers) -> None:
    """Turn the reference's cells into those of a state, or back."""
    for k in range(packed.starts[number], packed.starts[number + 1]):
        state[packed.cells[k]] ^= 1


@helper
def _count_candidates(index: Index, packed: Packed, number: int) -> np.int64:
    count = np.int64(index.file_starts[index.cells + 1] - index.file_starts[index.cells])
    for k in range(packed.starts[number], packed.starts[number + 1]):
        count += index.file_starts[packed.cells[k] + 1] - index.file_starts[packed.cells[k]]
    return count


@helper
def _value(index: Index, term: int) -> float:
    """A term's value in the unpacked state, which is 0 if it does not apply there."""
    for k in range(index.condition_starts[term], index.condition_starts[term + 1]):
        held = index.state[index.watched[k]]
        if held < index.ranges[k, 0] or held > index.ranges[k, 1]:
            return 0.0
    start, stop = index.code_starts[term], index.code_starts[term + 1]
    if start == stop:
        return index.weights[term]
    factor = evaluate(index.operations, index.operands, start, stop, index.state, index.cells, index.stack)
    return index.weights[term] * factor


@helper
def _list_state(index: Index, packed: Packed, number: int, max_power: int, edges: Edges, end: int) -> int:
    """Write the terms that apply in a state, with their values, from edge `end` on. Returns the new end."""
    _flip(packed, number, index.state)
    for counter in range(packed.counts.shape[1]):
        index.state[index.cells + counter] = packed.counts[number, counter]
    first = packed.starts[number]
    for k in range(first - 1, packed.starts[number + 1]):
        file = packed.cells[k] if k >= first else index.cells
        for place in range(index.file_starts[file], index.file_starts[file + 1]):
            term = index.filed[place]
            if index.powers[term] > max_power:
                break
            value = _value(index, term)
            if value != 0:
                edges.term[end], edges.value[end] = term, value
                end += 1
    _flip(packed, number, index.state)
    return end


@helper
def _apply(changes: Changes, packed: Packed, source: int, term: int, new: int) -> None:
    """Write the state that a term leads to in place `new`, by merging two sorted lists of cells."""
    rule = changes.rule_of[term]
    acts_on_all = changes.acts_on_all[rule]
    old, last_old = packed.starts[source], packed.starts[source + 1]
    flip, last_flip = np.int64(changes.flip_starts[term]), np.int64(changes.flip_starts[term + 1])
    end = packed.starts[new]
    while old < last_old or flip < last_flip:
        differing = np.int64(packed.cells[old]) if old < last_old else _NO_CELL
        flipped = np.int64(changes.flips[flip]) if flip < last_flip else _NO_CELL
        if acts_on_all and differing <= flipped and changes.clears[rule, changes.kind[differing]]:
            old += 1
            continue
        if differing != flipped:
            packed.cells[end] = min(differing, flipped)
            end += 1
        old += differing <= flipped
        flip += flipped <= differing
    packed.starts[new + 1] = end
    for counter in range(packed.counts.shape[1]):
        packed.counts[new, counter] = packed.counts[source, counter] + changes.steps[rule, counter]
    if changes.fills_any[rule]:
        _fill(changes, packed, rule, new)


@helper
def _fill(changes: Changes, packed: Packed, rule: int, new: int) -> None:
    """Put a particle of the rule's kinds wherever one fits."""
    state, end = changes.state, packed.starts[new]
    _flip(packed, new, state)
    for cell in range(len(changes.reference)):
        if changes.fills[rule, changes.kind[cell]] and not is_crowded(changes.geometry, state, cell):
            state[cell] = 1
    for cell in range(len(changes.reference)):
        if state[cell] != changes.reference[cell]:
            state[cell] = changes.reference[cell]
            packed.cells[end] = cell
            end += 1
    packed.starts[new + 1] = end


@helper
def _are_equal(packed: Packed, one: int, other: int) -> bool:
    start, other_start = packed.starts[one], packed.starts[other]
    length = packed.starts[one + 1] - start
    differs = length != packed.starts[other + 1] - other_start
    for k in range(0 if differs else length):
        differs |= packed.cells[start + k] != packed.cells[other_start + k]
    for counter in range(packed.counts.shape[1]):
        differs |= packed.counts[one, counter] != packed.counts[other, counter]
    return not differs


@helper
def _mixed(mixed: np.uint64, number: int) -> np.uint64:
    return (mixed ^ (mixed >> _HALF) ^ np.uint64(number)) * _GOLDEN


@helper
def _hash(packed: Packed, number: int) -> np.int64:
    mixed = _GOLDEN
    for k in range(packed.starts[number], packed.starts[number + 1]):
        mixed = _mixed(mixed, packed.cells[k])
    for counter in range(packed.counts.shape[1]):
        mixed = _mixed(mixed, packed.counts[number, counter])
    return np.int64(_mixed(mixed, 0) >> _TAG_SHIFT)


@helper
def _move(packed: Packed, start: int, stop: int, old: int, new: int) -> None:
    """Copy the state in place `old`, whose cells lie from `start` to `stop`, down to place `new`."""
    end = packed.starts[new]
    for k in range(stop - start):
        packed.cells[np.uint64(end + k)] = packed.cells[np.uint64(start + k)]
    packed.starts[new + 1] = end + stop - start
    for counter in range(packed.counts.shape[1]):
        packed.counts[new, counter] = packed.counts[old, counter]


@helper
def _look_up(changes: Changes, store: Store, edges: Edges, batch: Batch, count: int, may_add: bool) -> None:
    """Find the targets of the first `count` edges of the batch."""
    packed, slots, first, mask = store.packed, store.slots, store.tally[FOUND], len(store.slots) - 1
    for k in range(count):
        _apply(changes, packed, batch.sources[k], edges.term[batch.edges[k]], first + k)
        batch.tags[k] = _hash(packed, first + k)
    for k in range(count):
        batch.slots[k] = slots[batch.tags[k] & mask]
    found, stop = first, packed.starts[first]
    for k in range(count):
        start, stop, tag = stop, packed.starts[first + k + 1], batch.tags[k]
        _move(packed, start, stop, first + k, found)
        slot, target = tag & mask, BEYOND
        while slots[slot] and target == BEYOND:
            number = (slots[slot] & _LOW_BITS) - 1
            if slots[slot] >> 32 == tag and _are_equal(packed, number, found):
                target = number
            slot = (slot + 1) & mask
        if target == BEYOND and may_add:
            slots[slot], target = (tag << 32) | (found + 1), found
            found += 1
        edges.target[batch.edges[k]] = target
    store.tally[FOUND] = found


@Tiered
def file_states(store: Store) -> None:
    """Fill an empty hash table."""
    slots, mask = store.slots, len(store.slots) - 1
    for number in range(store.tally[FOUND]):
        tag = _hash(store.packed, number)
        slot = tag & mask
        while slots[slot]:
            slot = (slot + 1) & mask
        slots[slot] = (tag << 32) | (number + 1)


@Tiered
def expand(
    index: Index,
    changes: Changes,
    store: Store,
    edges: Edges,
    batch: Batch,
    stop_state: int,
    stop_edge: int,
    max_power: int,
    at_once: int,
) -> int:
    """List the edges of the next states, and look up those with a power of at most `at_once`.

    Returns 0, or how many edges of the next state need room before it can go on.
    """
    packed, tally = store.packed, store.tally
    while True:
        source, found, count, cells = tally[EXPANDED], tally[FOUND], 0, packed.starts[tally[FOUND]]
        while source < min(found, stop_state) and edges.starts[source] < stop_edge and count < BATCH:
            room, end = _count_candidates(index, packed, source) + 1, edges.starts[source]
            cells += room * (packed.starts[source + 1] - packed.starts[source] + changes.most_flips)
            if (
                end + room > len(edges.term)
                or count + room > len(batch.edges)
                or found + count + room > len(packed.counts)
                or cells > len(packed.cells)
            ):
                if source == tally[EXPANDED]:
                    return int(room)
                break
            for edge in range(end, _list_state(index, packed, source, max_power, edges, end)):
                term, value = edges.term[edge], edges.value[edge]
                if changes.may_idle[changes.rule_of[term]]:
                    _apply(changes, packed, source, term, found)
                    if _are_equal(packed, source, found):
                        continue
                edges.target[end], edges.term[end], edges.value[end] = WAITING, term, value
                batch.edges[count], batch.sources[count] = end, source
                # NaN stands for a value that only exact arithmetic can tell from 0.
                count += index.powers[term] <= at_once and value == value
                end += 1
            source += 1
            edges.starts[source] = end
        if source == tally[EXPANDED]:
            return 0
        tally[EXPANDED] = source
        _look_up(changes, store, edges, batch, count, True)


@Tiered
def follow(changes: Changes, store: Store, edges: Edges, batch: Batch, may_add: bool) -> None:
    """Find the targets of a batch of edges that were left waiting."""
    _look_up(changes, store, edges, batch, len(batch.edges), may_add)


@Tiered
def list_terms(index: Index, packed: Packed, first: int, max_powers: Integers, edges: Edges) -> int:
    """List the terms of the states from `first` on, one for each of `max_powers`. Returns how many fitted."""
    for k in range(len(max_powers)):
        if edges.starts[k] + _count_candidates(index, packed, first + k) > len(edges.term):
            return k
        edges.starts[k + 1] = _list_state(index, packed, first + k, max_powers[k], edges, edges.starts[k])
    return len(max_powers)
