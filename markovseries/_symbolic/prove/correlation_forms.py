"""Closed forms of correlations, each proved to be the one solution of its equations.

Block (n, k) is all correlations of k particles at order n. The equations d m / dt = 0 are block triangular:
a block reads only itself, blocks of its order with more particles, and lower orders. Since the lattice
empties, they have one solution. So a guess that satisfies them in every case is right, however it was found.
"""

import contextlib
import itertools

import sympy

from markovseries._base import progress
from markovseries._base.types import Condition, Expression
from markovseries._model.coefficients import Coefficient
from markovseries._model.rules import Mean
from markovseries._model.variables import Occupancy
from markovseries._symbolic.algebra.identities import factored, vanishes
from markovseries._symbolic.algebra.positivity import is_positive
from markovseries._symbolic.algebra.regions import Region, Undecided, cases, match, when, where, with_when
from markovseries._symbolic.claims.claim import Claim
from markovseries._symbolic.claims.provable_formulas import guarded
from markovseries._symbolic.equations.correlations import Correlation, Correlations
from markovseries._symbolic.equations.lattice_balance import Counts, Guess, Particles
from .first_order import FirstOrder, zeroth_order
from .uniform_guesses import by_pattern


class ClosedForms:
    def __init__(self, correlations: Correlations, claims: list[Claim], sizes: list[Region]) -> None:
        """`claims` suggest closed forms. What is proved holds for these `sizes`."""
        self._correlations, self._balance = correlations, correlations.balance
        self._claims, self._sizes = claims, sizes
        self._zeroth = zeroth_order(self._balance)
        self._proved: dict[tuple[int, int], Guess] = {}

    def inserted(self, expr: Expression, more: dict[tuple[int, int], Guess] | None = None) -> Expression:
        """`expr` with the proved forms and `more` put in, each before the blocks that it may read."""
        guesses = self._proved | (more or {})
        for block in sorted(guesses, key=lambda block: (-block[0], block[1])):
            own = (symbol for symbol in expr.atoms(Coefficient) if _block_of(symbol) == block)
            expr = expr.xreplace({symbol: guesses[block](*self._balance.state_of(symbol)) for symbol in own})
        return expr.xreplace(self._zeroth)

    def in_correlations(self, expr: Expression, state_order: int | None = None) -> Expression:
        """`expr` in correlations, except for states of `state_order`. What does not exist is 0."""
        balance = self._balance

        def written_out(symbol: Coefficient) -> Expression:
            if symbol.order == state_order and not symbol.observable:
                return when(balance.exists(symbol), balance.symbol(symbol.order, *balance.state_of(symbol)))
            return when(balance.exists(symbol), self._correlations.of(symbol))

        return expr.xreplace({symbol: written_out(symbol) for symbol in expr.atoms(Coefficient)})

    def establish(self, order: int) -> bool:
        """Try to prove a closed form for each block of this order. Returns whether any was found."""
        progress.stage(f"proving order {order}")
        before = len(self._proved)
        for count in range(order, 0, -1):
            for propose in (self._stated, self._by_flow, self._by_recurrence, self._by_pattern):
                with contextlib.suppress(Undecided, ZeroDivisionError):
                    if (guess := propose(order, count)) is not None:
                        self._proved[order, count] = guess
                        break
        return len(self._proved) > before

    def _if_solution(self, guess: Guess, order: int, count: int, is_lumped: bool = False) -> Guess | None:
        """`guess` if it solves its block, or None. If `is_lumped`, equations are summed over environments."""
        balance, sites = self._balance, [sympy.Dummy("i") for _ in range(count)]
        groups = [balance.environments] if is_lumped else [[each] for each in balance.environments]
        for particles, group in itertools.product(balance.arrangements(sites), groups):
            change = sympy.Add(*(self._correlations.change(order, particles, counts) for counts in group))
            own = sympy.Add(*(self._correlations.symbol(order, particles, counts) for counts in group))
            # Only where particles can be put are they known to leave. Elsewhere there are none.
            is_reached = sympy.And(*map(balance.is_put, particles))
            equation = self.inserted(when(is_reached, change, own), {(order, count): guess})
            for size in self._sizes:
                regions = where(balance.in_order(particles), size.within(variables=sites[::-1]))
                if not all(vanishes(equation, region) for region in regions):
                    return None
        return guess

    def _stated(self, order: int, count: int) -> Guess | None:
        """The guess that the claim and the `given` forms make together, with 0 where none applies."""
        forms = [form for form in map(self._as_correlation, self._claims) if form is not None]
        forms = [form for form in forms if _block_of(form[0]) == (order, count)]
        sizes = set(self._balance.region.variables)
        # Later forms override earlier ones, so those for particular sites come last.
        forms.sort(key=lambda form: -len(form[0].free_symbols - sizes))

        def guess(particles: Particles, counts: Counts) -> Expression:
            result = sympy.S.Zero
            for symbol, formula, test in forms:
                own, held = self._balance.state_of(symbol)
                if held != counts or [p.kind_of for p in own] != [p.kind_of for p in particles]:
                    continue
                fresh = {index: sympy.Dummy() for index in symbol.free_symbols - sizes}
                gaps = [a.site.xreplace(fresh) - b.site for a, b in zip(own, particles, strict=True)]
                solved, matches = match(gaps, fresh.values())
                if len(solved) == len(fresh):
                    at = {index: solved[dummy] for index, dummy in fresh.items()}
                    result = when(matches & test.xreplace(at), formula.xreplace(at), result)
            return result

        return self._if_solution(guess, order, count) if forms else None

    def _as_correlation(self, claim: Claim) -> tuple[Coefficient, Expression, Condition] | None:
        """(correlation, formula, condition), if the claim gives one coefficient in terms of lower orders."""
        balance, symbol = self._balance, claim.lhs
        if not isinstance(symbol, Coefficient):
            return None
        if any(each.order >= symbol.order for each in claim.rhs.atoms(Coefficient)):
            return None
        formula = self.in_correlations(guarded(claim.rhs, claim.setting.rates))
        if not symbol.observable:
            own = self._correlations.symbol(symbol.order, *balance.state_of(symbol))
            if isinstance(own, Coefficient):
                more = self._correlations.of(symbol).xreplace({own: sympy.S.Zero})
                return own, formula - more, with_when(claim.domain)
        elif isinstance(observable := balance.model.structure.observables[symbol.observable], Mean):
            at = dict(zip(balance.setting.indices(observable), symbol.places, strict=True))
            particles = sympy.Mul.make_args(balance.plain(observable.quantity).xreplace(at))
            if all(isinstance(each, Occupancy) for each in particles) and len(particles) <= symbol.order:
                in_order = sorted(particles, key=_by_site)
                own = self._correlations.symbol(symbol.order, in_order, balance.initial)
                return own, formula, with_when(claim.domain)
        return None

    def _by_flow(self, order: int, count: int) -> Guess | None:
        """The density at a site, from flow in = flow out of the sites up to it. This needs no check."""
        balance, site = self._balance, sympy.Dummy("i")
        if count != 1 or len(balance.kinds) != 1 or len(balance.environments) != 1:
            return None
        density = self._correlations.symbol(order, [Occupancy(balance.kinds[0], site)], balance.initial)
        first, last = balance.ends(balance.kinds[0])
        everywhere = balance.region.within(site - first, last - site, variables=[site])
        formula = sympy.nan
        for part, inflow in cases(self._correlations.net_inflow(order, site), everywhere):
            # inflow = rest - rate * own
            inflow, own = sympy.Tuple(inflow, density).xreplace(part.equalities())
            rest = inflow.xreplace({own: sympy.S.Zero})
            rate = factored(rest - inflow.xreplace({own: sympy.S.One}))
            has_other_densities = any(_block_of(each) == (order, 1) for each in rest.atoms(Coefficient))
            if has_other_densities or not is_positive(rate, part):
                return None
            test = sympy.And(*(form >= 0 for form in part.forms[len(everywhere.forms) :]))
            formula = when(test, rest / rate, formula)
        return lambda particles, counts: formula.xreplace({site: particles[0].site})

    def _by_recurrence(self, order: int, count: int) -> Guess | None:
        if order != 1:
            return None
        guess = FirstOrder(self._balance, self._zeroth).by_recurrence()
        return self._if_solution(guess, order, count, is_lumped=True)

    def _by_pattern(self, order: int, count: int) -> Guess | None:
        if order == 1 or any((order, more) not in self._proved for more in range(count + 1, order + 1)):
            return None
        return self._if_solution(by_pattern(self._balance, order, count), order, count)


def _block_of(symbol: Coefficient) -> tuple[int, int] | None:
    """The (order, number of particles) of a correlation, or None for any other coefficient."""
    count = len(symbol.particles)
    return (symbol.order, count) if isinstance(symbol, Correlation) or count == symbol.order else None


def _by_site(particle: Occupancy) -> tuple[str, Expression]:
    offset, index = particle.site.as_coeff_Add()
    return str(index), offset
