"""A steady state stated as a product of matrices, and its weights at one size. `telescoping` proves it."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import sympy

from markovseries._base.errors import InputError, unknown
from markovseries._base.types import Condition, Expression, Formula, Values
from markovseries._model.coefficients import stationary
from markovseries._model.model import Model
from markovseries._model.variables import (
    Kind,
    Occupancy,
    Variable,
    by_name,
    condition,
    expression,
    names_in,
    nothing,
)
from markovseries._symbolic.algebra.noncommutative import Algebra, Echelon, LocalState, Word, words_of
from .claim import Claim
from .evaluation import Bindings, Computed, Evaluator, Undefined
from .setting import Setting, setting_of


class MatrixProduct:
    """The claim that P(C) is proportional to <left| X(C_1) X(C_2) ... X(C_L) |right>, for `verify`.

    Parameters
    ----------
    matrices : mapping
        The matrix X of each local state: of `ms.nothing` for an empty site, and of each kind of particle.
        Each is a non-commuting symbol, or a polynomial in some.
    relations : list of sympy.Eq
        Their algebra: in the bulk, and on each of the two vectors.
    left, right : sympy.Symbol
        The vectors, as non-commuting symbols.

    Raises
    ------
    InputError
        If a vector commutes, or a relation is no equation between polynomials in the matrices.

    Examples
    --------
    >>> from markovseries.models.tasep import P, alpha, beta, model
    >>> D, E, W, V = sympy.symbols("D E W V", commutative=False)
    >>> algebra = [sympy.Eq(D * E, D + E), sympy.Eq(alpha * W * E, W), sympy.Eq(beta * D * V, V)]
    >>> claim = ms.MatrixProduct({ms.nothing: E, P: D}, algebra, left=W, right=V)
    >>> ms.verify(model, claim, values={"omega": 1, "ell": 1}).status
    'proved'
    """

    def __init__(
        self,
        matrices: Mapping[Kind | Expression, Formula],
        relations: Iterable[sympy.Eq],
        *,
        left: sympy.Symbol,
        right: sympy.Symbol,
    ) -> None:
        are_vectors = all(isinstance(v, sympy.Symbol) and not v.is_commutative for v in (left, right))
        if left == right or not are_vectors:
            raise InputError("`left` and `right` are two symbols from sympy.symbols(..., commutative=False).")
        if not (isinstance(matrices, Mapping) and all(isinstance(s, Kind) or s == nothing for s in matrices)):
            raise InputError(
                "`matrices` maps ms.nothing and each kind of particle, with no site, to a matrix."
            )
        self.matrices = {state: expression(each, "A matrix") for state, each in matrices.items()}
        self.relations, self.left, self.right = list(relations), left, right
        for relation in self.relations:
            if not isinstance(relation, sympy.Eq) or (relation.lhs - relation.rhs).is_commutative:
                raise InputError(
                    f"A relation is a sympy.Eq in symbols made with commutative=False, not {relation}."
                )
        if any(each.has(left, right) for each in self.matrices.values()):
            raise InputError(f"{left} and {right} are the vectors, so no matrix can contain them.")


@dataclass(frozen=True)
class MatrixClaim(Claim):
    algebra: Algebra


def matrix_claim(
    model: Model, product: MatrixProduct, when: Condition | None, values: Values | None
) -> MatrixClaim:
    kinds, test = model.structure.kinds, by_name(condition(when, "`when`"))
    if len({kind.lattice for kind in kinds}) > 1 or not kinds[0].lattice:
        raise InputError("A matrix product needs a model on one lattice, with no counters.")
    if product.matrices.keys() != {nothing, *kinds}:
        raise InputError(f"Give one matrix for ms.nothing, and one for each of the model's {list(kinds)}.")
    relations = [each.lhs - each.rhs for each in product.relations]
    factors = [f for each in (*product.matrices.values(), *relations) for f in words_of(each).values()]
    setting = setting_of(model, values, when=test, mentioned=names_in(*factors), is_expanded=False)
    known = {*model.parameters, *setting.rates, *names_in(*setting.wholes)}
    for name in names_in(*factors, test) - known:
        raise unknown("parameter, or non-commuting symbol, called", name, sorted(known))
    if sympy.Tuple(*factors).has(Variable):
        raise InputError("A matrix and its relations cannot depend on the state.")

    def plain(expr: Expression) -> Expression:
        terms = (setting.plain(factor) * sympy.Mul(*word) for word, factor in words_of(expr).items())
        return sympy.Add(*terms)

    matrices = {None if state == nothing else state: plain(each) for state, each in product.matrices.items()}
    nontrivial = [each for each in map(plain, relations) if each != 0]
    algebra = Algebra(matrices, nontrivial, product.left, product.right)
    for _, terms in algebra.relations:
        algebra.ends_of(terms)  # It refuses a vector in the wrong place.
    probability = Computed("weight")
    probability.function = lambda evaluate, state: _probability(setting, algebra, evaluate, state)
    return MatrixClaim(setting, stationary(), probability, setting.plain(test), (stationary(),), algebra)


def _probability(setting: Setting, algebra: Algebra, evaluate: Evaluator, state: Bindings) -> Any:
    kinds = setting.model.structure.kinds
    first, last = (evaluate(setting.plain(end), state) for end in kinds[0].ends)
    if algebra not in evaluate.known:
        evaluate.known[algebra] = _weights(algebra, last - first + 1, lambda expr: evaluate(expr, state))
    sites = map(sympy.Integer, range(first, last + 1))
    local = tuple(next((kind for kind in kinds if Occupancy(kind, site) in state), None) for site in sites)
    weights = evaluate.known[algebra]
    return weights[local] / sum(weights.values())


def _weights(algebra: Algebra, length: int, number: Callable[..., Any]) -> dict[tuple[LocalState, ...], Any]:
    """The weight of each state, as a multiple of the one word that the relations leave open."""
    degree = max(length * algebra.matrix_degree, algebra.relation_degree) + 1
    consequences = algebra.consequences(degree, (True, True), number)
    zero: Echelon[Word] = Echelon(consequences, lambda word, _: -len(word))
    found = {}
    for states in itertools.product(algebra.matrices, repeat=length):
        found[states] = zero.reduced({w: number(f) for w, f in words_of(algebra.product(states)).items()})
    if not (rest := {word for each in found.values() for word in each}):
        raise Undefined
    if len(rest) > 1:
        raise InputError("The relations do not determine the weights of the states.")
    return {states: sum(each.values()) for states, each in found.items()}
