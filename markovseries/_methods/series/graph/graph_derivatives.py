"""The derivatives of all observables of a solved graph, by one parameter or many.

    dF = P df + dP f,   where dP Q = -P dQ and sum(dP) = 0.

That takes a solve for each parameter. If the observables have fewer entries, `adjoint.py` takes one for each
entry instead.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from markovseries._base import costs, progress
from markovseries._base.types import Floats, Scalars
from markovseries._compile.derived_observables import derivative_name
from markovseries._compile.layout import cumulants_of, places_of
from markovseries._linalg.laurent import Laurent, MatrixPolynomial
from markovseries._states.generator_derivatives import GeneratorDerivatives
from markovseries._states.transitions import firings, gathered
from .adjoint import Adjoint
from .perturbation import Tilted
from .solution import Solution


def derivatives(solution: Solution, jacobian: GeneratorDerivatives) -> dict[str, tuple[Scalars, Floats]]:
    """The series and their rounding errors by `derivative_name`, as [order, entry * width + column]."""
    count = solution.dynamics.width * jacobian.width
    needed = costs.BYTES_PER_DERIVATIVE * count * (solution.order + 1)
    solution.limit.reserve(needed, f"This has {count:,} derivatives", "Choose one number, not a profile.")
    progress.stage("differentiating")
    return solution.responses(_Derivatives(solution, jacobian))


class _Derivatives:
    """The function from the steady state to the series of the derivatives, as [entry * width + column]."""

    def __init__(self, solution: Solution, jacobian: GeneratorDerivatives) -> None:
        dynamics, space, order = solution.dynamics, solution.space, solution.order
        self._outputs, self._entries, self._states = dynamics.outputs, dynamics.width, len(space)
        self._jacobian, self._correction = jacobian, solution.recursion.correction
        self._rows = gathered(dynamics.observable_rows(space.states, lambda own: order - space.depths(own)))
        self._means = MatrixPolynomial(self._rows, dynamics.width)
        self._direct = MatrixPolynomial(jacobian.observable_matrix, dynamics.width * jacobian.width)
        is_adjoint = dynamics.width < jacobian.width and len(solution.recursion.roots) == 1
        self._adjoint = Adjoint(solution.recursion, jacobian) if is_adjoint else None
        self._counted = {
            name: firings(dynamics, space, order, output.rules)
            for name, output in cumulants_of(dynamics.outputs).items()
        }

    def __call__(self, steady: Laurent) -> dict[str, Laurent]:
        width, whole = self._jacobian.width, self._direct(steady) + self._through_states(steady)
        found = {
            name: replace(whole, rows=whole.rows[:, place.start * width : place.stop * width])
            for name, place in places_of(self._outputs).items()
        }
        found |= {name: self._of_cumulant(steady, name) for name in self._counted}
        return {derivative_name(name): series for name, series in found.items()}

    def _through_states(self, steady: Laurent) -> Laurent:
        """dP f: the part of the derivatives that comes through the probabilities."""
        rows, width = self._rows, self._jacobian.width
        if self._adjoint:
            means, jacobian = self._means(steady).rows.T, self._adjoint.jacobian
            by_entry = (jacobian(steady, rows.only(rows.target == k), mean) for k, mean in enumerate(means))
            return _side_by_side(by_entry, steady)
        changes = (self._correction(steady, self._generator(k)(steady)) for k in range(width))
        by_column = _side_by_side(map(self._means, changes), steady)
        transposed = by_column.rows.reshape(len(steady.rows), width, self._entries).transpose(0, 2, 1)
        return replace(by_column, rows=transposed.reshape(by_column.rows.shape))

    def _generator(self, column: int) -> MatrixPolynomial:
        """dQ, by the parameter of this column."""
        moves = self._jacobian.moves.only(self._jacobian.columns == column)
        return MatrixPolynomial(moves.with_diagonal(), self._states)

    def _of_cumulant(self, steady: Laurent, name: str) -> Laurent:
        jacobian, output = self._jacobian, self._outputs[name]
        is_counted = np.isin(jacobian.rules, list(output.rules))

        def derivative(column: int) -> Laurent:
            counted = jacobian.moves.only(is_counted & (jacobian.columns == column))
            changes = self._generator(column), MatrixPolynomial(counted, self._states)
            tilted = Tilted(steady, self._correction, self._counted[name], changes)
            return tilted.cumulant(output.cumulant, derivative=1)

        return _side_by_side(map(derivative, range(jacobian.width)), steady)


def _side_by_side(series: Iterable[Laurent], steady: Laurent) -> Laurent:
    """One vector with the entries of all, of which there may be none."""
    listed = [replace(steady, rows=steady.rows[:, :0]), *series]
    lowest = min(each.power for each in listed)
    return Laurent(lowest, np.hstack([each.rows_from(lowest) for each in listed]), steady.noise)
