"""Prove a stated distribution: it is in global balance, and every state leads to the empty one.

That fixes it up to a factor, which is 1 if it adds up to 1 or, relative to P(empty), gives that state 1.
Counters go to `counter_balance`. A product measure on a lattice is a product of 1 x 1 matrices.
"""

from typing import NamedTuple

import sympy

from markovseries._base.types import Condition, Expression
from markovseries._model.coefficients import AnyState, Coefficient, Stationary
from markovseries._model.variables import Count, Occupancy
from markovseries._symbolic.algebra.identities import vanishes
from markovseries._symbolic.algebra.noncommutative import Algebra
from markovseries._symbolic.algebra.regions import Region, Undecided, when, with_when
from markovseries._symbolic.claims.claim import EMPTY, Claim
from markovseries._symbolic.claims.provable_formulas import guarded
from markovseries._symbolic.equations.counter_balance import CounterBalance
from markovseries._symbolic.equations.local_generator import LocalGenerator
from .telescoping import telescope

_SITE = sympy.Dummy("j")


class Distribution(NamedTuple):
    weight: Expression  # in the counters and occupancies of a state
    support: Condition
    is_relative: bool  # to the probability of the empty state


def distribution_in(claim: Claim) -> Distribution | None:
    """The distribution that the claim states, or None unless it gives the probability of every state."""
    symbol, kinds = claim.lhs, claim.setting.model.structure.kinds
    if not isinstance(symbol, Stationary) or symbol.observable:
        return None
    state = {} if isinstance(symbol, AnyState) else {n: Count(kind) for kind, n in symbol.counts.items()}
    has_every_count = state.keys() == set(claim.indices) and len(state) == len(kinds)
    if not isinstance(symbol, AnyState) and not has_every_count:
        return None
    is_relative = claim.rhs.has(EMPTY)
    weight = claim.rhs / EMPTY if is_relative else claim.rhs
    if weight.has(Coefficient):
        return None
    return Distribution(weight.xreplace(state), claim.domain.xreplace(state), is_relative)


def prove_distribution(claim: Claim, stated: Distribution) -> tuple[list[Region], list[str]]:
    """The sizes for which the distribution holds, and what its proof assumes."""
    on_lattice = any(kind.lattice for kind in claim.setting.model.structure.kinds)
    return (_of_sites if on_lattice else _of_counters)(claim, stated)


def _of_counters(claim: Claim, stated: Distribution) -> tuple[list[Region], list[str]]:
    balance = CounterBalance(claim.setting)
    sizes = claim.sizes_in(balance.sizes)
    weight = guarded(stated.weight, claim.setting.rates)

    def assumed_for(candidate: Expression) -> list[str]:
        return [each for size in sizes for each in balance.prove(candidate, stated.is_relative, size)]

    # Of the states that the claim leaves out, it is enough to show that they have any one weight.
    try:
        return sizes, assumed_for(when(with_when(stated.support), weight))
    except Undecided:
        if not stated.support.has(Count):
            raise
    return sizes, assumed_for(weight)


def _of_sites(claim: Claim, stated: Distribution) -> tuple[list[Region], list[str]]:
    generator = LocalGenerator(claim.setting)
    constant, factor = _factors(stated.weight, generator)
    weights = {state: generator.at(factor, {_SITE: state}) for state in generator.states}
    if any(each.has(_SITE, Occupancy) for each in weights.values()):
        raise Undecided("it is no product of one factor for each site, the same at all")
    sizes = claim.sizes_in(generator.sizes)
    each_site = weights[None] if stated.is_relative else sum(weights.values())
    total = guarded(constant * each_site ** (generator.last - generator.first + 1), claim.setting.rates)
    if not all(vanishes(total - 1, size) for size in sizes):
        raise Undecided("its probabilities were not shown to add up to 1")
    return sizes, telescope(generator, Algebra(weights, (), None, None), sizes)


def _factors(weight: Expression, generator: LocalGenerator) -> tuple[Expression, Expression]:
    """The weight as a constant, times the product of a factor over all sites."""

    def per_site(loop: Expression, kind: type[Expression]) -> Expression:
        all_sites = (generator.first, generator.last)
        if not isinstance(loop, kind) or [limit[1:] for limit in loop.limits] != [all_sites]:
            raise Undecided("it is no product over all sites of the lattice")
        return loop.function.xreplace({loop.variables[0]: _SITE})

    constant, varying = weight.as_independent(Occupancy, as_Add=False)
    factor = sympy.S.One
    for base, exponent in (each.as_base_exp() for each in sympy.Mul.make_args(varying) if each != 1):
        if base.has(Occupancy):
            if not exponent.is_Integer:
                raise Undecided("it is no product over all sites of the lattice")
            factor *= per_site(base, sympy.Product) ** exponent
            continue
        for term in sympy.Add.make_args(sympy.expand_mul(exponent, deep=False)):
            amount, counted = term.as_independent(Occupancy, as_Add=False)
            if counted == 1:
                constant *= base**amount
            else:
                factor *= base ** (amount * per_site(counted, sympy.Sum))
    return constant, factor
