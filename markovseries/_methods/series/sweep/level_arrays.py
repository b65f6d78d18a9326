"""The arrays that the kernel works on, for the *level* of all states with n particles.

Particle j (0 is the rearmost, n - 1 the leader) at site x has the shifted position z_j = x - j * size, so
z_0 <= z_1 <= ... The positions have the rank sum(offsets[j, z_j]), which every hop forwards raises. With
particles j and up held fixed, the arrangements of those behind have consecutive ranks: the *block* of
particle j. The block of particle 1, in which only the rearmost moves, is a *run*. Kinds and counters make
up an internal index i, with one plane of storage each.

Irregular moves come as lists, sorted by key = rank * internal states + i. An *outflow* adds to a state's
exit rate, and records its value. An *inflow* adds a combination of such values to a state's right side.
A *switch* changes only i, and is solved together with the other internal states of its position.
"""

from typing import NamedTuple

from markovseries._base.types import Floats, Integers, Unsigned

HOP, LEAVE, ENTER, SWITCH = CATEGORIES = range(4)  # of the moves that the kernel does in bulk
BLOCKED, FREE = range(2)  # whether a particle has room to hop
# `Work.table` has a row for each i of the first three. Then come the slots, one for each pair of internal
# states that a switch links, and the rear particle's hops.
OUTFLOW_RATE, LEAK, INVERSE_PIVOT, SLOTS = range(4)
COPY, ADD, INVERT, SCALE, ADD_PRODUCT, RATE_TIMES = range(6)  # the operations of an elimination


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
    counts: Integers  # [j, category], of the moves
    exits: Integers  # [BLOCKED or FREE, j, i] = the row of total rates of leaving the position
    switching: Floats  # [slot], rates of the counters alone
    elimination: Integers  # [step] = operation, target, left, right, as rows of `Work.table`
    # Clusters to measure, filed under their second site.
    cluster_starts: Integers
    cluster_sites: Integers
    cluster_kinds: Integers
    cluster_environments: Integers
    outflow_keys: Integers
    outflow_rates: Floats
    # Inflows are the compressed rows of a matrix, which multiplies `Vectors.source_values`.
    inflow_keys: Integers
    inflow_starts: Integers
    inflow_columns: Integers
    inflow_weights: Floats
    switch_keys: Integers
    switch_slots: Integers
    switch_rates: Floats


class Vectors(NamedTuple):
    """The vectors of one pass. Each is flat, with one plane for each i."""

    values: Floats
    plane: int
    leader_block: int  # If not 0, `values` holds just two blocks of the leader, this far apart.
    right_side: Floats  # may be empty
    lower: Floats  # [earlier order, ...] with n - 1 particles
    lower_right_side: Floats
    lower_plane: int
    source_values: Floats  # by outflow, as the inflows read them
    new_source_values: Floats  # as this pass records them; it may be the same array
    substitution: Unsigned  # [step] = target, source, in `values`, and coefficient, in `Work.table`
    driven: bool  # whether `right_side` and entries count
    final: bool  # whether to pass flows down and measure


class Work(NamedTuple):
    """One thread's scratch space and measurements."""

    z: Integers  # [j]
    ranks: Integers  # [j], at which its open block begins
    lower_ranks: Integers  # [j], the same in the level below, with particle j taken away
    cursors: Integers  # the next outflow, inflow and switch
    leaks: Floats  # [j, i], the rates of leaving the position, summed over particles j and up
    switches: Floats  # [j, slot], summed likewise
    table: Floats  # [row, site], for the present run
    totals: Floats  # [j, i], summed over the open block of particle j
    density: Floats  # [j, i, kind, site], summed likewise
    found: Floats  # [cluster]
    matched: Integers  # [member of a cluster], the particle that stands there
