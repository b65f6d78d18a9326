"""One pass over the states C with n particles, in the order of their ranks (see `level_arrays`). It solves

    c(C) * exit(C) = right_side(C) + entries(C) + sum(c(B) * rate(B -> C)) over the states B before C

for one order's coefficient c, where exit(C) is the total rate out of C in Q0. Entries come from an earlier
order with n - 1 particles. What leaves the lattice joins the right side of that level.

A hop of particle j maps its block, entry by entry, onto its block one site ahead. So a pass is a recursion:

    solve(j):                     # the block of particle j
        open(j)                   # add what its hop and its entry bring, and note its exit rates
        if j == 1: solve the run  # a recurrence along the sites of particle 0
        else: for z[j - 1] in 0..z[j]: solve(j - 1)
        close(j)                  # pass its exits down, and measure

`sweep` keeps the recursion's stack in `Work`, so that all steps compile into one function.
"""

from typing import NamedTuple

import numpy as np
from numba import njit, uint64

from markovseries._base.jit import kernel
from markovseries._base.types import Floats, Integers
from . import level_arrays as arrays
from .level_arrays import BLOCKED, ENTER, FREE, HOP, LEAVE, SLOTS, SWITCH, Level, Vectors, Work

_NEXT_OUTFLOW, _NEXT_INFLOW, _NEXT_SWITCH = range(3)  # in `Work.cursors`
_TARGET, _SOURCE, _COEFFICIENT = range(3)  # in a step of `Vectors.substitution`
# States that nothing leads to may have no exit either. This makes them 0 / tiny, not 0 / 0.
_TINY = 1e-280

# No reference counts, and nothing is reassociated except in `_dot` and `_total`.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "nogil": True, "_nrt": False}
# Python never calls a step, and the wrappers for that would take most of the time to compile.
_STEP_OPTIONS = _OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_inline = njit(forceinline=True, **_STEP_OPTIONS)
_reassociated = njit(**_STEP_OPTIONS | {"fastmath": True})


class _Block(NamedTuple):
    """Where the open block of one particle begins, or the part of it that a call solves."""

    rank: int
    at: int  # in a plane of `values`
    behind: int  # the same states, with the particle one site back
    below: int  # the same states without the particle, in a plane of the level below
    length: int
    hopped: int  # how many of its first states can be reached by the particle's hop


@_inline
def _add_scaled(target: Floats, at: int, source: Floats, start: int, count: int, factor: float) -> None:
    to, of = uint64(at), uint64(start)
    for k in range(uint64(count)):
        target[to + k] += factor * source[of + k]


@_reassociated
def _dot(left: Floats, at: int, right: Floats, start: int, count: int) -> float:
    total, a, b = 0.0, uint64(at), uint64(start)
    for k in range(uint64(count)):
        total += left[a + k] * right[b + k]
    return total


@_reassociated
def _total(values: Floats, at: int, count: int) -> float:
    total, start = 0.0, uint64(at)
    for k in range(uint64(count)):
        total += values[start + k]
    return total


@_inline
def _enter(level: Level, data: Vectors, j: int, site: int, at: int, below: int, count: int) -> None:
    """Add the entries as particle j. They come from an earlier order of the level below, which loses them."""
    for m in range(level.counts[j, ENTER] if site < level.reach else 0):
        row, old, new, power = level.moves[j, ENTER, m]
        rate = level.rates[row * level.sites + site]
        if rate != 0 and power <= len(data.lower):
            earlier, source = data.lower[len(data.lower) - power], old * data.lower_plane + below
            _add_scaled(data.values, new * data.plane + at, earlier, source, count, rate)
            if data.final:
                _add_scaled(data.lower_right_side, source, earlier, source, count, -rate)


@_inline
def _open(level: Level, data: Vectors, work: Work, j: int, block: _Block) -> None:
    """Add what particle j's hop and entry bring to its block, and its rates to those of the ones ahead."""
    site = work.z[j] + j * level.size
    for m in range(level.counts[j, HOP] if block.hopped > 0 else 0):
        row, old, new, _ = level.moves[j, HOP, m]
        rate = level.rates[row * level.sites + site - 1]
        target, source = new * data.plane + block.at, old * data.plane + block.behind
        _add_scaled(data.values, target, data.values, source, block.hopped, rate)
    if data.driven:
        _enter(level, data, j, site, block.at, block.below, block.length)
    room = FREE if work.z[j] < work.z[j + 1] else BLOCKED
    for i in range(len(level.environment)):
        work.leaks[j, i] = work.leaks[j + 1, i] + level.rates[level.exits[room, j, i] * level.sites + site]
    for slot in range(len(level.switching)):
        work.switches[j, slot] = work.switches[j + 1, slot]
    for m in range(level.counts[j, SWITCH]):
        row, _, _, slot = level.moves[j, SWITCH, m]
        work.switches[j, slot] += level.rates[row * level.sites + site]


