"""How the generator and the observables change with parameters, over the states of a solved graph."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from markovseries._base.errors import InputError, unknown
from markovseries._base.types import Integers
from markovseries._compile.rate_derivatives import Derivatives, DerivativeTable, no_derivative
from markovseries._linalg.edges import Transitions
from .chain_dynamics import ChainDynamics
from .dynamics import Dynamics
from .packed.terms import Terms
from .rule_dynamics import RuleDynamics, rows_of
from .statespace import StateSpace
from .transitions import gathered, transitions_of


class GeneratorDerivatives(NamedTuple):
    moves: Transitions  # the derivatives of the rates
    columns: Integers  # of each move: by which number
    rules: np.ndarray  # of each move: its rule's name
    observable_matrix: Transitions  # the derivatives of the observables, at `entry * width + column`
    width: int


def generator_derivatives(
    dynamics: Dynamics, parameters: Sequence[str], space: StateSpace, order: int
) -> GeneratorDerivatives:
    """dQ and df on these states, as far as the order needs them."""
    if isinstance(dynamics, RuleDynamics):
        return _checked(_of_rules(dynamics, Derivatives(dynamics.bound, parameters), space, order), space)
    assert isinstance(dynamics, ChainDynamics)
    return _checked(_of_chain(dynamics, parameters, space, order), space)


def _of_rules(
    dynamics: RuleDynamics, derivatives: Derivatives, space: StateSpace, order: int
) -> GeneratorDerivatives:
    def terms_of(tables: Sequence[DerivativeTable], maxima: Sequence[float]) -> Terms:
        return Terms(dynamics.bound, [derivative.table for derivative in tables], maxima)

    def joined(arrays: list[Integers]) -> Integers:
        return np.concatenate([np.zeros(0, np.int64), *arrays])

    rules, observed = terms_of(derivatives.rules, dynamics.maxima), list(derivatives.observed())
    moves, term = transitions_of(rules, space, order)
    terms = terms_of([derivative for derivative, _ in observed], dynamics.space.maxima)
    entries = joined([entries * derivatives.width + derivative.columns for derivative, entries in observed])
    inverted = np.zeros(len(entries), bool)
    rows = rows_of(terms, entries, space.packed, lambda own: order - space.depths(own), inverted, False)
    columns = joined([derivative.columns for derivative in derivatives.rules])[term]
    return GeneratorDerivatives(moves, columns, rules.names[term], gathered(rows), derivatives.width)


def _of_chain(
    dynamics: ChainDynamics, parameters: Sequence[str], space: StateSpace, order: int
) -> GeneratorDerivatives:
    for name in set(parameters) - dynamics.values.keys():
        raise unknown("parameter with a value", name, dynamics.values)
    number, depths = {state: n for n, state in enumerate(space.states)}, space.depths().tolist()
    rows = [
        (source, number.get(target, -1), power, column, value)
        for source, state in enumerate(space.states)
        for column, name in enumerate(parameters)
        for target, rate in dynamics.pairs(state)
        for power, value in dynamics.derivative(rate, name)
        if power + depths[source] <= order
    ]
    table = np.array(rows, object).reshape(-1, 5)
    source, target, power, column = table[:, :4].T.astype(np.int64)
    moves = Transitions(source, target, power, table[:, 4].astype(object if dynamics.exact else float))
    no_rows = moves.only(source < 0)  # A Chain's observables have no parameters.
    return GeneratorDerivatives(moves, column, np.full(len(rows), "", object), no_rows, len(parameters))


def _checked(jacobian: GeneratorDerivatives, space: StateSpace) -> GeneratorDerivatives:
    """Refuse derivatives that lead to new states, or that are not finite."""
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
