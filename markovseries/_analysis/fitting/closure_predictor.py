"""Predictions by the closure, each started from the one before."""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from markovseries._base.errors import ConvergenceError, LimitError
from markovseries._base.types import Floats, Values
from markovseries._compile.binding import BoundModel
from markovseries._compile.rate_derivatives import Derivatives
from markovseries._methods.closure.closure import (
    ITERATION_ERROR,
    as_closed,
    bound_for_closure,
    named_derivatives,
    window_sequence_for,
    with_warning,
)
from markovseries._results.series import Estimate, as_estimate
from markovseries._results.value import by_output
from markovseries._states.dynamics import Problem
from markovseries._states.rule_dynamics import RuleDynamics
from .predictors import Jacobian, Prediction, stacked

if TYPE_CHECKING:
    from markovseries._methods.closure.system import System
    from markovseries._methods.closure.window_sequence import WindowSequence

_QUICK_SWEEPS = 200  # Only a jam needs more.
_ROUGHEST = 0.02  # a tolerance for an iteration whose result is only compared
_WORTH_CORRECTING = 0.1  # a relative error
_WIDER_MARGIN = 2  # on the difference from a wider window


@dataclass
class ClosurePredictor:
    problem: Problem
    parameters: list[str]
    window: int | None
    is_rough: bool  # whether the derivatives come from the narrowest window
    tolerance: float = _ROUGHEST  # of the iteration
    keeps_start: bool = True  # whether each closure starts from the last that was differentiated
    may_jam: bool = False  # If not, a step into a jam fails at once, and so is shortened.
    _start: System | None = None
    _is_jammed: bool = False
    _correction: Floats | None = None  # a factor for each entry

    @property
    def _most_sweeps(self) -> float:
        return math.inf if self.may_jam else _QUICK_SWEEPS

    def settle_to(self, precision: float) -> None:
        """Choose the tolerance for data with this relative error. Exact derivatives can use more digits."""
        self.tolerance = min(precision * (1 if self.is_rough else 1e-4), _ROUGHEST)

    def _bound(self, values: Values, tolerance: float) -> tuple[BoundModel, WindowSequence, int]:
        bound = bound_for_closure(self.problem._replace(values=values))
        sequence = window_sequence_for(bound, self.problem.limit, tolerance, self.window)
        return bound, sequence, self.window or sequence.usual_window

    def _solved(self, sequence: WindowSequence, window: int, start: System | None) -> tuple[System, bool]:
        return sequence.system_at(window, start, self._most_sweeps, self._is_jammed)

    def at(self, values: Values) -> Prediction:
        bound, sequence, window = self._bound(values, self.tolerance)
        system, is_jammed = self._solved(sequence, window, self._start)
        found = system.observables() * (1 if self._correction is None else self._correction)

        def linearised() -> Jacobian:
            from markovseries._methods.closure.derivatives.closure_derivatives import ClosureJacobian

            self._start, self._is_jammed = system if self.keeps_start else None, is_jammed
            derivatives = Derivatives(bound, self.parameters)
            width = sequence.narrowest_window if self.is_rough else system.length
            along = ClosureJacobian(system, width, derivatives, self.problem.limit).along
            if not bound.derived:
                return along
            plain = by_output(bound.outputs, found, 0 * found)

            def by_chain_rule(directions: sparse.csc_array) -> Floats:
                matrix = along(directions)
                return stacked(named_derivatives(bound, plain, matrix, 0 * matrix))

            return by_chain_rule

        return Prediction(as_estimate(RuleDynamics(bound), "closure", found, 0 * found), linearised)

    def estimate(self, values: Values) -> Estimate:
        bound, sequence, window = self._bound(values, self.tolerance if self.is_rough else ITERATION_ERROR)
        if self._correction is None:
            with contextlib.suppress(ConvergenceError):  # Near a jam, the narrower windows are in one.
                return with_warning(as_closed(bound, *sequence.solved_at(window, self._most_sweeps)))
        found = self._solved(sequence, window, self._start)[0].observables()
        if self._correction is None:
            return with_warning(as_closed(bound, found, np.full(bound.width, math.inf)))
        errors = _WIDER_MARGIN * np.abs(found * (self._correction - 1))
        return with_warning(as_closed(bound, found * self._correction, errors))

    def correct_at(self, values: Values, estimate: Estimate) -> bool:
        """Whether the estimate is so far off that later predictions take on what the next window changes."""
        is_close = all(item.relative_error < _WORTH_CORRECTING for item in estimate.values())
        if is_close or self._is_jammed or not self.is_rough:
            return False
        _, sequence, window = self._bound(values, _ROUGHEST)
        with contextlib.suppress(ConvergenceError, LimitError):
            assert self._start
            wider, _ = sequence.system_at(sequence.wider(window), self._start, _QUICK_SWEEPS, is_jammed=False)
            own = self._start.observables()
            self._correction = np.divide(wider.observables(), own, out=np.ones(len(own)), where=own != 0)
        return self._correction is not None
