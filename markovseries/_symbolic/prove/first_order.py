"""Solve order 0, and guess order 1 for every length. `correlation_forms` proves or rejects the guess.

In the bulk, the equation of one particle is a recurrence x(i) = a(i) x(i - 1) + b(i). From the site s on,

    x(i) = x(s - 1) Product(a, s..i) + sum over m = s..i of b(m) Product(a, m + 1..i).

The few sites near the two ends are then unknowns of a small linear system.
"""

import itertools
from collections.abc import Callable

import networkx as nx
import sympy
from sympy.solvers.solveset import NonlinearError

from markovseries._base.types import Expression
from markovseries._model.coefficients import Coefficient
from markovseries._model.variables import Kind, Occupancy
from markovseries._symbolic.algebra.identities import factored, normal_form
from markovseries._symbolic.algebra.positivity import is_positive
from markovseries._symbolic.algebra.regions import Region, Undecided, cases, when
from markovseries._symbolic.claims.provable_formulas import guarded
from markovseries._symbolic.equations.lattice_balance import Balance, Counts, Guess, Particles

SITE = sympy.Dummy("i")
_LONG, _MARGIN = 1000, 400  # sites of a lattice that has a bulk, and of each end that may differ from it


def _solve_linear(equations: list[Expression], unknowns: list[Expression]) -> dict[Expression, Expression]:
    """Gauss-Jordan elimination. An unknown that no equation fixes belongs to an unreached state, and is 0."""
    plain = {unknown: sympy.Dummy() for unknown in unknowns}
    in_symbols = [each.xreplace(plain) for each in equations]
    try:
        matrix, vector = sympy.linear_eq_to_matrix(in_symbols, list(plain.values()))
    except NonlinearError:
        raise Undecided("the first-order equations could not be solved in closed form") from None
    rows = [[factored(entry) for entry in row] for row in matrix.row_join(vector).tolist()]
    pivots: dict[int, list[Expression]] = {}
    for column in range(len(unknowns)):
        if candidates := [row for row in rows if row[column] != 0]:
            rows.remove(pivot := min(candidates, key=lambda row: sum(entry != 0 for entry in row)))
            pivot = [factored(entry / pivot[column]) for entry in pivot]
            for row in (*rows, *pivots.values()):
                if (factor := row[column]) != 0:
                    row[:] = [
                        factored(a - factor * b) if b != 0 else a for a, b in zip(row, pivot, strict=True)
                    ]
            pivots[column] = pivot
    return {unknown: pivots[k][-1] if k in pivots else sympy.S.Zero for k, unknown in enumerate(unknowns)}


def zeroth_order(balance: Balance) -> dict[Expression, Expression]:
    """c_0 of each environment: the steady state of the counters on the empty lattice."""
    if len(balance.environments) == 1:
        return {}
    unknowns = [balance.symbol(0, (), counts) for counts in balance.environments]
    residuals = sympy.Tuple(*(balance.residual(0, (), counts) for counts in balance.environments))
    (_, equations), *others = cases(residuals, balance.region)
    graph = nx.DiGraph()
    graph.add_nodes_from(unknowns)
    for (target, equation), source in itertools.product(zip(unknowns, equations, strict=True), unknowns):
        rate = -equation.xreplace({each: sympy.Integer(each == source) for each in unknowns})
        # A rate that is not sure to be positive may vanish at some size, so nothing may rest on it.
        if source != target and is_positive(factored(rate), balance.region):
            graph.add_edge(source, target)
    if others or nx.number_attracting_components(graph) > 1:
        raise Undecided("the counters are not sure to have one steady state on the empty lattice")
    return _solve_linear([*equations, sum(unknowns) - 1], unknowns)


