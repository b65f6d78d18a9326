"""The derivatives of all observables of a solved graph, by one parameter or many."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from markovseries._base import progress
from markovseries._base.types import Floats, Scalars
from markovseries._compile.derived_observables import slope_name
from markovseries._compile.layout import Output, cumulants_of, places_of
from markovseries._linalg.sparse_maps import zeros
from markovseries._states.generator_derivatives import Slopes
from markovseries._states.transitions import firings, gathered
from .adjoint import Adjoint
from .perturbation import Graded, Operator, Tilted, correction, lowered
from .solution import Solution

_BYTES_PER_DERIVATIVE = 80  # of one entry by one number, at one order


def derivatives(solution: Solution, slopes: Slopes) -> dict[str, tuple[Scalars, Floats]]:
    """By `slope_name`, the series and their rounding errors, as [order, entry * parameters + parameter]."""
    count = solution.dynamics.width * slopes.width
    if (needed := _BYTES_PER_DERIVATIVE * count * (solution.order + 1)) > solution.limit.bytes:
        raise solution.limit.refuse(
            f"This has {count:,} derivatives", needed, "Choose one number, not a profile."
        )
    progress.stage("differentiating")
    return solution.derived(_Job(solution, slopes))


class _Job:
    """A mean takes a solve for each of its entries, or one for each parameter, whichever are fewer."""

    def __init__(self, solution: Solution, slopes: Slopes) -> None:
        dynamics, space = solution.dynamics, solution.space
        self._solution, self._slopes, self._states = solution, slopes, len(space)
        self._readings = gathered(
            dynamics.readings(space.states, lambda own: solution.order - space.depths(own))
        )
        self._read = Operator(self._readings, dynamics.width)
        self._direct = Operator(slopes.readings, dynamics.width * slopes.width)
        is_adjoint = dynamics.width < slopes.width and len(solution.roots) == 1
        self._adjoint = Adjoint(solution, slopes) if is_adjoint else None
        self._counted = {
            name: Operator(firings(dynamics, space, solution.order, output.rules), len(space))
            for name, output in cumulants_of(dynamics.outputs).items()
        }

    def __call__(self, steady: Graded) -> dict[str, Graded]:
        outputs, width = self._solution.dynamics.outputs, self._slopes.width
        power, rows = self._direct(self._solution, steady).plus(self._through_states(steady))
        found = {
            slope_name(name): Graded(power, rows[:, place.start * width : place.stop * width])
            for name, place in places_of(outputs).items()
        }
        return found | {
            slope_name(name): self._of_cumulant(steady, outputs[name], each)
            for name, each in self._counted.items()
        }

    def _through_states(self, steady: Graded) -> Graded:
        solution, readings, width = self._solution, self._readings, self._slopes.width
        if self._adjoint:
            means = self._read(solution, steady).rows.T
            by_entry = (
                self._adjoint.slopes(steady, readings.only(readings.target == k), mean)
                for k, mean in enumerate(means)
            )
            return _side_by_side(by_entry, steady)
        changes = (correction(solution, steady, self._generator(k)(solution, steady)) for k in range(width))
        power, rows = _side_by_side((self._read(solution, change) for change in changes), steady)
        by_entry_first = rows.reshape(len(rows), width, solution.dynamics.width).transpose(0, 2, 1)
        return Graded(power, by_entry_first.reshape(rows.shape))

    def _generator(self, column: int) -> Operator:
        return Operator(self._slopes.moves.only(self._slopes.columns == column).with_diagonal(), self._states)

    def _of_cumulant(self, steady: Graded, output: Output, counted: Operator) -> Graded:
        is_counted = np.isin(self._slopes.rules, list(output.rules))

        def slope(column: int) -> Graded:
            tilt = Operator(
                self._slopes.moves.only(is_counted & (self._slopes.columns == column)), self._states
            )
            tilted = Tilted(self._solution, steady, counted, (self._generator(column), tilt))
            return tilted.cumulant(output.cumulant, derivative=1)

        return _side_by_side(map(slope, range(self._slopes.width)), steady)


def _side_by_side(series: Iterable[Graded], like: Graded) -> Graded:
    listed = [Graded(0, zeros((len(like.rows), 0), like.rows)), *series]
    lowest = min(each.power for each in listed)
    return Graded(lowest, np.hstack([lowered(rows, power - lowest) for power, rows in listed]))