@_inline
def _density_row(level: Level, j: int, i: int, kind: int) -> int:
    """Where the sites of `Work.density[j, i, kind]` begin."""
    return ((j * len(level.environment) + i) * level.kinds + kind) * level.sites


@_inline
def _measure(level: Level, data: Vectors, work: Work, j: int, at: int) -> None:
    """Add the block's share of each cluster whose second particle is j."""
    site = work.z[j] + j * level.size
    for cluster in range(level.cluster_starts[site], level.cluster_starts[site + 1]):
        members, ahead = 2, j + 1
        work.matched[1] = j
        while ahead < level.particles and level.cluster_sites[cluster, members] >= 0:
            if work.z[ahead] + ahead * level.size == level.cluster_sites[cluster, members]:
                work.matched[members] = ahead
                members += 1
            ahead += 1
        if level.cluster_sites[cluster, members] >= 0:
            continue
        rear, kind = level.cluster_sites[cluster, 0], level.cluster_kinds[cluster, 0]
        for i in range(len(level.environment)):
            agrees = level.environment[i] == level.cluster_environments[cluster]
            for member in range(1, members):
                agrees &= level.kind[work.matched[member], i] == level.cluster_kinds[cluster, member]
            if agrees and j > 1:
                work.found[cluster] += work.density[_density_row(level, j, i, kind) + rear]
            elif agrees and level.kind[0, i] == kind:
                work.found[cluster] += data.values[i * data.plane + at + rear]


@_inline
def _close(level: Level, data: Vectors, work: Work, j: int, block: _Block) -> None:
    """Pass particle j's exits down, and fold its block's measurements into the next."""
    site, internal = work.z[j] + j * level.size, len(level.environment)
    for m in range(level.counts[j, LEAVE]):
        row, old, new, _ = level.moves[j, LEAVE, m]
        rate = level.rates[row * level.sites + site]
        if rate != 0:
            target, source = new * data.lower_plane + block.below, old * data.plane + block.at
            _add_scaled(data.lower_right_side, target, data.values, source, block.length, rate)
    _measure(level, data, work, j, block.at)
    span = internal * level.kinds * level.sites
    if j > 1:
        _add_scaled(work.density, (j + 1) * span, work.density, j * span, span, 1.0)
        for k in range(uint64(j * span), uint64((j + 1) * span)):
            work.density[k] = 0.0
    for i in range(internal):
        work.density[_density_row(level, j + 1, i, level.kind[j, i]) + site] += work.totals[j, i]
        work.totals[j + 1, i] += work.totals[j, i]
        work.totals[j, i] = 0.0


@_inline
def _add_outflow_rates(level: Level, work: Work, rank: int, length: int) -> None:
    """Put the rates of a run's listed outflows into the table. `_record_sources` clears them."""
    internal, outflow = len(level.environment), work.cursors[_NEXT_OUTFLOW]
    while level.outflow_keys[outflow] < (rank + length) * internal:
        site, i = _split(level.outflow_keys[outflow] - rank * internal, internal)
        work.table[i * level.sites + site] += level.outflow_rates[outflow]
        outflow += 1


@_inline
def _record_sources(level: Level, data: Vectors, work: Work, rank: int, at: int, solved: int) -> None:
    """Record the value at each listed outflow from the first `solved` positions of a run."""
    internal, outflow = len(level.environment), work.cursors[_NEXT_OUTFLOW]
    while level.outflow_keys[outflow] < (rank + solved) * internal:
        site, i = _split(level.outflow_keys[outflow] - rank * internal, internal)
        data.new_source_values[outflow] = data.values[i * data.plane + at + site]
        work.table[i * level.sites + site] = 0.0
        outflow += 1
    work.cursors[_NEXT_OUTFLOW] = outflow


@_inline
def _catch_up(level: Level, data: Vectors, work: Work, rank: int, at: int, solved: int) -> int:
    """Record the first `solved` positions of a run, and add the listed inflows of the next.

    Returns the next position with an inflow. The run must pause there, so that it sees all earlier values.
    """
    _record_sources(level, data, work, rank, at, solved)
    internal = len(level.environment)
    while True:
        inflow = work.cursors[_NEXT_INFLOW]
        site, i = _split(level.inflow_keys[inflow] - rank * internal, internal)
        if site > solved:
            return site
        total = 0.0
        for entry in range(level.inflow_starts[inflow], level.inflow_starts[inflow + 1]):
            total += level.inflow_weights[entry] * data.source_values[level.inflow_columns[entry]]
        data.values[i * data.plane + at + site] += total
        work.cursors[_NEXT_INFLOW] += 1


