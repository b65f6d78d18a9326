"""How the generator and the observables change with parameters, over the states of a solved graph."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import sympy
from sympy.core.relational import Relational

from markovseries._base.errors import InputError, unknown
from markovseries._base.types import Expression, Integers, Scalar, State
from markovseries._compile.rate_derivatives import Derivatives, DerivativeTable, no_derivative
from markovseries._linalg.edges import Transitions
from markovseries._model.variables import by_name
from .chain_dynamics import ChainDynamics
from .dynamics import RuleDynamics, read
from .packed.terms import Terms
from .statespace import StateSpace
from .transitions import gathered, transitions_of

_NUDGE = sympy.Rational(1, 10**12)


class GeneratorDerivatives(NamedTuple):
    moves: Transitions  # the derivatives of the rates
    columns: Integers  # of each move: by which number
    rules: np.ndarray  # of each move: its rule's name
    observable_matrix: Transitions  # the derivatives of the observables, at `entry * width + column`
    width: int


def derivatives_of_rules(
    dynamics: RuleDynamics, derivatives: Derivatives, space: StateSpace, order: int
) -> GeneratorDerivatives:
    def terms_of(jacobian: Sequence[DerivativeTable], maxima: Sequence[float]) -> Terms:
        return Terms(dynamics.bound, [derivative.table for derivative in jacobian], maxima)

    def joined(arrays: list[Integers]) -> Integers:
        return np.concatenate([np.zeros(0, np.int64), *arrays])

    rules, observed = terms_of(derivatives.rules, dynamics.maxima), list(derivatives.observed())
    moves, term = transitions_of(rules, space, order)
    terms = terms_of([derivative for derivative, _ in observed], dynamics.space.maxima)
    entries = joined([entries * derivatives.width + derivative.columns for derivative, entries in observed])
    observable_matrix = read(
        terms,
        entries,
        space.packed,
        lambda own: order - space.depths(own),
        np.zeros(len(entries), bool),
        False,
    )
    columns = joined([derivative.columns for derivative in derivatives.rules])[term]
    return _checked(
        GeneratorDerivatives(
            moves, columns, rules.names[term], gathered(observable_matrix), derivatives.width
        ),
        space,
    )


def derivatives_of_chain(
    dynamics: ChainDynamics, parameters: Sequence[str], space: StateSpace, order: int
) -> GeneratorDerivatives:
    for name in set(parameters) - dynamics.values.keys():
        raise unknown("parameter with a value", name, dynamics.values)
    number, depths = {state: n for n, state in enumerate(space.states)}, space.depths().tolist()
    rows = [
        (source, number.get(target, -1), power, column, value)
        for source, state in enumerate(space.states)
        for column, name in enumerate(parameters)
        for target, power, value in _chain_derivatives(dynamics, state, name)
        if power + depths[source] <= order
    ]
    table = np.array(rows, object).reshape(-1, 5)
    source, target, power, column = table[:, :4].T.astype(np.int64)
    moves = Transitions(source, target, power, table[:, 4].astype(object if dynamics.exact else float))
    return _checked(
        GeneratorDerivatives(
            moves, column, np.full(len(rows), "", object), moves.only(source < 0), len(parameters)
        ),
        space,
    )


def _chain_derivatives(
    dynamics: ChainDynamics, state: State, name: str
) -> Iterator[tuple[State, int, Scalar]]:
    small = sympy.Symbol(dynamics.chain.small)
    for target, rate in dynamics.pairs(state):
        if isinstance(rate, tuple | list) and name == small.name:
            rate = sum(sympy.sympify(each) * small**power for power, each in enumerate(rate))
        if isinstance(rate, sympy.Expr):
            yield from (
                (target, *coefficient) for coefficient in dynamics.coefficients(_derivative(rate, name))
            )


@sympy.cacheit
def _derivative(rate: Expression, name: str) -> Expression:
    """At a kink, that of the branch which holds once the parameter has grown."""
    real = {each: sympy.Symbol(each.name, real=True) for each in by_name(rate).free_symbols}
    symbol, cases = sympy.Symbol(name, real=True), by_name(rate).xreplace(real).rewrite(sympy.Piecewise)
    grown = {
        test: test.xreplace({symbol: symbol + _NUDGE * (abs(symbol) + _NUDGE)})
        for test in cases.atoms(Relational)
    }
    return cases.diff(symbol).xreplace(grown)


def _checked(jacobian: GeneratorDerivatives, space: StateSpace) -> GeneratorDerivatives:
    source, target, power, value = jacobian.moves
    depths = space.depths()
    is_new = (target < 0) | (depths[target] > depths[source] + power)
    for rule in jacobian.rules[is_new & (value != 0)][:1]:
        raise opens_states(f"Rule '{rule}'" if rule else "A transition")
    for values in (value, jacobian.observable_matrix.value):
        is_broken = (
            [isinstance(each, float) for each in values] if values.dtype == object else ~np.isfinite(values)
        )
        if np.any(is_broken):
            raise no_derivative("A rate or an observable")
    return jacobian


def opens_states(what: str) -> InputError:
    return InputError(
        f"{what} has a rate, or a leading term, of 0 here, and would lead to new states. "
        "Give the parameter a small positive value."
    )
