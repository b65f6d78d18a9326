"""The steps of Gillespie's algorithm, which the simulation and the exploratory walk share.

Instance n fires next with probability rate_n / total. The rates are summed in groups of 64, so a choice
visits the groups and then one of them. An event touches only the instances that watch what it changed.
"""

from typing import NamedTuple

import numpy as np
from numba import njit, uint64  # An unsigned index needs no test for its sign.
from numba.cpython.unsafe.numbers import trailing_zeros

from markovseries._base.tiers import OPTIONS
from markovseries._base.types import Floats, Integers, Unsigned
from markovseries._compile.flat_rules import CompiledRules, is_crowded

# Only kernels call the steps. With so many arrays, wrappers for other callers are slow to compile.
_INNER = {**OPTIONS, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
inlined = njit(forceinline=True, **_INNER)


class Walker(NamedTuple):
    """A state, and the rates in it."""

    state: Integers  # the cells, then the counters
    unmet: Integers  # by instance, how many of its watches hold it back
    values: Floats  # by instance: a rule's rate, or an observed term's value
    groups: Floats  # sums of 64 rates, and last their total
    enabled: Unsigned  # for each group, a bit for each rate that is not 0
    stack: Floats  # for evaluating a factor
    touched: Unsigned  # the instances to refresh after an event


def walker_at(table: CompiledRules, state: Integers) -> Walker:
    """A new walker. Its values are 0, and every instance is touched."""
    count, groups, watches = len(table.weights), table.rules // 64 + 2, table.watches
    held = state[watches["variable"]]
    is_unmet = (held < watches["low"]) | (held > watches["high"])
    return Walker(
        state=state.copy(),
        unmet=np.bincount(watches["instance"], is_unmet, count).astype(np.int64),
        values=np.zeros(count),
        groups=np.zeros(groups),
        enabled=np.zeros(groups, np.uint64),
        stack=table.new_stack(),
        touched=np.arange(max(count, 2 * len(watches) + 1), dtype=np.uint64),
    )


@inlined
def set_value(walker: Walker, n: int, value: float, rules: int) -> float:
    """Store an instance's value, and return its jump. For one of the `rules`, update the sums of rates."""
    step = value - walker.values[n]
    walker.values[n] = value
    if n < uint64(rules):
        group, bit = n >> uint64(6), n & uint64(63)
        walker.groups[group] += step
        walker.enabled[group] = walker.enabled[group] & ~(uint64(1) << bit) | uint64(value > 0) << bit
        walker.groups[uint64(len(walker.groups) - 1)] += step
    return step


@njit(**_INNER)
def regroup(groups: Floats, values: Floats, rules: int) -> None:
    """Add up the rates afresh, since a running sum keeps the rounding error of its largest value."""
    for group in range(len(groups)):
        groups[group] = 0.0
    for n in range(rules):
        groups[n >> 6] += values[n]
    for group in range(len(groups) - 1):
        groups[-1] += groups[group]


@inlined
def total_rate(walker: Walker, rules: int, peak: float) -> tuple[float, float]:
    """The total rate, and its new `peak`: its largest value since the rates were last added up."""
    if walker.groups[-1] < 1e-6 * peak:
        regroup(walker.groups, walker.values, rules)
        peak = 0.0
    return walker.groups[-1], max(peak, walker.groups[-1])


@inlined
def choose(walker: Walker, rules: int, left: float) -> int:
    """The instance at which the sum of rates passes `left`. It is `rules` if rounding has led to none."""
    groups, group, one = walker.groups, uint64(0), uint64(1)
    last = uint64(len(groups) - 2)
    while group < last and left >= groups[group]:
        left -= groups[group]
        group += one
    bits, chosen = walker.enabled[group], uint64(0)
    if not bits:
        regroup(groups, walker.values, rules)
        return uint64(rules)
    while bits and left >= 0:
        chosen = (group << uint64(6)) + uint64(trailing_zeros(bits))
        left -= walker.values[chosen]
        bits &= bits - one
    return chosen


@inlined
def apply_change(table: CompiledRules, walker: Walker, change: np.void, touched: int) -> tuple[int, int]:
    """Change one variable. Returns the step that it took, and how many instances are now `touched`."""
    variable, step = uint64(change["variable"]), change["step"]
    old = walker.state[variable]
    if change["if_possible"] and (
        is_crowded(table.geometry, walker.state, change["variable"]) if step > 0 else not old
    ):
        return 0, touched
    walker.state[variable] = new = old + step
    for k in range(table.watch_starts[variable], table.watch_starts[variable + uint64(1)]):
        watch = table.watches[k]
        n, low, high = uint64(watch["instance"]), watch["low"], watch["high"]
        was_met, is_met = (low <= old) & (old <= high), (low <= new) & (new <= high)
        before = walker.unmet[n]
        walker.unmet[n] = after = before + was_met - is_met
        # Writing always and counting only sometimes spares the processor a branch.
        walker.touched[touched] = n
        touched += uint64((before == 0) | (after == 0))
    return step, touched
