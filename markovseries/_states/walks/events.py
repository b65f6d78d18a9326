"""The kernel of Gillespie's algorithm. An event updates only the instances that watch what it changed."""

from __future__ import annotations

import numpy as np
from numba import njit, uint64
from numba.cpython.unsafe.numbers import trailing_zeros

from markovseries._base.jit import kernel
from markovseries._base.tiers import OPTIONS
from markovseries._base.types import Floats
from markovseries._compile.flat_rules import (
    CompiledRules,
    Walker,
    is_crowded,
)
from markovseries._compile.formulas.bytecode import evaluate

RUNNING, ABSORBED = -1, -2  # any other status is an instance with a bad value


@njit(forceinline=True, **OPTIONS)
def _refresh(table: CompiledRules, walker: Walker, n: int, clock: float) -> bool:
    """Returns whether the value is valid."""
    value = 0.0
    if walker.unmet[n] == 0 and not (len(table.powers) and table.powers[n] > walker.allowance[0]):
        value = table.weights[n]
        start, stop = table.code_starts[n], table.code_starts[n + uint64(1)]
        if start < stop:
            factor = evaluate(
                table.operations, table.operands, start, stop, walker.state, table.cells, walker.stack
            )
            value *= factor
            if len(table.powers):
                if value and 0 < factor < walker.least_factors[table.rule_of[n]]:
                    walker.least_factors[table.rule_of[n]] = factor
                    for variable in range(len(walker.state)):
                        walker.slowest_states[table.rule_of[n], variable] = walker.state[variable]
                value = table.weights[n] if 0 < abs(value) < np.inf else 0.0
            elif not abs(value) < np.inf or (value < 0 and n < table.rules):
                walker.stack[0] = value
                return False
    step = value - walker.values[n]
    walker.values[n] = value
    walker.areas[n] -= step * clock
    if n < table.rules:
        group, bit = n >> uint64(6), n & uint64(63)
        walker.groups[group] += step
        walker.enabled[group] = walker.enabled[group] & ~(uint64(1) << bit) | uint64(value > 0) << bit
        walker.groups[uint64(len(walker.groups) - 1)] += step
    return True


@njit(**OPTIONS)
def _regroup(table: CompiledRules, walker: Walker) -> None:
    walker.groups[:] = 0.0
    for n in range(table.rules):
        walker.groups[n >> 6] += walker.values[n]
    walker.groups[-1] = walker.groups.sum()


@kernel(**OPTIONS)
def run_events(table: CompiledRules, walker: Walker, uniforms: Floats) -> tuple[int | np.int64, int, float]:
    """Each uniform number picks instance n with probability rate_n / total, and time moves on by 1 / total.

    Returns the status, the events done and the time passed.
    """
    groups, values, state, one = walker.groups, walker.values, walker.state, uint64(1)
    touched, is_exploratory, signature = walker.touched, len(table.powers) > 0, 0
    is_counting = len(walker.fired) > 0
    walker.areas[:] = 0.0
    for variable in range(len(table.keys)):
        signature += state[variable] * table.keys[variable]
    home, allowance = signature, walker.allowance[0]
    for n in range(uint64(len(values))):
        if not _refresh(table, walker, n, 0.0):
            return np.int64(n), 0, 0.0
    _regroup(table, walker)
    clock, peak, last = 0.0, 0.0, uint64(len(groups) - 1)
    for event in range(len(uniforms)):
        # Running sums keep the rounding error of their largest value.
        if groups[last] < 1e-6 * peak:
            _regroup(table, walker)
            peak = 0.0
        peak = max(peak, groups[last])
        if groups[last] <= 0:
            return ABSORBED, event, clock
        # The mean holding time gives the same averages as a random one, with less noise.
        clock += 1.0 / groups[last]
        if is_counting:
            walker.waits[event], walker.fired[event] = 1.0 / groups[last], table.rules
        left, group = uniforms[event] * groups[last], uint64(0)
        while group + one < last and left >= groups[group]:
            left -= groups[group]
            group += one
        bits, chosen = walker.enabled[group], uint64(0)
        if not bits:  # Rounding led to a group in which nothing can fire.
            _regroup(table, walker)
            if is_exploratory:
                walker.trail[event] = signature
            continue
        while bits and left >= 0:
            chosen = (group << uint64(6)) + uint64(trailing_zeros(bits))
            left -= values[chosen]
            bits &= bits - one
        if is_exploratory:
            walker.trail[event] = signature
        if is_counting:
            walker.fired[event] = chosen
        count = uint64(0)
        for change in range(table.change_starts[chosen], table.change_starts[chosen + one]):
            variable, step = uint64(table.changes[change, 0]), table.changes[change, 1]
            old = state[variable]
            if table.changes[change, 2] and (
                is_crowded(table.geometry, state, np.int64(variable)) if step > 0 else not old
            ):
                continue
            state[variable] = new = old + step
            if is_exploratory:
                signature += step * table.keys[variable]
            walker.areas[uint64(len(values)) + variable] -= step * clock
            for watch in range(table.watch_starts[variable], table.watch_starts[variable + one]):
                n, low, high = (
                    uint64(table.watches[watch, 0]),
                    table.watches[watch, 1],
                    table.watches[watch, 2],
                )
                before = walker.unmet[n]
                walker.unmet[n] = after = (
                    before + ((low <= old) & (old <= high)) - ((low <= new) & (new <= high))
                )
                touched[count] = n
                count += uint64((before == 0) | (after == 0))
        for k in range(count):
            if not _refresh(table, walker, touched[k], clock):
                return np.int64(touched[k]), event, clock
        if is_exploratory:
            left_to_spend = allowance if signature == home else walker.allowance[0] - table.powers[chosen]
            if left_to_spend != walker.allowance[0]:
                walker.allowance[0] = left_to_spend
                for n in table.with_power:
                    _refresh(table, walker, uint64(n), clock)
    return RUNNING, len(uniforms), clock