@_inline
def _split(key: int, internal: int) -> tuple[int, int]:
    return (key, 0) if internal == 1 else (key // internal, key % internal)


@_inline
def _enter_rear(level: Level, data: Vectors, at: int, below: int, length: int) -> None:
    """Add the entries as particle 0. All of a run's come from one position of the level below."""
    for m in range(level.counts[0, ENTER]):
        row, old, new, power = level.moves[0, ENTER, m]
        if power <= len(data.lower):
            source, total = old * data.lower_plane + below, 0.0
            weight = data.lower[len(data.lower) - power, source]
            rates, target = uint64(row * level.sites), uint64(new * data.plane + at)
            for x in range(uint64(min(length, level.reach))):
                data.values[target + x] += weight * level.rates[rates + x]
                total += level.rates[rates + x]
            if data.final:
                data.lower_right_side[source] -= weight * total


@_inline
def _plain_runs(level: Level, data: Vectors, work: Work, block: _Block, stop: int) -> None:
    """Do `_open`, `_run` and `_close` for particle 1 up to z = stop in one loop, with no internal states.

    Runs are short, so separate vector loops would cost more to start than to finish. With the rear at x,

        c(x) = (given(x) + hop(x - 1) * c(x - 1)) / exit(x).
    """
    values, rates, outflow_rates, lower = data.values, level.rates, work.table, data.lower_right_side
    hop_row, _, _, _ = level.moves[0, HOP, 0]
    hop, density = uint64(hop_row * level.sites), uint64(_density_row(level, 2, 0, 0))
    free = uint64(level.exits[FREE, 0, 0] * level.sites)
    leave = uint64(level.exits[BLOCKED, 0, 0] * level.sites)
    rank, at, behind, below, _, _ = block
    blocked, leak_ahead, mass = work.z[2], work.leaks[2, 0], 0.0
    for z in range(work.z[1], stop):
        work.z[1], site = z, uint64(z + level.size)
        next_outflow = level.outflow_keys[work.cursors[_NEXT_OUTFLOW]]
        is_listed = min(next_outflow, level.inflow_keys[work.cursors[_NEXT_INFLOW]]) <= rank + z
        if is_listed:
            _add_outflow_rates(level, work, rank, z + 1)
        if data.driven:
            _enter(level, data, 1, z + level.size, at, below, z + 1)
            _enter_rear(level, data, at, below + z + level.size, z + 1)
        start, before, last = uint64(at), uint64(behind), uint64(z)
        second_hop, second_leave = rates[hop + site - uint64(1)], rates[leave + site]
        leak = leak_ahead + (second_leave if z == blocked else rates[free + site])
        value = rear_hop = total = left = 0.0
        first = uint64(0)
        while first < last:
            pause = last
            if is_listed:
                pause = uint64(min(z, _catch_up(level, data, work, rank, at, np.int64(first))))
            # `value` waits for the state before it through just one multiply-add.
            if data.final:
                for x in range(first, pause):
                    inverse = 1.0 / (leak + rates[free + x] + outflow_rates[x])
                    given = values[start + x] + second_hop * values[before + x]
                    value = (rear_hop * inverse) * value + given * inverse
                    values[start + x], rear_hop = value, rates[hop + x]
                    total += value
                    left += rates[leave + x] * value
                    work.density[density + x] += value
            else:
                for x in range(first, pause):
                    inverse = 1.0 / (leak + rates[free + x] + outflow_rates[x])
                    given = values[start + x] + second_hop * values[before + x]
                    value = (rear_hop * inverse) * value + given * inverse
                    values[start + x], rear_hop = value, rates[hop + x]
            first = pause
        if is_listed:
            _catch_up(level, data, work, rank, at, z)
        # In the last state the two touch: the rear cannot hop, and the second cannot just have hopped.
        inverse = 1.0 / (leak + rates[leave + last] + outflow_rates[last])
        values[start + last] = value = (values[start + last] + rear_hop * value) * inverse
        if is_listed:
            _record_sources(level, data, work, rank, at, z + 1)
        if data.final:
            work.density[density + last] += value
            work.density[density + site] += total + value
            mass += total + value
            lower[uint64(below) + site] += left + rates[leave + last] * value
            if second_leave != 0:
                _add_scaled(lower, below, values, at, z + 1, second_leave)
            _measure(level, data, work, 1, at)
        rank, behind, at = rank + z + 1, at, at + z + 1
    work.totals[2, 0] += mass


@_inline
def _tabulate_rates(level: Level, work: Work, rank: int, length: int) -> None:
    """Fill the table with the leak of each state of a run, and with the rates of the switches among them."""
    table, rates, internal = work.table, level.rates, len(level.environment)
    sites, last, slots = uint64(level.sites), uint64(length - 1), SLOTS * internal
    _add_outflow_rates(level, work, rank, length)
    for i in range(internal):
        listed = uint64(arrays.OUTFLOW_RATE * internal + i) * sites
        row, leak_ahead = uint64(arrays.LEAK * internal + i) * sites, work.leaks[1, i]
        free, blocked = uint64(level.exits[FREE, 0, i]) * sites, uint64(level.exits[BLOCKED, 0, i]) * sites
        for x in range(last):
            table[row + x] = leak_ahead + rates[free + x] + table[listed + x]
        table[row + last] = leak_ahead + rates[blocked + last] + table[listed + last]
    for slot in range(len(level.switching)):
        row, rate = uint64(slots + slot) * sites, work.switches[1, slot]
        for x in range(uint64(length)):
            table[row + x] = rate
    for m in range(level.counts[0, SWITCH]):
        own, _, _, slot = level.moves[0, SWITCH, m]
        _add_scaled(table, (slots + slot) * level.sites, rates, own * level.sites, length, 1.0)
    while level.switch_keys[work.cursors[_NEXT_SWITCH]] < (rank + length) * internal:
        switch = work.cursors[_NEXT_SWITCH]
        site = level.switch_keys[switch] // internal - rank
        table[(slots + level.switch_slots[switch]) * level.sites + site] += level.switch_rates[switch]
        work.cursors[_NEXT_SWITCH] += 1


@_inline
def _factor(level: Level, table: Floats, count: int) -> None:
    """Eliminate the internal states. That needs no values, so it takes the whole run in vector loops."""
    sites = uint64(level.sites)
    for step in range(len(level.elimination)):
        operation, a, b, c = level.elimination[step]
        to, left, right = uint64(a) * sites, uint64(b) * sites, uint64(c) * sites
        if operation == arrays.ADD_PRODUCT:
            for x in range(count):
                table[to + x] += table[left + x] * table[right + x]
        elif operation == arrays.SCALE:
            for x in range(count):
                table[to + x] *= table[left + x]
        elif operation == arrays.ADD:
            for x in range(count):
                table[to + x] += table[left + x]
        elif operation == arrays.COPY:
            for x in range(count):
                table[to + x] = table[left + x]
        elif operation == arrays.INVERT:
            for x in range(count):
                table[to + x] = 1.0 / table[to + x]
        else:
            for x in range(count):
                table[to + x] = table[left + x] * level.rates[right + x]


@_inline
def _run(level: Level, data: Vectors, work: Work, block: _Block) -> None:
    """Solve a run, and the internal states of each position exactly, so that their cycles cost no sweeps."""
    rank, at, _, below, length, _ = block
    values, table, steps, internal = data.values, work.table, data.substitution, len(level.environment)
    if data.driven:
        _enter_rear(level, data, at, below, length)
    _tabulate_rates(level, work, rank, length)
    _factor(level, table, uint64(length))
    start, first, last = uint64(at), uint64(0), uint64(length - 1)
    while first <= last:
        pause = uint64(min(length, _catch_up(level, data, work, rank, at, np.int64(first))))
        for x in range(first, pause):
            # The steps end with the hops, for which the last position has no room.
            for step in range(uint64(len(steps) - (level.counts[0, HOP] if x == last else 0))):
                share = table[steps[step, _COEFFICIENT] + x]
                values[steps[step, _TARGET] + start + x] += share * values[steps[step, _SOURCE] + start + x]
        for i in range(internal):
            plane = uint64(i * data.plane + at)
            inverse = uint64((arrays.INVERSE_PIVOT * internal + i) * level.sites)
            for x in range(first, pause):
                values[plane + x] *= table[inverse + x]
        first = pause
    _record_sources(level, data, work, rank, at, length)
    if not data.final:
        return
    for i in range(internal):
        density = _density_row(level, min(2, level.particles), i, level.kind[0, i])
        _add_scaled(work.density, density, values, i * data.plane + at, length, 1.0)
        work.totals[1, i] += _total(values, i * data.plane + at, length)
    for m in range(level.counts[0, LEAVE]):
        row, old, new, _ = level.moves[0, LEAVE, m]
        left = _dot(level.rates, row * level.sites, values, old * data.plane + at, length)
        data.lower_right_side[new * data.lower_plane + below] += left


@_inline
def _begin(level: Level, data: Vectors, work: Work, block: _Block) -> None:
    """Start the leader's block from its right side, and find its place in the lists."""
    internal = len(level.environment)
    for i in range(internal):
        at = i * data.plane + block.at
        for k in range(uint64(block.length)):
            data.values[uint64(at) + k] = 0.0
        if data.driven and len(data.right_side):
            _add_scaled(data.values, at, data.right_side, at, block.length, 1.0)
    for cursor, keys in enumerate((level.outflow_keys, level.inflow_keys, level.switch_keys)):
        work.cursors[cursor] = np.searchsorted(keys, block.rank * internal)


@_inline
def _place(level: Level, work: Work, j: int, z: int) -> None:
    """Put particle j at z, behind those that stand already."""
    work.z[j] = z
    work.ranks[j] = work.ranks[j + 1] + level.offsets[j, z]
    if j < level.particles - 1:  # Without it, the next particle would be number j.
        work.lower_ranks[j] = work.lower_ranks[j + 1] + level.offsets[j, work.z[j + 1] + level.size]


@_inline
def _positions(z: Integers, j: int, leader: int, seconds: tuple[int, int]) -> tuple[int, int]:
    """The range of z that particle j goes through, within the open block of the next."""
    if j == leader:
        return z[j], z[j] + 1
    first, stop = seconds if j == leader - 1 else (0, z[j + 1] + 1)
    return first, min(stop, z[j + 1] + 1)


@_inline
def _block(level: Level, data: Vectors, work: Work, j: int, seconds: tuple[int, int]) -> _Block:
    """The open block of particle j. For particle 0 it is the whole run."""
    leader, z = level.particles - 1, work.z
    at = work.ranks[j]
    if data.leader_block:  # Successive blocks of the leader take turns in two places.
        at += z[leader] % 2 * data.leader_block - work.ranks[leader]
    if j == 0:
        return _Block(work.ranks[j], at, at, work.lower_ranks[j], min(z[1] + 1, level.sites), 0)
    first, stop = _positions(z, j - 1, leader, seconds)
    start, end = level.offsets[j - 1, first], level.offsets[j - 1, stop]
    length_behind = level.offsets[j - 1, z[j]]
    behind = data.leader_block - at if data.leader_block and j == leader else at - length_behind
    rank, below, hopped = work.ranks[j] + start, work.lower_ranks[j] + start, min(end, length_behind) - start
    return _Block(rank, at + start, behind + start, below, end - start, hopped)


@kernel(**_OPTIONS)
def sweep(
    level: Level, data: Vectors, work: Work, leaders: tuple[int, int], seconds: tuple[int, int]
) -> None:
    """Solve the states whose leader, and with three or more the next particle, has z in these ranges."""
    leader = level.particles - 1
    is_plain = leader > 0 and len(level.environment) == 1
    innermost = 1 if is_plain else 0  # the particle that one call takes through all its positions
    # The stack begins with a particle past the end, which blocks none and carries the counters' own rates.
    work.z[leader + 1] = level.sites
    for i in range(len(level.environment)):
        work.leaks[leader + 1, i] = _TINY
    for slot in range(len(level.switching)):
        work.switches[leader + 1, slot] = level.switching[slot]
    for z in range(*leaders):
        j = leader
        _place(level, work, j, z)
        _begin(level, data, work, _block(level, data, work, j, seconds))
        while j <= leader:
            # Descend: open each block, and put the particle behind at its first position.
            while j > innermost:
                _open(level, data, work, j, _block(level, data, work, j, seconds))
                j -= 1
                first, _ = _positions(work.z, j, leader, seconds)
                _place(level, work, j, first)
            block = _block(level, data, work, j, seconds)
            if is_plain:
                _, stop = _positions(work.z, j, leader, seconds)
                _plain_runs(level, data, work, block, stop)
            else:
                _run(level, data, work, block)
            # Ascend: close blocks, up to the first particle that can move on.
            j += 1
            while j <= leader:
                if data.final:
                    _close(level, data, work, j, _block(level, data, work, j, seconds))
                _, stop = _positions(work.z, j, leader, seconds)
                if work.z[j] + 1 < stop:
                    _place(level, work, j, work.z[j] + 1)
                    break
                j += 1
