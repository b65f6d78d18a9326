"""One pass over all states with n particles, in an order in which forward moves only go forwards.

Particle j (0 is the rearmost) at site x has the shifted position z = x - j * size, and the positions
have the rank sum(offsets[j, z_j]). So for fixed particles j and up, the arrangements of those behind
are one contiguous *block*, and a move of particle j is one multiply-add over it. The block of
particle 1 is a *run*, solved by a recurrence; that of the leader is the *leader's block*. Kinds and counters make
up an internal index i, with one plane of storage each.

Other moves arrive as lists sorted by key = rank * internal states + i. An *outflow* adds to a state's exit
rate and records its value; an *inflow* adds a combination of these to a state's right side. A run
pauses at each inflow, which so sees the outflows of every earlier position. A listed *switch* changes only
i, and is solved together with the other internal states of its position.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import njit, uint64

from markovseries._base.jit import kernel
from markovseries._base.types import Floats, Integers, Mask, Unsigned

HOP, LEAVE, ENTER, SWITCH = range(4)
COPY, ADD, INVERT, SCALE, ADD_PRODUCT, RATE_TIMES = range(6)
# States that nothing leads to may have no exit either. This makes them 0 / tiny, not 0 / 0.
TINY = 1e-280

# No reference counts, and nothing is reassociated except where `_total` asks for it.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "nogil": True, "_nrt": False}
_inline = njit(forceinline=True, **_OPTIONS)


class Level(NamedTuple):
    """What is fixed for n particles."""

    particles: int
    size: int
    sites: int
    kinds: int
    offsets: Integers  # [j, z]
    kind: Integers  # [j, i]
    environment: Integers  # [i]
    rates: Floats  # [row, site]
    reach: int  # no particle enters at this site or beyond
    moves: Integers  # [j, category, move] = row, i before, i after, power (or for a switch its slot)
    counts: Integers  # [j, category]
    exits: Integers  # [free to hop, j, i] = the row of total rates of leaving the position
    switching: Floats  # [slot], rates of the counters alone
    elimination: Integers  # [step] = operation, target, left, right, as rows of `Work.table`
    # Clusters to measure, filed under their second site.
    cluster_starts: Integers
    cluster_sites: Integers
    cluster_kinds: Integers
    cluster_environments: Integers
    outflow_keys: Integers
    outflow_rates: Floats
    inflow_keys: Integers
    inflow_starts: Integers
    inflow_columns: Integers
    inflow_weights: Floats
    switch_keys: Integers
    switch_slots: Integers
    switch_rates: Floats


class Data(NamedTuple):
    """The vectors of one pass. Each is flat, with one plane for each i."""

    values: Floats
    plane: int
    leader_block: int  # If not 0, `values` holds just two blocks of the leader, this far apart.
    right_side: Floats  # may be empty
    lower: Floats  # [earlier order, ...] with n - 1 particles
    lower_right_side: Floats
    lower_plane: int
    source_values: Floats
    new_source_values: Floats
    substitution: Unsigned  # [step] = target, source, in `values`, and coefficient, in `Work.table`
    driven: bool  # whether `right_side` and entries count
    final: bool  # whether to pass flows down and measure


class Work(NamedTuple):
    """One thread's scratch space and measurements."""

    z: Integers
    ranks: Integers
    lows: Integers
    cursors: Integers  # next outflow, next inflow, next switch
    leaks: Floats  # [j, i], summed over particles j and up
    switches: Floats  # [j, slot], likewise
    table: Floats  # [row, site]; rows: listed leak, leak and inverse pivot by i, then slots, then hops
    totals: Floats  # [j, i], over the open block of particle j
    density: Floats  # [j, i, kind, site], likewise
    found: Floats  # [cluster]
    matched: Integers


@_inline
def _add_scaled(target: Floats, at: int, source: Floats, start: int, count: int, factor: float) -> None:
    to, of = uint64(at), uint64(start)
    for k in range(uint64(count)):
        target[to + k] += factor * source[of + k]


@njit(**{**_OPTIONS, "fastmath": True})
def _dot(left: Floats, at: int, right: Floats, start: int, count: int) -> float:
    total, a, b = 0.0, uint64(at), uint64(start)
    for k in range(uint64(count)):
        total += left[a + k] * right[b + k]
    return total


