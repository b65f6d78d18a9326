"""The series, or the steady state itself, as formulas for a given size."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import Any

import sympy

from markovseries._base import progress
from markovseries._base.arguments import checked_order
from markovseries._base.errors import InputError
from markovseries._base.types import Expression, Values
from markovseries._compile.values import named
from markovseries._methods.series.expansion import Expansion, expansion_of
from markovseries._methods.series.graph.solution import Solution
from markovseries._methods.series.naming import in_full
from markovseries._model.chain import Chain
from markovseries._model.model import Model
from markovseries._states.dynamics import Problem
from .algebra.rational_functions import Field
from .algebra.symbolic_values import in_one_another, with_small_in_rules

_MOST_STATES = 2000  # of a whole steady state in formulas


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
    order = checked_order(order)
    if isinstance(model, Model):
        model, values = with_small_in_rules(model, in_one_another(named(model, values)))
    whole = Problem.of(model, values, observables, memory)

    def job(field: Field) -> Expansion:
        return in_full(lambda order, problem: _in_formulas(problem, order, field), order, whole)

    with progress.job("derive"):
        return Field.run(job, whole.limit)


class SteadyFormulas(dict[str, Any]):
    """The mean of each observable as a formula, from `derive_steady_state`. A profile is an array of them.

    Attributes
    ----------
    probabilities : dict
        P(C) by state, for the states that can be reached. A state prints as its particles and counters.

    Examples
    --------
    >>> found = ms.derive_steady_state(ms.load_model("tasep"), {"L": 1})
    >>> {str(state): formula for state, formula in found.probabilities.items()}
    {'empty': beta/(alpha + beta), 'particle[1]': alpha/(alpha + beta)}
    """

    probabilities: dict[Hashable, Expression]


def derive_steady_state(
    model: Model | Chain,
    values: Values | None = None,
    *,
    observables: Iterable[str] | None = None,
    memory: float | None = None,
) -> SteadyFormulas:
    """Solve P Q = 0 with sum(P) = 1 for a small model, as ratios of polynomials in all its rates.

    Parameters
    ----------
    model : Model or Chain
        With finitely many states. It needs no small parameter.
    values : mapping
        As for `derive`.
    observables : list of str, optional
        Compute only these.
    memory : float, optional
        The limit in gigabytes. By default 4.

    Returns
    -------
    SteadyFormulas

    Raises
    ------
    InputError
        If a value is missing or invalid, a counter has no maximum, or the steady state is not unique.
    LimitError
        If the formulas grow too long, as they do from a few dozen states on.

    Examples
    --------
    >>> ms.derive_steady_state(ms.load_model("tasep"), {"L": 1})["current"]
    alpha*beta/(alpha + beta)
    """
    if isinstance(model, Model):
        values = in_one_another(named(model, values))
    problem = Problem.of(model, values, observables, memory).within(_MOST_STATES)

    def job(field: Field) -> SteadyFormulas:
        expansion = _in_formulas(problem, None, field)
        for name in (name for name, item in expansion.items() if not len(item.coefficients)):
            raise InputError(f"'{name}' divides by 0. Leave it out with `observables`.")
        found = SteadyFormulas({name: item.coefficients[0] for name, item in expansion.items()})
        found.probabilities = dict(zip(expansion.states, expansion.coefficients[0], strict=True))
        return found

    with progress.job("derive"):
        return Field.run(job, problem.limit)


def _in_formulas(problem: Problem, order: int | None, field: Field) -> Expansion:
    """The expansion over a field of formulas. With no `order`, its order 0 is the steady state."""
    declared = {} if isinstance(problem.model, Chain) else problem.model.structure.symbols

    def symbol(what: str | Expression) -> Any:
        if not isinstance(what, str):
            return field(what)
        base = declared.get(what, sympy.Symbol(what))
        return (lambda *site: field(base[site])) if isinstance(base, sympy.IndexedBase) else field(base)

    dynamics = problem.dynamics(order, exact=True, symbol=symbol)
    return expansion_of(Solution(dynamics, order or 0, problem.limit, prune=False), field.formula)
