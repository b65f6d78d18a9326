"""The kernel's index tables. They depend on which moves exist, not on rates or lengths."""

import itertools
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from markovseries._base.types import Integers
from . import level_arrays as arrays
from .level_arrays import ADD, ADD_PRODUCT, COPY, ENTER, HOP, INVERT, LEAVE, RATE_TIMES, SCALE, SWITCH


class BulkMove(NamedTuple):
    """A move of one particle that the kernel does for a whole block at once."""

    category: int
    old: int  # the kind, or -1 for none
    new: int
    before: int  # the environment
    after: int
    power: int


class Schedule(NamedTuple):
    """The index tables of a `Level`. Rows of rates are: zeros, one for each move, then the exit totals."""

    kind: Integers
    environment: Integers
    moves: Integers
    counts: Integers
    exits: Integers
    elimination: Integers
    substitution: Integers  # target i, source i, row of the table, sites forward
    slots: Integers  # environment before and after, or (0, 0) if more than the counters change
    table_rows: int
    slot_of: dict[tuple[int, int], int]  # by i before and after


@lru_cache(maxsize=64)
def schedule(
    particles: int,
    kinds: int,
    environments: int,
    keys: tuple[BulkMove, ...],
    switching: tuple[tuple[int, ...], ...],
    listed: tuple[tuple[int, int], ...] = (),
) -> Schedule:
    """The tables for the moves in `keys`, the counters' own `switching`, and other `listed` switches."""
    states = [(e, rest) for rest in _words(kinds, particles) for e in range(environments)]
    number = {state: i for i, state in enumerate(states)}
    fewer = {word: k for k, word in enumerate(_words(kinds, particles - 1))}
    slots = {
        (i, number[b, word]): (a, b) for i, (e, word) in enumerate(states) for a, b in switching if a == e
    }
    lists: list[list[list[tuple[int, ...]]]] = [[[] for _ in arrays.CATEGORIES] for _ in range(particles)]
    for j in range(particles):
        for row, (category, old, new, before, after, power) in enumerate(keys, 1):
            for i, (e, word) in enumerate(states):
                without = environments * fewer[word[:j] + word[j + 1 :]]
                if category == ENTER and (word[j], e) == (new, after):
                    lists[j][ENTER].append((row, without + before, i, power))
                elif category == LEAVE and (word[j], e) == (old, before):
                    lists[j][LEAVE].append((row, i, without + after, 0))
                elif category in (HOP, SWITCH) and (word[j], e) == (old, before):
                    target, slot = number[after, (*word[:j], new, *word[j + 1 :])], 0
                    if category == SWITCH:
                        slots.setdefault((i, target), (0, 0))
                        slot = list(slots).index((i, target))
                    lists[j][category].append((row, i, target, slot))
    slots |= {pair: (0, 0) for pair in listed if pair not in slots}
    counts = np.array([[len(moves) for moves in each] for each in lists])
    moves = np.zeros((particles, len(arrays.CATEGORIES), max(counts.max(), 1), 4), np.int64)
    for j, category in np.argwhere(counts):
        moves[j, category, : counts[j, category]] = lists[j][category]
    kind, environment = np.array([word for _, word in states]).T.copy(), np.array([e for e, _ in states])
    exits = 1 + len(keys) + (np.arange(2)[:, None, None] * kinds + kind) * environments + environment
    elimination, substitution, rows = _eliminate(len(states), slots, lists[0][HOP])
    pairs = np.array(list(slots.values()), dtype=np.int64).reshape(-1, 2)
    slot_of = {pair: slot for slot, pair in enumerate(slots)}
    return Schedule(kind, environment, moves, counts, exits, elimination, substitution, pairs, rows, slot_of)


def _words(kinds: int, length: int) -> list[tuple[int, ...]]:
    """Every choice of kinds for so many particles. The rearmost changes fastest."""
    return [tuple(code // kinds**j % kinds for j in range(length)) for code in range(kinds**length)]


def _eliminate(
    size: int, slots: dict[tuple[int, int], tuple[int, int]], hops: list[tuple[int, ...]]
) -> tuple[Integers, Integers, int]:
    """Plan a subtraction-free elimination of the internal states, adding its fill to `slots`.

    State k has the pivot leak(k) + sum(rate(k, j)) over the states j that are left. Its row is divided by
    that, and each i that leads to it gains rate(i, k) times the row. So substitution only passes shares on.
    Returns the steps of the elimination and of the substitution, and the number of rows in the table.
    """
    leak, inverse = arrays.LEAK * size, arrays.INVERSE_PIVOT * size
    rows = itertools.count(arrays.SLOTS * size)
    outs: list[dict[int, int]] = [{} for _ in range(size)]
    ins: list[set[int]] = [set() for _ in range(size)]

    def link(a: int, b: int) -> int:
        if b not in outs[a]:
            slots.setdefault((a, b), (0, 0))
            outs[a][b] = next(rows)
            ins[b].add(a)
        return outs[a][b]

    for pair in list(slots):
        link(*pair)
    steps: list[tuple[int, int, int, int]] = []
    forward: list[tuple[int, int, int, int]] = []
    backward: list[tuple[int, int, int, int]] = []
    left = set(range(size))
    while left:
        k = min(left, key=lambda k: (len(ins[k] & left) * (1 + len(outs[k].keys() & left)), k))
        left.remove(k)
        onward = {j: row for j, row in outs[k].items() if j in left}
        steps += [(COPY, inverse + k, leak + k, 0), *((ADD, inverse + k, row, 0) for row in onward.values())]
        steps += [(INVERT, inverse + k, 0, 0), *((SCALE, row, inverse + k, 0) for row in outs[k].values())]
        steps += [(SCALE, leak + k, inverse + k, 0)] * bool(ins[k] & left)
        for i in sorted(ins[k] & left):
            steps.append((ADD_PRODUCT, leak + i, outs[i][k], leak + k))
            steps += [(ADD_PRODUCT, link(i, j), outs[i][k], row) for j, row in onward.items() if j != i]
        forward += [(j, k, row, 0) for j, row in onward.items()]
        backward = [(j, k, row, 0) for j, row in outs[k].items() if j not in left] + backward
    first = arrays.SLOTS * size + len(slots)
    steps += [(RATE_TIMES, first + m, inverse + old, row) for m, (row, old, _, _) in enumerate(hops)]
    passes = forward + backward + [(new, old, first + m, 1) for m, (_, old, new, _) in enumerate(hops)]
    return np.array(steps), np.array(passes, dtype=np.int64).reshape(-1, 4), first + len(hops)
