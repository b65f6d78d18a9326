"""Prove a claim about coefficients for every size, from proved closed forms and from equations of balance.

The residual lhs - rhs is split into cases. In each it must be 0 once the proved forms are put in, perhaps
after eliminating coefficients by equations that the steady state satisfies. An equation a c + b = 0
eliminates c only if a is nowhere 0.
"""

from collections.abc import Iterator

import sympy

from markovseries._base.types import Expression
from markovseries._model.coefficients import Coefficient
from markovseries._symbolic.algebra.identities import factored, is_zero, normal_form, vanishes
from markovseries._symbolic.algebra.positivity import is_nonzero
from markovseries._symbolic.algebra.regions import Region, Undecided, cases, when, where, with_when
from markovseries._symbolic.claims.claim import Claim
from markovseries._symbolic.claims.provable_formulas import guarded
from markovseries._symbolic.equations.correlations import Correlation, Correlations
from markovseries._symbolic.equations.emptying import check_emptying
from markovseries._symbolic.equations.lattice_balance import Balance
from .correlation_forms import ClosedForms


def prove_coefficients(claim: Claim, given: list[Claim]) -> list[Region]:
    """The regions that make up the claim's domain. Raises Undecided if there is no proof."""
    order = max(each.order or 0 for each in (claim, *given))
    balance = Balance(claim.setting, order)
    sizes = where(with_when(claim.sizes), balance.region)
    for region in sizes:
        check_emptying(balance, region)
    for symbol in claim.subjects:
        _check_no_gaps(balance, symbol)
    everywhere = balance.region.within(variables=claim.indices)
    regions = where(sympy.And(with_when(claim.domain), *map(balance.exists, claim.subjects)), everywhere)
    if not regions:
        raise Undecided("it applies to no state")
    correlations = Correlations(balance)
    proof = _Proof(claim, correlations, ClosedForms(correlations, [claim, *given], sizes))
    if unproved := proof.unproved(regions):
        place = ", ".join(map(str, unproved[0].conditions(everywhere)))
        raise Undecided(
            f"it does not reduce to the equations of balance{' for ' * bool(place)}{place}; "
            "closed forms that it rests on can be passed as `given`"
        )
    return regions


def _check_no_gaps(balance: Balance, symbol: Coefficient) -> None:
    """Raise Undecided if a profile skips sites. The engine has a 0 there, which a proof would miss."""
    if symbol.observable and len(symbol.places) == 1:
        x, y = sympy.Dummy("x"), sympy.Dummy("y")
        before, gap, after = (balance.exists(Coefficient(*symbol.args[:2], at)) for at in (x, x + 1, y))
        if where(before & ~gap & after & (y > x), balance.region.within(variables=[x, y])):
            raise Undecided(f"'{symbol.observable}' has gaps between its sites")


class _Proof:
    def __init__(self, claim: Claim, correlations: Correlations, forms: ClosedForms) -> None:
        self._correlations, self._balance, self._forms = correlations, correlations.balance, forms
        self._order = claim.order or 0
        self._residual = guarded(claim.lhs - claim.rhs, claim.setting.rates)
        highest = [symbol for symbol in claim.symbols if symbol.order == self._order]
        self._is_about_states = self._order > 1 and not any(symbol.observable for symbol in highest)

    def unproved(self, regions: list[Region]) -> list[Region]:
        """The cases that stay open. Closed forms cost time, so each order's are sought only if needed."""
        for order in range(self._order + 1):
            if order and not self._forms.establish(order):
                continue
            if not self._is_about_states:
                if not (regions := self._open_cases(regions, None)):
                    return []
            # The equation of a state reads best in states, which closed forms of its order would undo.
            elif order < self._order and not self._open_cases(regions, self._order):
                return []
        return self._open_cases(regions, None) if self._is_about_states else regions

    def _open_cases(self, regions: list[Region], state_order: int | None) -> list[Region]:
        """The cases from the first that does not follow. States of `state_order` are kept as states."""
        residual = self._forms.in_correlations(self._residual, state_order)
        found = [case for region in regions for case in cases(residual, region)]
        for k, (part, form) in enumerate(found):
            if not self._follows(form, part, state_order):
                return [part for part, _ in found[k:]]
        return []

    def _follows(self, form: Expression, region: Region, state_order: int | None) -> bool:
        """Whether `form` is 0 as it stands, or by equations for what it mentions."""
        inserted = self._forms.inserted
        if vanishes(inserted(form), region):
            return True
        choose = self._of_states if state_order else self._of_correlations
        for equations in choose(self._unknowns(form, region)):
            together = inserted(sympy.Tuple(form, *equations))
            if all(self._by_equations(found, part) for part, found in cases(together, region)):
                return True
        return False

    def _unknowns(self, expr: Expression, region: Region) -> list[Coefficient]:
        """The coefficients of the claim's order in `expr`, except those that a Sum runs over."""
        highest = (symbol for symbol in expr.atoms(Coefficient) if symbol.order == self._order)
        return sorted((symbol for symbol in highest if symbol.free_symbols <= set(region.variables)), key=str)

    def _of_states(self, symbols: list[Coefficient]) -> Iterator[list[Expression]]:
        """Equations to try singly: the balance of each state and of the empty one, and normalisation."""
        balance, order = self._balance, self._order
        equations = [when(balance.exists(s), balance.residual(order, *balance.state_of(s))) for s in symbols]
        equations.append(balance.residual(order, (), balance.initial))
        equations.append(balance.symbol(order, (), balance.initial) - balance.normalisation(order))
        for equation in equations:
            lower = [symbol for symbol in equation.atoms(Coefficient) if symbol.order < order]
            yield [equation.xreplace({symbol: self._correlations.of(symbol) for symbol in lower})]

    def _of_correlations(self, symbols: list[Coefficient]) -> Iterator[list[Expression]]:
        """Sets of equations to try: conservation of particles, d m / dt = 0, and these together."""
        balance, correlations, order = self._balance, self._correlations, self._order
        total = correlations.net_inflow(order)
        yield [total]
        own = [when(balance.exists(s), correlations.change(order, *balance.state_of(s))) for s in symbols]
        yield from ([equation] for equation in own)
        sites = dict.fromkeys(symbol.particles[0].site for symbol in symbols if len(symbol.particles) == 1)
        if sites:
            yield [total, *(correlations.net_inflow(order, site) for site in sites)]
        if others := balance.environments[1:]:
            yield [total, *own, *(correlations.change(order, (), counts) for counts in others)]

    def _by_equations(self, found: sympy.Tuple, region: Region) -> bool:
        """Solve each equation for one symbol, and put that into the form and the other equations."""
        form, *equations = normal_form(found.xreplace(region.equalities()))
        while equations:
            solved = self._solved(equations.pop(0), region)
            form, *equations = (each.xreplace(solved) for each in (form, *equations))
        return is_zero(form)

    def _solved(self, equation: Expression, region: Region) -> dict[Expression, Expression]:
        """`equation` solved for one coefficient, a correlation if possible, or for none."""
        unknown = sympy.Dummy()
        for symbol in sorted(self._unknowns(equation, region), key=lambda s: not isinstance(s, Correlation)):
            rest = equation.xreplace({symbol: sympy.S.Zero})
            slope = factored(equation.xreplace({symbol: sympy.S.One}) - rest)
            is_linear = is_zero(equation.xreplace({symbol: unknown}) - rest - slope * unknown)
            if is_linear and is_nonzero(slope, region):
                return {symbol: -rest / slope}
        return {}
