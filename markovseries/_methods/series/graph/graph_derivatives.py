"""The derivatives of all observables of a solved graph, by one parameter or many."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from markovseries._base import costs, progress
from markovseries._base.types import Floats, Scalars
from markovseries._compile.derived_observables import derivative_name
from markovseries._compile.layout import Output, cumulants_of, places_of
from markovseries._linalg.sparse_maps import zeros
from markovseries._states.generator_derivatives import GeneratorDerivatives
from markovseries._states.transitions import firings, gathered
from .adjoint import Adjoint
from .perturbation import Graded, Operator, Tilted, correction, lowered
from .solution import Solution


def derivatives(solution: Solution, jacobian: GeneratorDerivatives) -> dict[str, tuple[Scalars, Floats]]:
    """The series and their rounding errors by `derivative_name`, as [order, entry * width + column]."""
    count = solution.dynamics.width * jacobian.width
    needed = costs.BYTES_PER_DERIVATIVE * count * (solution.order + 1)
    solution.limit.reserve(needed, f"This has {count:,} derivatives", "Choose one number, not a profile.")
    progress.stage("differentiating")
    return solution.derived(_Job(solution, jacobian))


class _Job:
    """A mean takes a solve for each of its entries, or one for each parameter, whichever are fewer."""

    def __init__(self, solution: Solution, jacobian: GeneratorDerivatives) -> None:
        dynamics, space = solution.dynamics, solution.space
        self._solution, self._jacobian, self._states = solution, jacobian, len(space)
        self._observable_matrix = gathered(
            dynamics.observable_rows(space.states, lambda own: solution.order - space.depths(own))
        )
        self._read = Operator(self._observable_matrix, dynamics.width)
        self._direct = Operator(jacobian.observable_matrix, dynamics.width * jacobian.width)
        is_adjoint = dynamics.width < jacobian.width and len(solution.roots) == 1
        self._adjoint = Adjoint(solution, jacobian) if is_adjoint else None
        self._counted = {
            name: Operator(firings(dynamics, space, solution.order, output.rules), len(space))
            for name, output in cumulants_of(dynamics.outputs).items()
        }

    def __call__(self, steady: Graded) -> dict[str, Graded]:
        outputs, width = self._solution.dynamics.outputs, self._jacobian.width
        power, rows = self._direct(self._solution, steady).plus(self._through_states(steady))
        found = {
            derivative_name(name): Graded(power, rows[:, place.start * width : place.stop * width])
            for name, place in places_of(outputs).items()
        }
        return found | {
            derivative_name(name): self._of_cumulant(steady, outputs[name], each)
            for name, each in self._counted.items()
        }

    def _through_states(self, steady: Graded) -> Graded:
        solution, observable_matrix, width = self._solution, self._observable_matrix, self._jacobian.width
        if self._adjoint:
            means = self._read(solution, steady).rows.T
            by_entry = (
                self._adjoint.jacobian(steady, observable_matrix.only(observable_matrix.target == k), mean)
                for k, mean in enumerate(means)
            )
            return _side_by_side(by_entry, steady)
        changes = (correction(solution, steady, self._generator(k)(solution, steady)) for k in range(width))
        power, rows = _side_by_side((self._read(solution, change) for change in changes), steady)
        by_entry_first = rows.reshape(len(rows), width, solution.dynamics.width).transpose(0, 2, 1)
        return Graded(power, by_entry_first.reshape(rows.shape))

    def _generator(self, column: int) -> Operator:
        return Operator(
            self._jacobian.moves.only(self._jacobian.columns == column).with_diagonal(), self._states
        )

    def _of_cumulant(self, steady: Graded, output: Output, counted: Operator) -> Graded:
        is_counted = np.isin(self._jacobian.rules, list(output.rules))

        def derivative(column: int) -> Graded:
            tilt = Operator(
                self._jacobian.moves.only(is_counted & (self._jacobian.columns == column)), self._states
            )
            tilted = Tilted(self._solution, steady, counted, (self._generator(column), tilt))
            return tilted.cumulant(output.cumulant, derivative=1)

        return _side_by_side(map(derivative, range(self._jacobian.width)), steady)


def _side_by_side(series: Iterable[Graded], like: Graded) -> Graded:
    listed = [Graded(0, zeros((len(like.rows), 0), like.rows)), *series]
    lowest = min(each.power for each in listed)
    return Graded(lowest, np.hstack([lowered(rows, power - lowest) for power, rows in listed]))
