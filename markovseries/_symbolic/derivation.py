"""Coefficients as formulas, for a given size."""

from collections.abc import Iterable
from typing import Any

import sympy

from .. import _progress as progress
from .._compilation.dynamics import dynamics_of
from .._compilation.limits import Limit
from .._compilation.values import Values, checked_order
from .._declaration.chain import Chain
from .._declaration.model import Model
from .._engines.graph import Solution
from .._inspection import Expansion
from .ratios import Field


def derive(
    model: Model | Chain,
    order: int,
    values: Values | None = None,
    *,
    observables: Iterable[str] | None = None,
    memory: float | None = None,
) -> Expansion:
    """The series in factored formulas. Rates that are not in `values` stay symbolic, defaults or not.

    A value may itself be a formula, as in `{"omega": w, "q": w / 2}`.
    """
    order, limit = checked_order(order), Limit.of(memory)
    declared = {} if isinstance(model, Chain) else model._symbols

    def job(field: Field) -> Expansion:
        def symbol(what: Any) -> Any:
            if not isinstance(what, str):
                return field(what)
            base = declared.get(what, sympy.Symbol(what))
            return (lambda *site: field(base[site])) if isinstance(base, sympy.IndexedBase) else field(base)

        dynamics = dynamics_of(
            model, values, order, limit, observables=observables, exact=True, symbol=symbol
        )
        return Expansion._of(model, Solution(dynamics, order, limit, prune=False), field.formula)

    with progress.job("derive"):
        return Field.run(job, limit)