@njit(**{**_OPTIONS, "fastmath": True})
def _total(values: Floats, at: int, count: int) -> float:
    total, start = 0.0, uint64(at)
    for k in range(uint64(count)):
        total += values[start + k]
    return total


@_inline
def _enter(level: Level, data: Data, j: int, site: int, at: int, low: int, count: int) -> None:
    """What enters as particle j comes from an earlier order of the level below, which loses it."""
    for m in range(level.counts[j, ENTER] if site < level.reach else 0):
        row, old, new, power = level.moves[j, ENTER, m]
        rate = level.rates[row * level.sites + site]
        if rate != 0 and power <= len(data.lower):
            earlier, source = data.lower[len(data.lower) - power], old * data.lower_plane + low
            _add_scaled(data.values, new * data.plane + at, earlier, source, count, rate)
            if data.final:
                _add_scaled(data.lower_right_side, source, earlier, source, count, -rate)


@_inline
def _open(
    level: Level, data: Data, work: Work, j: int, at: int, behind: int, low: int, first: int, stop: int
) -> None:
    """Bring in what particle j's hop and entry give to entries first..stop of its block."""
    z = work.z[j]
    site = z + j * level.size
    shared = min(stop, level.offsets[j, z] - level.offsets[j, z - 1]) - first if z else 0
    for m in range(level.counts[j, HOP] if shared > 0 else 0):
        row, old, new, _ = level.moves[j, HOP, m]
        rate = level.rates[row * level.sites + site - 1]
        target, source = new * data.plane + at + first, old * data.plane + behind + first
        _add_scaled(data.values, target, data.values, source, shared, rate)
    if data.driven:
        _enter(level, data, j, site, at + first, low + first, stop - first)
    free = 1 if j == level.particles - 1 or z < work.z[j + 1] else 0
    for i in range(len(level.environment)):
        work.leaks[j, i] = work.leaks[j + 1, i] + level.rates[level.exits[free, j, i] * level.sites + site]
    for slot in range(len(level.switching)):
        work.switches[j, slot] = work.switches[j + 1, slot]
    for m in range(level.counts[j, SWITCH]):
        row, _, _, slot = level.moves[j, SWITCH, m]
        work.switches[j, slot] += level.rates[row * level.sites + site]


@_inline
def _measure(level: Level, data: Data, work: Work, j: int, at: int) -> None:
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
                work.found[cluster] += work.density[
                    ((j * len(level.environment) + i) * level.kinds + kind) * level.sites + rear
                ]
            elif agrees and level.kind[0, i] == kind:
                work.found[cluster] += data.values[i * data.plane + at + rear]


@_inline
def _close(level: Level, data: Data, work: Work, j: int, at: int, low: int, first: int, stop: int) -> None:
    """Pass particle j's exits down, and fold its block's measurements into the next."""
    site, internal = work.z[j] + j * level.size, len(level.environment)
    for m in range(level.counts[j, LEAVE]):
        row, old, new, _ = level.moves[j, LEAVE, m]
        rate = level.rates[row * level.sites + site]
        if rate != 0:
            target, source = new * data.lower_plane + low + first, old * data.plane + at + first
            _add_scaled(data.lower_right_side, target, data.values, source, stop - first, rate)
    _measure(level, data, work, j, at)
    span = internal * level.kinds * level.sites
    if j > 1:
        _add_scaled(work.density, (j + 1) * span, work.density, j * span, span, 1.0)
        for k in range(uint64(j * span), uint64((j + 1) * span)):
            work.density[k] = 0.0
    for i in range(internal):
        work.density[(j + 1) * span + (i * level.kinds + level.kind[j, i]) * level.sites + site] += (
            work.totals[j, i]
        )
        work.totals[j + 1, i] += work.totals[j, i]
        work.totals[j, i] = 0.0


@_inline
def _add_outflow_rates(level: Level, work: Work, rank: int, length: int) -> None:
    internal, outflow = len(level.environment), work.cursors[0]
    while level.outflow_keys[outflow] < (rank + length) * internal:
        site, i = _split(level.outflow_keys[outflow] - rank * internal, internal)
        work.table[i * level.sites + site] += level.outflow_rates[outflow]
        outflow += 1


