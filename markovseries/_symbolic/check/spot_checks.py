"""Test a claim at one size against the graph engine. One mismatch refutes it; matches only support it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import sympy

from markovseries._base.errors import Error
from markovseries._base.types import Expression
from markovseries._model.coefficients import AnyState, Coefficient, Stationary
from markovseries._model.variables import Count, Occupancy
from markovseries._symbolic.algebra.rational_functions import Field
from markovseries._symbolic.algebra.regions import Undecided
from markovseries._symbolic.claims.claim import Claim
from markovseries._symbolic.claims.evaluation import Bindings, Evaluator, Undefined
from markovseries._symbolic.claims.provable_formulas import check_provable
from .solved_model import Solved, Unresolved
from .trial_indices import Instances

# Of floats: a truncated steady state, or a function such as exp.
_RELATIVE, _ABSOLUTE = 1e-7, 1e-10


class Check:
    """The two sides of a claim at one size and one choice of rates."""

    def __init__(self, claim: Claim, size: Bindings, rate: Callable[[Expression], Any]) -> None:
        self.claim, self._evaluate = claim, Evaluator(rate, self._coefficient)
        self.solved = Solved(claim, size, self._evaluate)
        self.candidates = Instances(claim, size, self.solved)

    def _coefficient(self, symbol: Coefficient, places: Any, bound: Bindings) -> Any:
        value = self.solved.value(symbol, places, bound)
        return 0 if value is None else value

    def instances(self, test: sympy.Basic) -> list[Bindings]:
        """The indices or states at which the claim's subjects exist and `test` holds."""

        def is_claimed(bound: Bindings) -> bool:
            try:
                for subject in self.claim.subjects:
                    places = [self._evaluate(place, bound) for place in subject.places]
                    if self.solved.value(subject, places, bound) is None:
                        return False
                return bool(self._evaluate(test, bound)) and (self.solved.is_exact or self._can_tell(bound))
            except (Undefined, Unresolved):
                return False

        return list(filter(is_claimed, self.candidates.all()))

    def _can_tell(self, instance: Bindings) -> bool:
        """Whether floats decide this case: no side overflows, and the absolute tolerance hides nothing."""
        return self.residual(instance, 0.0) == self.residual(instance) is not None

    def residual(self, instance: Bindings, absolute: float = _ABSOLUTE) -> Any:
        """Left side minus right side, or None where the claim has no value."""
        try:
            lhs, rhs = (self._evaluate(side, instance) for side in (self.claim.lhs, self.claim.rhs))
            residual = lhs - rhs
            if self.solved.is_exact and not isinstance(residual, float):
                return residual
            terms = (term for side in (self.claim.lhs, self.claim.rhs) for term in sympy.Add.make_args(side))
            scale = sum(abs(self._evaluate(term, instance)) for term in terms)
            return residual if abs(residual) > _RELATIVE * scale + absolute else 0
        except (Undefined, OverflowError):
            return None

    def mismatch(self, instances: list[Bindings], needs_value: bool) -> Bindings | None:
        """The first instance at which the sides differ, or with `needs_value` have no value."""
        for instance in instances:
            residual = self.residual(instance)
            if needs_value if residual is None else residual != 0:
                return instance
        return None


def state_at(claim: Claim, instance: Bindings) -> Expression:
    """The claim's first subject, with numbers for its indices."""
    subject = claim.subjects[0] if claim.subjects else claim.lhs
    if not isinstance(subject, AnyState):
        return subject.xreplace({key: sympy.Integer(n) for key, n in instance.items() if key.is_Symbol})
    held = (n * key for key, n in instance.items() if isinstance(key, Occupancy | Count) and n)
    return Stationary(sympy.S.Zero, *held)


def residual_formula(claim: Claim, size: Bindings, instance: Bindings) -> Expression | None:
    """The residual with every rate symbolic, or None if the claim or its model does not allow that."""

    def job(field: Field) -> Expression | None:
        value = Check(claim, size, field).residual(instance)
        return None if value is None or value == 0 else field.formula(value)

    try:
        check_provable(claim.lhs - claim.rhs, claim.setting.rates)
        return Field.run(job)
    except (Undecided, Error, TypeError):
        return None
