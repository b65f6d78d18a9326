"""Prove a claim for every size, from the balance equations and the solution of first order."""

from __future__ import annotations

import sympy

from .._declaration.coefficients import Coefficient
from .._declaration.variables import Occupancy
from .._types import Condition, Expression
from .balance import Balance
from .claims import Claim
from .draining import check_draining, is_positive
from .first_order import FirstOrder, Guess, vanishes
from .identities import is_zero, normal_form, tidy
from .regions import Region, Undecided, cases, when, where, with_when


def prove(claim: Claim, given: list[Claim]) -> list[Region]:
    """The regions that make up the claim's domain. Raises Undecided if there is no proof."""
    balance = Balance(claim.model, claim.values, claim.order)
    tests = [test for test in sympy.And.make_args(claim.when) if not test.has(*claim.indices)]
    sizes = where(with_when(sympy.And(*tests)), balance.region)
    for region in sizes:
        check_draining(balance, region)
    first, everywhere = FirstOrder(balance), balance.region.within(variables=claim.indices)
    for symbol in claim.subjects:
        _check_no_gaps(balance, symbol)
    domain = sympy.And(with_when(claim.when), *map(balance.exists, claim.subjects))
    regions = where(domain, everywhere)
    if not regions:
        raise Undecided("it applies to no state")
    open_cases = [
        (part, form)
        for region in regions
        for part, form in cases(_in_states(balance, claim.lhs - claim.rhs), region)
        if not _follows(first, form, part, None)
    ]
    if open_cases:
        guess = _first_order(first, [claim, *given], sizes)
        for part, form in open_cases:
            if not _follows(first, form, part, guess):
                place = ", ".join(map(str, part.conditions(balance.region.within(variables=claim.indices))))
                raise Undecided(f"it does not reduce to the balance equations{' for ' * bool(place)}{place}")
    return regions


def _check_no_gaps(balance: Balance, symbol: Coefficient) -> None:
    """A profile has an entry, 0, at each site between its ends where its rules do not apply."""
    if symbol.observable and len(symbol.args) == 3:
        x, y = sympy.Dummy("x"), sympy.Dummy("y")
        before, gap, after = (balance.exists(Coefficient(*symbol.args[:2], at)) for at in (x, x + 1, y))
        if where(before & ~gap & after & (y > x), balance.region.within(variables=[x, y])):
            raise Undecided(f"'{symbol.observable}' has gaps between its sites")


def _in_states(balance: Balance, expr: Expression) -> Expression:
    """`expr` in coefficients of states alone, each 0 where its state is impossible."""

    def written_out(symbol: Coefficient) -> Expression:
        if symbol.observable:
            return balance.observable(symbol)
        return when(balance.exists(symbol), balance.symbol(symbol.order, *balance.state_of(symbol)))

    expr = with_when(expr)
    return expr.xreplace({symbol: written_out(symbol) for symbol in expr.atoms(Coefficient)})


def _first_order(first: FirstOrder, claims: list[Claim], regions: list[Region]) -> Guess:
    """A guess that is proved to be the one solution of the first-order equations."""
    formulas = [each for claim in claims for each in _closed_form(first.balance, claim)]
    stated = first.from_formulas(formulas)
    if formulas and all(first.is_solution(stated, region, lumped=False) for region in regions):
        return stated
    found = first.by_recurrence()
    if all(first.is_solution(found, region, lumped=True) for region in regions):
        return found
    raise Undecided("the first order was not found in closed form; pass it as `given`")


def _closed_form(balance: Balance, claim: Claim) -> list[tuple[Coefficient, Condition, Expression]]:
    """The claim as (state, formula, condition), if it gives a one-particle coefficient of order 1."""
    symbol = claim.lhs
    if not isinstance(symbol, Coefficient) or symbol.order != 1 or claim.rhs.has(Coefficient):
        return []
    if symbol.observable and len(symbol.args) == 3 and len(balance.kinds) == 1:
        # Worth a try: with one kind of particle, the density is the coefficient itself.
        symbol = Coefficient(symbol.args[0], Occupancy(balance.kinds[0], symbol.args[2]))
    return [(symbol, with_when(claim.rhs), with_when(claim.when))] if len(symbol.particles) == 1 else []


def _follows(first: FirstOrder, form: Expression, region: Region, guess: Guess | None) -> bool:
    """Whether `form` is 0 as it stands, or by the balance equation of one state that it mentions."""
    balance = first.balance
    if vanishes(first.inserted(form, guess), region):
        return True
    order = max((symbol.order for symbol in form.atoms(Coefficient)), default=0)
    symbols = [
        s for s in form.atoms(Coefficient) if s.order == order and s.free_symbols <= set(region.variables)
    ]
    equations = [balance.residual(order, *balance.state_of(s)) for s in sorted(symbols, key=str)]
    empty = ((), balance.environments[0])
    equations.append(balance.residual(order, *empty))
    others = balance.average(order, lambda *state: sympy.Integer(state != empty))
    equations.append(balance.symbol(order, *empty) + others - int(order == 0))
    pairs = (first.inserted(sympy.Tuple(form, equation), guess) for equation in equations)
    return any(all(_by_equation(pair, part, order) for part, pair in cases(both, region)) for both in pairs)


def _by_equation(pair: Expression, region: Region, order: int) -> bool:
    form, equation = normal_form(pair.xreplace(region.equalities()))
    unknown = sympy.Dummy()
    for symbol in sorted(equation.atoms(Coefficient), key=str):
        if symbol.order == order and symbol.free_symbols <= set(region.variables):
            rest = equation.xreplace({symbol: sympy.S.Zero})
            slope = equation.xreplace({symbol: sympy.S.One}) - rest
            linear = is_zero(equation.xreplace({symbol: unknown}) - rest - slope * unknown)
            # An equation says nothing of a coefficient at a site where its factor vanishes.
            if linear and any(is_positive(tidy(sign * slope), region) for sign in (1, -1)):
                return is_zero(form.xreplace({symbol: -rest / slope}))
    return is_zero(form)