@_inline
def _catch_up(level: Level, data: Data, work: Work, rank: int, at: int, solved: int) -> int:
    """Record the first `solved` positions of a run, and add the inflows of the next."""
    _record_sources(level, data, work, rank, at, solved)
    internal = len(level.environment)
    while True:
        inflow = work.cursors[1]
        site, i = _split(level.inflow_keys[inflow] - rank * internal, internal)
        if site > solved:
            return site
        total = 0.0
        for entry in range(level.inflow_starts[inflow], level.inflow_starts[inflow + 1]):
            total += level.inflow_weights[entry] * data.source_values[level.inflow_columns[entry]]
        data.values[i * data.plane + at + site] += total
        work.cursors[1] += 1


@_inline
def _record_sources(level: Level, data: Data, work: Work, rank: int, at: int, length: int) -> None:
    internal = len(level.environment)
    while level.outflow_keys[work.cursors[0]] < (rank + length) * internal:
        site, i = _split(level.outflow_keys[work.cursors[0]] - rank * internal, internal)
        data.new_source_values[work.cursors[0]] = data.values[i * data.plane + at + site]
        work.table[i * level.sites + site] = 0.0
        work.cursors[0] += 1


@_inline
def _split(key: int, internal: int) -> tuple[int, int]:
    return (key, 0) if internal == 1 else (key // internal, key % internal)


@_inline
def _enter_rear(level: Level, data: Data, at: int, low: int, length: int) -> None:
    for m in range(level.counts[0, ENTER]):
        row, old, new, power = level.moves[0, ENTER, m]
        if power <= len(data.lower):
            source, total = old * data.lower_plane + low, 0.0
            weight = data.lower[len(data.lower) - power, source]
            rates, target = uint64(row * level.sites), uint64(new * data.plane + at)
            for x in range(uint64(min(length, level.reach))):
                data.values[target + x] += weight * level.rates[rates + x]
                total += level.rates[rates + x]
            if data.final:
                data.lower_right_side[source] -= weight * total


@_inline
def _plain_runs(level: Level, data: Data, work: Work, rank: int, at: int, behind: int, stop: int) -> None:
    """With no internal states: `_open`, `_run` and `_close` for particle 1 up to z = stop, in one loop.

    Runs are short, so separate vector loops would cost more to start than to finish.
    """
    values, rates, extra, lower = data.values, level.rates, work.table, data.lower_right_side
    free, leave = uint64(level.exits[1, 0, 0] * level.sites), uint64(level.exits[0, 0, 0] * level.sites)
    hop, density = uint64(level.moves[0, HOP, 0, 0] * level.sites), uint64(2 * level.sites)
    blocked = work.z[2] if level.particles > 2 else -1
    ahead, low, everything = work.leaks[2, 0], work.lows[1], 0.0
    for z in range(work.z[1], stop):
        work.z[1], site = z, uint64(z + level.size)
        listed = min(level.outflow_keys[work.cursors[0]], level.inflow_keys[work.cursors[1]]) <= rank + z
        if listed:
            _add_outflow_rates(level, work, rank, z + 1)
        if data.driven:
            _enter(level, data, 1, z + level.size, at, low, z + 1)
            _enter_rear(level, data, at, low + z + level.size, z + 1)
        start, before, below, last = uint64(at), uint64(behind), uint64(low), uint64(z)
        arrived, leaves = rates[hop + site - uint64(1)], rates[leave + site]
        rest = ahead + (leaves if z == blocked else rates[free + site])
        value = arriving = total = left = 0.0
        first = uint64(0)
        while first < last:
            pause = last
            if listed:
                pause = uint64(min(z, _catch_up(level, data, work, rank, at, np.int64(first))))
            # `value` waits for the state before it through just one multiply-add.
            if data.final:
                for x in range(first, pause):
                    inverse = 1.0 / (rest + rates[free + x] + extra[x])
                    given = values[start + x] + arrived * values[before + x]
                    value = (arriving * inverse) * value + given * inverse
                    values[start + x], arriving = value, rates[hop + x]
                    total += value
                    left += rates[leave + x] * value
                    work.density[density + x] += value
            else:
                for x in range(first, pause):
                    inverse = 1.0 / (rest + rates[free + x] + extra[x])
                    given = values[start + x] + arrived * values[before + x]
                    value = (arriving * inverse) * value + given * inverse
                    values[start + x], arriving = value, rates[hop + x]
            first = pause
        if listed:
            _catch_up(level, data, work, rank, at, z)
        value = (values[start + last] + arriving * value) * (1.0 / (rest + rates[leave + last] + extra[last]))
        values[start + last] = value
        if listed:
            _record_sources(level, data, work, rank, at, z + 1)
        if data.final:
            work.density[density + last] += value
            work.density[density + site] += total + value
            everything += total + value
            lower[below + site] += left + rates[leave + last] * value
            if leaves != 0:
                _add_scaled(lower, low, values, at, z + 1, leaves)
            _measure(level, data, work, 1, at)
        rank, behind, at = rank + z + 1, at, at + z + 1
    work.totals[2, 0] += everything


@_inline
def _internal_run(level: Level, data: Data, work: Work, rank: int, at: int, low: int, length: int) -> None:
    """Solve the internal states of each position exactly, so that cycles among them cost no sweeps."""
    values, table, rates, internal = data.values, work.table, level.rates, len(level.environment)
    sites, count, last = uint64(level.sites), uint64(length), uint64(length - 1)
    for i in range(internal):
        extra, row, leak = uint64(i) * sites, uint64(internal + i) * sites, work.leaks[1, i]
        free, blocked = uint64(level.exits[1, 0, i]) * sites, uint64(level.exits[0, 0, i]) * sites
        for x in range(last):
            table[row + x] = leak + rates[free + x] + table[extra + x]
        table[row + last] = leak + rates[blocked + last] + table[extra + last]
    for slot in range(len(level.switching)):
        row, rate = uint64(3 * internal + slot) * sites, work.switches[1, slot]
        for x in range(count):
            table[row + x] = rate
    for m in range(level.counts[0, SWITCH]):
        own, _, _, slot = level.moves[0, SWITCH, m]
        _add_scaled(table, (3 * internal + slot) * level.sites, rates, own * level.sites, length, 1.0)
    while level.switch_keys[work.cursors[2]] < (rank + length) * internal:
        switch = work.cursors[2]
        site = level.switch_keys[switch] // internal - rank
        table[(3 * internal + level.switch_slots[switch]) * level.sites + site] += level.switch_rates[switch]
        work.cursors[2] += 1
    _factor(level, table, count)
    steps, start, first = data.substitution, uint64(at), uint64(0)
    while first < count:
        pause = uint64(min(length, _catch_up(level, data, work, rank, at, np.int64(first))))
        for x in range(first, pause):
            for step in range(uint64(len(steps) - (level.counts[0, HOP] if x == last else 0))):
                values[steps[step, 0] + start + x] += (
                    table[steps[step, 2] + x] * values[steps[step, 1] + start + x]
                )
        for i in range(internal):
            plane, inverse = uint64(i * data.plane + at), uint64(2 * internal + i) * sites
            for x in range(first, pause):
                values[plane + x] *= table[inverse + x]
        first = pause
    for i in range(internal):
        if data.final:
            row = (min(2, level.particles) * internal + i) * level.kinds + level.kind[0, i]
            _add_scaled(work.density, row * level.sites, values, i * data.plane + at, length, 1.0)
            work.totals[1, i] += _total(values, i * data.plane + at, length)
    for m in range(level.counts[0, LEAVE] if data.final else 0):
        own, old, new, _ = level.moves[0, LEAVE, m]
        left = _dot(rates, own * level.sites, values, old * data.plane + at, length)
        data.lower_right_side[new * data.lower_plane + low] += left


@_inline
def _factor(level: Level, table: Floats, count: int) -> None:
    """The factorisation does not depend on the values, so it takes the whole run in vector loops."""
    sites = uint64(level.sites)
    for step in range(len(level.elimination)):
        operation, a, b, c = level.elimination[step]
        to, left, right = uint64(a) * sites, uint64(b) * sites, uint64(c) * sites
        if operation == ADD_PRODUCT:
            for x in range(count):
                table[to + x] += table[left + x] * table[right + x]
        elif operation == SCALE:
            for x in range(count):
                table[to + x] *= table[left + x]
        elif operation == ADD:
            for x in range(count):
                table[to + x] += table[left + x]
        elif operation == COPY:
            for x in range(count):
                table[to + x] = table[left + x]
        elif operation == INVERT:
            for x in range(count):
                table[to + x] = 1.0 / table[to + x]
        else:
            for x in range(count):
                table[to + x] = table[left + x] * level.rates[right + x]


@_inline
def _run(level: Level, data: Data, work: Work, rank: int, at: int, low: int, length: int) -> None:
    _add_outflow_rates(level, work, rank, length)
    if data.driven:
        _enter_rear(level, data, at, low, length)
    _internal_run(level, data, work, rank, at, low, length)
    _record_sources(level, data, work, rank, at, length)


@_inline
def _begin(level: Level, data: Data, work: Work, rank: int, at: int, count: int) -> None:
    """Start `count` states from their given inflow, and find the place in the lists."""
    internal = len(level.environment)
    for i in range(internal):
        to = uint64(i * data.plane + at)
        for k in range(uint64(count)):
            data.values[to + k] = 0.0
        if data.driven and len(data.right_side):
            _add_scaled(data.values, i * data.plane + at, data.right_side, i * data.plane + at, count, 1.0)
    for cursor, keys in enumerate((level.outflow_keys, level.inflow_keys, level.switch_keys)):
        low, high = 0, len(keys) - 1
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if keys[middle] < rank * internal else (low, middle)
        work.cursors[cursor] = low


@kernel(**_OPTIONS)
def sweep(level: Level, data: Data, work: Work, leaders: tuple[int, int], seconds: tuple[int, int]) -> None:
    """Solve c(C) * exit(C) = inflow(C) + sum(c(B) * rate(B -> C)) over the states B before C in the level.

    It takes the states whose leader, and with three or more the next particle, has z in these ranges.
    """
    n, offsets, z = level.particles, level.offsets, work.z
    for i in range(len(level.environment)):
        work.leaks[n, i] = TINY
    for slot in range(len(level.switching)):
        work.switches[n, slot] = level.switching[slot]
    ranks, lows = (
        work.ranks,
        work.lows,
    )  # where the open block of each particle starts, here and one level down
    for leader in range(*leaders):
        j, begin, end = n - 1, seconds[0], min(seconds[1], leader + 1)
        z[j], ranks[j], lows[j] = leader, offsets[j, leader], 0
        first, stop = (offsets[j - 1, begin], offsets[j - 1, end]) if n > 1 else (0, level.sites)
        shift = (leader % 2) * data.leader_block - ranks[j] if data.leader_block else 0
        _begin(level, data, work, ranks[j] + first, ranks[j] + shift + first, stop - first)
        opening = True
        while True:
            at, length = ranks[j] + shift, offsets[j, z[j] + 1] - offsets[j, z[j]]
            span = (first, stop) if j == n - 1 else (0, length)
            behind = at - offsets[j, z[j]] + offsets[j, max(z[j] - 1, 0)]
            if data.leader_block and j == n - 1:
                behind = data.leader_block - at
            limit = leader + 1 if j == n - 1 else end if j == n - 2 else z[j + 1] + 1
            if j == 1 and len(level.environment) == 1:
                _plain_runs(level, data, work, ranks[j], at, behind, limit)
            else:
                if opening and j > 0:
                    _open(level, data, work, j, at, behind, lows[j], span[0], span[1])
                if opening and j > 1:
                    j -= 1
                    z[j] = begin if j == n - 2 else 0
                    ranks[j] = ranks[j + 1] + offsets[j, z[j]]
                    lows[j] = lows[j + 1] + offsets[j, z[j + 1] + level.size]
                    continue
                if j <= 1:
                    # The rear particle's own exit leaves particle 1 as the rearmost.
                    _run(level, data, work, ranks[j], at, lows[1] + z[1] + level.size if j else 0, span[1])
                if data.final and j > 0:
                    _close(level, data, work, j, at, lows[j], span[0], span[1])
            if j == n - 1:
                break
            opening = z[j] + 1 < limit
            if opening:
                z[j] += 1
                ranks[j] += length
            else:
                j += 1


@kernel()
def mark_ancestors(sources: Integers, targets: Integers, reached: Mask) -> None:
    """Mark as `reached` each node with a path to one that is marked already. Sources ascend."""
    changed = True
    while changed:
        changed = False
        for edge in range(len(sources) - 1, -1, -1):
            if reached[targets[edge]] and not reached[sources[edge]]:
                reached[sources[edge]] = changed = True
