"""Bring a closure to its fixed point.

Sweeps that conserve the flow converge in a few steps while the entry limits it. In a jam they swing, so the
equations are then followed in time, and Anderson's extrapolation takes over once the fronts have settled.
"""

import math

import numpy as np

from markovseries._base import progress
from markovseries._base.errors import ConvergenceError
from .system import System

_STEP, _CAUTIOUS_STEP = 0.7, 0.4  # Undamped, the sweeps diverge on many genes.
_SPAN = 15  # sweeps, over which the rate of convergence is measured
_PATIENCE = 100  # sweeps, in which the change must fall by a fifth
_FIRST_SPELL = 200  # sweeps in time, and then twice as many in turn
_SWEEPS_PER_POINT, _MOST_POINTS, _MOST_BYTES = 10, 40, 4e8
_ROUNDING = 1e-14


class Iteration:
    def __init__(self, system: System, tolerance: float, most_sweeps: float) -> None:
        """`tolerance` is for the unknowns, in the L1 norm."""
        self._system, self._tolerance, self._most = system, tolerance, most_sweeps
        self._stage = progress.stage(f"closure over {system.length} sites", unit="sweeps")
        self.sweeps = 0

    def run(self, narrower: System | None, is_jammed: bool) -> bool:
        """Solve the system. Returns whether that was done in time, as it is at once if it `is_jammed`."""
        system = self._system
        if not is_jammed:
            system.start_from(narrower)
            if self._conserving_flow():
                return False
        system.start_from(narrower)
        # A disturbance may need the square of the length to spread, at the slowest rate.
        goal = max(self._tolerance / (20 + 2 * system.model.sites) ** 2 / system.model.stiffness, _ROUNDING)
        spell = _FIRST_SPELL
        while (change := self._in_time(spell, goal)) > goal:
            start = system.vector.copy()
            if (extrapolated := self._extrapolating(2 * spell, goal)) <= goal:
                break
            if not extrapolated < change / 10:
                system.vector[:] = start
            spell *= 2
        if not system.is_physical():
            raise ConvergenceError(
                f"The closure over {system.length} sites settled on negative probabilities. Simulate instead."
            )
        return True

    def _sweep(self, in_time: bool, step: float = 1.0) -> float:
        self.sweeps = self._stage.done = self.sweeps + 1
        if self.sweeps > self._most:
            raise ConvergenceError(
                f"The closure over {self._system.length} sites did not converge in {self._most:,.0f} sweeps. "
                "That happens near a wandering shock, without a drift, or if particles cannot leave. "
                "Simulate instead."
            )
        return self._system.sweep(in_time, step)

    @np.errstate(all="ignore")
    def _conserving_flow(self) -> bool:
        """Sweep with no inertia. Returns whether that reached a physical solution."""
        changes: list[float] = []
        least, found_at, model = math.inf, 0, self._system.model
        # A sweep solves forward moves at any rates, but follows others at the pace of the fastest.
        tolerance = self._tolerance / (1 if model.is_forward else model.stiffness)
        while True:
            change = self._sweep(in_time=False, step=_STEP if len(changes) < _SPAN else _CAUTIOUS_STEP)
            changes.append(change)
            if change < 0.8 * least:
                least, found_at = change, len(changes)
            if not change < math.inf or len(changes) > found_at + _PATIENCE:
                return False
            if len(changes) >= 4:
                span = min(len(changes) // 2, _SPAN)
                ratio = (change / changes[-1 - span]) ** (1 / span) if changes[-1 - span] else 0.0
                if max(changes[-2:]) < _ROUNDING or change < tolerance * (1 - ratio):
                    return self._system.is_physical()

    def _in_time(self, sweeps: int, goal: float) -> float:
        for _ in range(sweeps):
            if (change := self._sweep(in_time=True)) <= goal:
                break
        return change if change < math.inf else math.inf

    @np.errstate(all="ignore")
    def _extrapolating(self, sweeps: int, goal: float) -> float:
        """Anderson's method: go on from the combination of the last points whose steps best cancel."""
        x = self._system.vector
        points = int(min(_MOST_POINTS, _MOST_BYTES / (2 * x.nbytes) + 2))
        every = max(_SWEEPS_PER_POINT, sweeps // (5 * _MOST_POINTS))
        moves, steps = np.zeros((2, points, len(x)))  # differences between successive results and steps
        products, last_result, last_step = np.zeros((points, points)), x, x
        for n in range(sweeps // every):
            start = x.copy()
            if not goal < (change := self._in_time(every, goal)) < math.inf:
                break
            result, step = x.copy(), x - start
            if n:
                row, used = (n - 1) % points, min(n, points)
                moves[row], steps[row] = result - last_result, step - last_step
                size = np.linalg.norm(steps[row]) or 1
                moves[row] /= size
                steps[row] /= size
                products[row, :used] = products[:used, row] = steps[:used] @ steps[row]
                shares = np.linalg.lstsq(products[:used, :used], steps[:used] @ step, rcond=1e-13)[0]
                np.clip(result - shares @ moves[:used], result / 2, 2 * result, out=x)
            last_result, last_step = result, step
        return change