class FirstOrder:
    """Finds x, the total of c_1 over the environments. The symbol of the initial one stands for it."""

    def __init__(self, balance: Balance, zeroth: dict[Expression, Expression]) -> None:
        self.balance, self._zeroth = balance, zeroth

    def _total(self, kind: Kind, site: Expression) -> Expression:
        return self.balance.symbol(1, (Occupancy(kind, site),), self.balance.initial)

    def _equation(self, kind: Kind, site: Expression) -> Expression:
        """The balance of one particle, summed over the environments, with all weight in the initial one."""
        balance, particles = self.balance, [Occupancy(kind, site)]
        total = sympy.Add(*(balance.residual(1, particles, counts) for counts in balance.environments))
        firsts = [symbol for symbol in total.atoms(Coefficient) if symbol.order == 1]
        elsewhere = [symbol for symbol in firsts if balance.state_of(symbol)[1] != balance.initial]
        return total.xreplace(dict.fromkeys(elsewhere, sympy.S.Zero) | self._zeroth)

    def by_recurrence(self) -> Guess:
        """A guess for c_1 in the initial environment, as x less the unknown c_1 in all the others."""
        balance = self.balance
        first, last = balance.ends(balance.kinds[0])
        if any(balance.ends(kind) != (first, last) for kind in balance.kinds) or not last.is_Symbol:
            raise Undecided("the lattices do not share one symbolic length")
        equations = sympy.Tuple(*(self._equation(kind, SITE) for kind in balance.kinds))
        long = balance.region.within(last - first - _LONG)
        pieces = cases(equations, long.within(SITE - first, last - SITE, variables=[SITE]))
        middle = (SITE - first - _MARGIN, last - _MARGIN - SITE)
        bulk = [(part, found) for part, found in pieces if not part.within(*middle).is_empty]
        if len(bulk) != 1:
            raise Undecided("the bulk equations of first order differ from place to place")
        part, found = bulk[0]
        left = next(k for k in range(_MARGIN + 1) if not part.within(first + k - SITE).is_empty)
        right = next(k for k in range(_MARGIN + 1) if not part.within(SITE - last + k).is_empty)
        ends = [first + k for k in range(left)] + [last - k for k in range(right)]
        in_bulk = self._bulk(found, first + left)
        tables = [(last >= first + left + right, self._ends_solved(ends, long, in_bulk))]
        for length in range(left + right):  # These lattices are too short to have a bulk.
            short = balance.region.within(last - first - length, first + length - last)
            sites = [first + k for k in range(length + 1)]
            tables.append((sympy.Eq(last, first + length), self._ends_solved(sites, short, {})))

        def guess(particles: Particles, counts: Counts) -> Expression:
            if counts != balance.initial:
                return balance.symbol(1, particles, counts)
            total = sympy.S.Zero
            for test, table in tables:
                total = when(test, table[particles[0].kind_of].xreplace({SITE: particles[0].site}), total)
            others = sum(balance.symbol(1, particles, each) for each in balance.environments[1:])
            return guarded(total - others, balance.setting.rates)

        return guess

    def _bulk(self, equations: sympy.Tuple, start: Expression) -> dict[Kind, Expression]:
        """x(SITE) of each kind, in terms of x(start - 1). A kind is solved after the kinds that feed it."""
        kinds = self.balance.kinds
        step = _solve_linear(list(equations), [self._total(kind, SITE) for kind in kinds])
        solved: dict[Kind, Expression] = {}
        earlier: dict[Expression, Expression] = {}  # x(SITE - 1) of the solved kinds
        while len(solved) < len(kinds):
            for kind in (kind for kind in kinds if kind not in solved):
                formula, own = step[self._total(kind, SITE)], self._total(kind, SITE - 1)
                if {each for each in formula.atoms(Coefficient) if each.has(SITE)} <= {own, *earlier}:
                    break
            else:
                raise Undecided(
                    "the first-order equations are no simple recurrence; pass their solution as `given`"
                )
            source = formula.xreplace({own: sympy.S.Zero})
            ratio = factored((formula - source) / own)
            solved[kind] = _recurrence(ratio, source.xreplace(earlier), start, self._total(kind, start - 1))
            earlier[own] = when(start < SITE, solved[kind].xreplace({SITE: SITE - 1}), own)
        return solved

    def _ends_solved(
        self, ends: list[Expression], region: Region, bulk: dict[Kind, Expression]
    ) -> dict[Kind, Expression]:
        """x(SITE) of each kind: from their own equations at the sites `ends`, and elsewhere from `bulk`."""
        kinds, fixed = self.balance.kinds, region.equalities()
        unknowns = {(kind, site): sympy.Dummy("end") for kind in kinds for site in ends}

        def at_ends(particle: Occupancy, otherwise: Expression = sympy.S.Zero) -> Expression:
            for site in ends:
                otherwise = when(sympy.Eq(particle.site, site), unknowns[particle.kind_of, site], otherwise)
            return otherwise

        def anywhere(particle: Occupancy) -> Expression:
            formula = bulk.get(particle.kind_of, sympy.S.Zero).xreplace({SITE: particle.site})
            return at_ends(particle, _inserted(formula, at_ends))

        equations = []
        for kind, site in unknowns:
            found = cases(_inserted(self._equation(kind, site), anywhere), region)
            equations.append(found[-1][1].xreplace(fixed))
        solved = _solve_linear(list(normal_form(sympy.Tuple(*equations))), list(unknowns.values()))
        return {kind: anywhere(Occupancy(kind, SITE)).xreplace(solved) for kind in kinds}


def _inserted(expr: Expression, total: Callable[[Occupancy], Expression]) -> Expression:
    return expr.xreplace({symbol: total(symbol.particles[0]) for symbol in expr.atoms(Coefficient)})


def _recurrence(ratio: Expression, source: Expression, start: Expression, before: Expression) -> Expression:
    """The solution of x(SITE) = ratio * x(SITE - 1) + source, with x(start - 1) = before."""
    if ratio == 0:
        return source
    j, m = sympy.Dummy("j"), sympy.Dummy("m")
    carried = sympy.Product(ratio.xreplace({SITE: j}), (j, m + 1, SITE))
    fed = sympy.Sum(source.xreplace({SITE: m}) * carried, (m, start, SITE)) if source != 0 else 0
    return carried.xreplace({m: start - 1}) * before + fed
