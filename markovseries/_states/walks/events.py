"""The kernel of the simulation: Gillespie's algorithm at the true rates.

Time moves on by the mean holding time, 1 / total rate, which gives the same averages as a random one with
less noise. A quantity x that jumps by dx_k at times t_k has, up to time T, the integral

    x(T) T + offset,   where offset = - sum_k dx_k t_k.

So an event costs nothing for the quantities that it leaves alone.
"""

from typing import NamedTuple

import numpy as np
from numba import int64, uint64

from markovseries._base.jit import kernel
from markovseries._base.tiers import OPTIONS
from markovseries._base.types import Floats, Indices
from markovseries._compile.flat_rules import CompiledRules
from markovseries._compile.formulas.bytecode import evaluate
from .walker import Walker, apply_change, choose, inlined, regroup, set_value, total_rate

RUNNING, ABSORBED = -1, -2  # Any other status is an instance with a bad value, which is left on the stack.


class Stretch(NamedTuple):
    """What one call has simulated."""

    status: int
    time: float
    offsets: Floats  # of each instance's value, then of each variable
    fired: Indices  # by event: its instance, or `CompiledRules.rules` for none
    waits: Floats  # by event: the mean time before it


def run_events(table: CompiledRules, walker: Walker, random: np.random.Generator, events: int) -> Stretch:
    """Move the walker on by so many events."""
    offsets = np.zeros(len(walker.values) + len(walker.state))
    uniforms, fired = random.random(events), np.empty(events, np.int32)
    waits = uniforms  # Each wait overwrites the number that its event has used, since new memory is slow.
    status, done, time = _run(table, walker, uniforms, offsets, fired, waits)
    return Stretch(status, time, offsets, fired[:done], waits[:done])


@inlined
def _fire(table: CompiledRules, walker: Walker, chosen: int, offsets: Floats, clock: float) -> int:
    """Make an instance's changes. Returns how many instances they have touched."""
    touched = uint64(0)
    for k in range(table.change_starts[chosen], table.change_starts[chosen + uint64(1)]):
        change = table.changes[k]
        step, touched = apply_change(table, walker, change, touched)
        offsets[uint64(len(walker.values) + change["variable"])] -= step * clock
    return touched


@inlined
def _refresh(table: CompiledRules, walker: Walker, n: int, offsets: Floats, clock: float) -> bool:
    """Give an instance its value in the walker's state. Returns whether that is valid."""
    value = 0.0
    if walker.unmet[n] == 0:
        value = table.weights[n]
        start, stop = table.code_starts[n], table.code_starts[n + uint64(1)]
        if start < stop:
            value *= evaluate(
                table.operations, table.operands, start, stop, walker.state, table.cells, walker.stack
            )
            if not abs(value) < np.inf or (value < 0 and n < table.rules):
                walker.stack[0] = value
                return False
    jump = set_value(walker, n, value, table.rules)
    offsets[n] -= jump * clock
    return True


@kernel(no_cfunc_wrapper=True, **OPTIONS)
def _run(
    table: CompiledRules, walker: Walker, uniforms: Floats, offsets: Floats, fired: Indices, waits: Floats
) -> tuple[int, int, float]:
    """Simulate an event for each uniform number. Returns the status, the events done and the time passed."""
    clock, peak = 0.0, 0.0
    for n in range(uint64(len(walker.values))):
        if not _refresh(table, walker, n, offsets, clock):
            return int64(n), 0, clock
    regroup(walker.groups, walker.values, table.rules)
    for event in range(uint64(len(uniforms))):
        total, peak = total_rate(walker, table.rules, peak)
        if total <= 0:
            return ABSORBED, int64(event), clock
        uniform = uniforms[event]
        waits[event] = wait = 1.0 / total
        clock += wait
        fired[event] = chosen = choose(walker, table.rules, uniform * total)
        for k in range(_fire(table, walker, chosen, offsets, clock)):
            if not _refresh(table, walker, walker.touched[k], offsets, clock):
                return int64(walker.touched[k]), int64(event), clock
    return RUNNING, len(uniforms), clock
