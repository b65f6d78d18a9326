"""Coefficients as formulas, for a given size."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import sympy

from .. import _progress as progress
from .._arguments import checked_order
from .._compilation.limits import Limit
from .._declaration.chain import Chain
from .._declaration.model import Model
from .._engines.graph import Solution
from .._inspection import Expansion, expansion_of
from .._states.dynamics import dynamics_of
from .._types import Expression, Values
from .ratios import Field


def derive(
    model: Model | Chain,
    order: int,
    values: Values | None = None,
    *,
    observables: Iterable[str] | None = None,
    memory: float | None = None,
) -> Expansion:
    """Find the coefficients of the series as factored formulas in the rates, for one size.

    Parameters
    ----------
    model : Model or Chain
    order : int
        The highest power of the small parameter.
    values : mapping
        The sizes, and any rates that are to be fixed, as numbers or formulas such as `w / 2`. The other
        rates stay symbolic, defaults or not.
    observables : list of str, optional
        Compute only these.
    memory : float, optional
        The limit in gigabytes. By default 4.

    Returns
    -------
    Expansion

    Raises
    ------
    InputError
        If a value is missing or invalid, or the steady state is not unique.
    LimitError
        If the formulas grow too long.

    Examples
    --------
    >>> ms.derive(ms.load_model("tasep"), 2, {"L": 1})["current"].coefficients[2]
    -1/beta
    """
    order, limit = checked_order(order), Limit.of(memory)
    declared = {} if isinstance(model, Chain) else model.structure.symbols

    def job(field: Field) -> Expansion:
        def symbol(what: str | Expression) -> Any:
            if not isinstance(what, str):
                return field(what)
            base = declared.get(what, sympy.Symbol(what))
            return (lambda *site: field(base[site])) if isinstance(base, sympy.IndexedBase) else field(base)

        dynamics = dynamics_of(
            model, values, order, limit, observables=observables, exact=True, symbol=symbol
        )
        return expansion_of(model, Solution(dynamics, order, limit, prune=False), field.formula)

    with progress.job("derive"):
        return Field.run(job, limit)
