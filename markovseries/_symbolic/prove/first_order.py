"""Guess the first order for every lattice length, by a recurrence. Nothing rests on how a guess was found."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any

import networkx as nx
import sympy
from sympy.solvers.solveset import NonlinearError

from markovseries._base.types import Expression
from markovseries._model.coefficients import Coefficient
from markovseries._model.variables import Kind, Occupancy
from markovseries._symbolic.algebra.identities import factored, normal_form
from markovseries._symbolic.algebra.positivity import is_positive
from markovseries._symbolic.algebra.regions import Region, Undecided, cases, when
from markovseries._symbolic.equations.lattice_balance import Balance, Counts

SITE = sympy.Dummy("i")
OneParticle = Callable[[Occupancy, Counts], Expression]


def _solve_linear(equations: list[Expression], unknowns: list[Expression]) -> dict[Expression, Expression]:
    """Gauss-Jordan elimination. An unknown that no equation fixes belongs to an unreached state, and is 0."""
    plain = {unknown: sympy.Dummy() for unknown in unknowns}
    try:
        matrix, vector = sympy.linear_eq_to_matrix(
            [each.xreplace(plain) for each in equations], list(plain.values())
        )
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
    """The counters on the empty lattice."""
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
    def __init__(self, balance: Balance, zeroth: dict[Expression, Expression]) -> None:
        self.balance, self._zeroth = balance, zeroth

    def _inserted(self, expr: Expression, guess: OneParticle) -> Expression:
        firsts = [symbol for symbol in expr.atoms(Coefficient) if symbol.order == 1]
        guessed = {symbol: guess(symbol.particles[0], self.balance.state_of(symbol)[1]) for symbol in firsts}
        return expr.xreplace(guessed | self._zeroth)

    def _lumped(self, kind: Kind, site: Expression) -> Expression:
        """The equation for one particle, summed over the counters."""
        residuals = (self.balance.residual(1, (Occupancy(kind, site),), e) for e in self.balance.environments)
        return sympy.Add(*residuals)

    def _sites(self, kind: Kind, region: Region) -> Region:
        first, last = self.balance.ends(kind)
        return region.within(SITE - first, last - SITE, variables=[SITE])

    def by_recurrence(self) -> OneParticle:
        """Solve the bulk as a recurrence from site to site, and then the few equations at the ends.

        With counters it finds only their total, and so leaves the coefficients of all but the first unknown.
        """
        balance = self.balance
        first, last = balance.ends(balance.kinds[0])
        if any(balance.ends(kind) != (first, last) for kind in balance.kinds) or not last.is_Symbol:
            raise Undecided("the lattices do not share one symbolic length")
        equations = sympy.Tuple(*(self._totals_only(self._lumped(kind, SITE)) for kind in balance.kinds))
        long = balance.region.within(last - first - 1000)
        pieces = cases(equations, self._sites(balance.kinds[0], long))
        bulk = [
            (part, found)
            for part, found in pieces
            if not part.within(SITE - first - 400, last - 400 - SITE).is_empty
        ]
        if len(bulk) != 1:
            raise Undecided("the bulk equations of first order differ from place to place")
        part, found = bulk[0]
        left = next(k for k in range(401) if not part.within(first + k - SITE).is_empty)
        right = next(k for k in range(401) if not part.within(SITE - last + k).is_empty)
        ends = [first + k for k in range(left)] + [last - k for k in range(right)]
        tables = [
            (last >= first + left + right, self._ends_solved(ends, long, self._bulk(found, first + left)))
        ]
        for length in range(left + right):
            short = balance.region.within(last - first - length, first + length - last)
            tables.append(
                (
                    sympy.Eq(last, first + length),
                    self._ends_solved([first + k for k in range(length + 1)], short, {}),
                )
            )

        def guess(particle: Occupancy, counts: Counts) -> Expression:
            if counts != balance.environments[0]:
                return balance.symbol(1, (particle,), counts)
            total = sympy.S.Zero
            for test, table in tables:
                total = when(test, table[particle.kind_of].xreplace({SITE: particle.site}), total)
            return total - sum(balance.symbol(1, (particle,), e) for e in balance.environments[1:])

        return guess

    def _total(self, kind: Kind, site: Expression) -> Expression:
        return self.balance.symbol(1, (Occupancy(kind, site),), self.balance.environments[0])

    def _totals_only(self, expr: Expression) -> Expression:
        """Put all weight in the first environment, which is harmless if only the totals matter."""
        home = self.balance.environments[0]
        return self._inserted(expr, lambda p, counts: self._total(p.kind_of, p.site) * int(counts == home))

    def _bulk(self, equations: Any, start: Expression) -> dict[Any, Expression]:
        """Each kind's coefficient from `start` on, in terms of those at the site before it."""
        kinds = self.balance.kinds
        step = _solve_linear(list(equations), [self._total(kind, SITE) for kind in kinds])
        before = {self._total(kind, SITE - 1): kind for kind in kinds}
        solved: dict[Any, Expression] = {}
        while len(solved) < len(kinds):
            for kind in (kind for kind in kinds if kind not in solved):
                formula, own = step[self._total(kind, SITE)], self._total(kind, SITE - 1)
                needs = {c for c in formula.atoms(Coefficient) if c.has(SITE)} - {own}
                if all(before.get(c) in solved for c in needs):
                    earlier = {
                        c: when(start < SITE, solved[before[c]].xreplace({SITE: SITE - 1}), c) for c in needs
                    }
                    source = formula.xreplace({own: sympy.S.Zero})
                    ratio, source = factored((formula - source) / own), source.xreplace(earlier)
                    j, m = sympy.Dummy("j"), sympy.Dummy("m")
                    carried = sympy.Product(ratio.xreplace({SITE: j}), (j, m + 1, SITE))
                    solved[kind] = (
                        source
                        if ratio == 0
                        else carried.xreplace({m: start - 1}) * self._total(kind, start - 1)
                    )
                    if ratio != 0 and source != 0:
                        solved[kind] += sympy.Sum(source.xreplace({SITE: m}) * carried, (m, start, SITE))
                    break
            else:
                raise Undecided(
                    "the first-order equations are no simple recurrence; pass their solution as `given`"
                )
        return solved

    def _ends_solved(
        self, ends: list[Expression], region: Region, bulk: dict[Any, Expression]
    ) -> dict[Expression, Expression]:
        """For each kind a formula in SITE, with the coefficients at `ends` solved for."""
        kinds, pinned = self.balance.kinds, region.equalities()
        table = {kind: bulk.get(kind, sympy.S.Zero) for kind in kinds}
        unknowns = {(kind, site): sympy.Dummy("end") for kind in kinds for site in ends}

        def named(formula: Expression, at: Expression) -> Expression:
            formula = formula.xreplace({SITE: at})
            links = {
                c: chain(c.particles[0].kind_of, c.particles[0].site, sympy.S.Zero)
                for c in formula.atoms(Coefficient)
            }
            return formula.xreplace(links)

        def chain(kind: Kind, at: Expression, otherwise: Expression) -> Expression:
            for site in ends:
                otherwise = when(sympy.Eq(at, site), unknowns[kind, site], otherwise)
            return otherwise

        def guess(particle: Occupancy, counts: Counts) -> Expression:
            return chain(particle.kind_of, particle.site, named(table[particle.kind_of], particle.site))

        equations = []
        for kind, site in unknowns:
            found = cases(self._inserted(self._totals_only(self._lumped(kind, site)), guess), region)
            equations.append(found[-1][1].xreplace(pinned))
        solved = _solve_linear(list(normal_form(sympy.Tuple(*equations))), list(unknowns.values()))
        return {kind: guess(Occupancy(kind, SITE), ()).xreplace(solved) for kind in kinds}
