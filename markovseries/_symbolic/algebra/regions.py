"""Split a formula into the cases that its conditions on sites and sizes make.

A region is the set of integer points x with f(x) >= 0 for some linear forms f. Where a condition g >= 0
varies, the region is split into g >= 0 and g <= -1, which cover it since g is an integer. A part is dropped
only if Fourier-Motzkin elimination shows it to be empty, so no case is lost.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import sympy
from sympy.functions.elementary.piecewise import ExprCondPair

from markovseries._base.types import Condition, Expression, Formula

Row = frozenset[tuple[Expression, int]]  # sum(coefficient * variable) >= 0, with the constant under the key 1
Substitution = dict[Expression, Expression]

_FARTHEST = 2**20
_MOST_FORMS = 60  # inequalities of one region; a chosen budget, since each split doubles the cases


class Undecided(Exception):
    """Why no proof was found."""


class When(sympy.Expr):
    """When(condition, value, otherwise) is a Piecewise that does not try to simplify itself."""

    is_commutative = True
    is_number = False


def when(test: Condition, value: Expression, otherwise: Formula = 0) -> Expression:
    test, value, otherwise = map(sympy.sympify, (test, value, otherwise))
    return value if test == sympy.true else otherwise if test == sympy.false else When(test, value, otherwise)


def with_when(expr: Expression) -> Expression:
    """Write Piecewise, KroneckerDelta and Heaviside with When. Past its last branch a Piecewise is NaN."""

    def branches(*pairs: ExprCondPair) -> Expression:
        return when(pairs[0].cond, pairs[0].expr, branches(*pairs[1:])) if pairs else sympy.nan

    expr = expr.replace(sympy.KroneckerDelta, lambda a, b: when(sympy.Eq(a, b), 1))
    expr = expr.replace(sympy.Heaviside, lambda x, at=sympy.S.Half: when(x > 0, 1, when(x >= 0, at)))
    return expr.replace(sympy.Piecewise, branches)


@lru_cache(maxsize=100_000)
def _row(form: Expression) -> Row | None:
    terms = sympy.expand(form).as_coefficients_dict()
    if not all((key == 1 or key.is_Symbol) and value.is_Rational for key, value in terms.items()):
        return None
    scale = math.lcm(*(value.q for value in terms.values()))
    return _tight({(1 if key == 1 else key): int(value * scale) for key, value in terms.items()})


def _tight(terms: dict[Expression, int]) -> Row:
    """The row over its common factor. Since variables are integers, the constant is rounded down."""
    divisor = math.gcd(*(value for key, value in terms.items() if not isinstance(key, int))) or 1
    return frozenset((key, value // divisor) for key, value in terms.items() if value // divisor)


@lru_cache(maxsize=100_000)
def _is_empty(rows: frozenset[Row]) -> bool:
    """Whether no point satisfies the rows, by Fourier-Motzkin elimination. Only True is certain."""
    systems = [dict(row) for row in rows]
    if any(row.keys() == {1} and row[1] < 0 for row in systems):
        return True
    variables = {key for row in systems for key in row if not isinstance(key, int)}
    if not variables:
        return False
    x = min(variables, key=lambda key: (sum(key in row for row in systems), key.name))
    kept = [row for row in systems if x not in row]
    lower_bounds = [row for row in systems if row.get(x, 0) > 0]
    upper_bounds = [row for row in systems if row.get(x, 0) < 0]
    for low, high in itertools.product(lower_bounds, upper_bounds):
        without_x = {k: low.get(k, 0) * -high[x] + high.get(k, 0) * low[x] for k in low | high}
        kept.append(dict(_tight(without_x)))
    # Of parallel rows only the strictest matters.
    kept.sort(key=lambda row: -row.get(1, 0))
    strictest = {frozenset(item for item in row.items() if not isinstance(item[0], int)): row for row in kept}
    return _is_empty(frozenset(frozenset(row.items()) for row in strictest.values()))


class _Split(Exception):
    """The sign of the linear `form` varies in the region, so `cases` must split it."""

    def __init__(self, form: Expression) -> None:
        self.form = form


@dataclass(frozen=True)
class Region:
    """The integer `variables` with each of `forms` 0 or more. Earlier variables are solved for first."""

    variables: tuple[sympy.Symbol, ...]
    forms: tuple[Expression, ...] = ()
    positive: tuple[Expression, ...] = ()  # formulas in the rates that are known to be positive

    def within(self, *forms: Expression, variables: Iterable[sympy.Symbol] = ()) -> Region:
        return Region((*variables, *self.variables), (*self.forms, *map(sympy.sympify, forms)), self.positive)

    def is_linear(self, form: Expression) -> bool:
        row = _row(form)
        return row is not None and all(isinstance(x, int) or x in self.variables for x, _ in row)

    def _checked_row(self, form: Expression) -> Row | None:
        if not self.is_linear(form):
            raise Undecided(f"{form} is not linear in sites and sizes")
        return _row(form)

    @cached_property
    def _rows(self) -> frozenset[Row | None]:
        return frozenset(map(self._checked_row, self.forms))

    @property
    def is_empty(self) -> bool:
        return _is_empty(self._rows)

    def excludes(self, form: Expression) -> bool:
        """Whether `form` is negative everywhere."""
        return _is_empty(self._rows | {self._checked_row(form)})

    def implies(self, form: Expression) -> bool:
        """Whether `form >= 0` everywhere."""
        return self.excludes(_opposite(form))

    def least(self, variable: sympy.Symbol) -> int:
        """The least value of a variable that has one, by bisection."""
        low, high = -1, 1
        while not self.excludes(low - variable) and low > -_FARTHEST:
            low *= 2
        while self.excludes(high - variable):
            high *= 2
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if self.excludes(middle - variable) else (low, middle)
        return high

    def holds(self, form: Expression) -> bool:
        """Whether `form >= 0`. If that varies, it raises _Split, and `cases` tries again on both sides."""
        form = _whole(form)
        if (is_implied := self.implies(form)) or self.excludes(form):
            return is_implied
        raise _Split(form)

    def equalities(self) -> dict[sympy.Symbol, Expression]:
        """The variables that the region fixes, in terms of the others."""
        zeros = [form for form in self.forms if self.implies(-form)]
        return match(zeros, self.variables)[0]

    def conditions(self, known: Region) -> list[Condition]:
        """The region in few relations, leaving out what `known` implies."""
        solved = self.equalities()
        known = known.within(*(sign * (x - value) for x, value in solved.items() for sign in (1, -1)))
        forms = list(dict.fromkeys(sympy.expand(form.xreplace(solved)) for form in self.forms))
        for form in list(forms):
            if known.within(*(other for other in forms if other != form)).implies(form):
                forms.remove(form)
        relations = [sympy.Eq(x, solved[x]) for x in self.variables if x in solved]
        for form in forms:
            x = next(x for x in self.variables if form.has(x))
            bound = x - form / form.coeff(x)
            relations.append(x >= bound if form.coeff(x) > 0 else x <= bound)
        return relations


@lru_cache(maxsize=100_000)
def _opposite(form: Expression) -> Expression:
    """The form that is 0 or more exactly where `form` is negative."""
    return -_whole(form) - 1


@lru_cache(maxsize=100_000)
def _has_cases(expr: Expression) -> bool:
    return expr.has(When, sympy.Min, sympy.Max, sympy.Sum, sympy.Product)


@lru_cache(maxsize=100_000)
def _whole(form: Expression) -> Expression:
    """`form` times a positive number that clears its fractions."""
    form = sympy.expand(form)
    return form * math.lcm(*(value.q for value in form.as_coefficients_dict().values() if value.is_Rational))


_sort_key = lru_cache(maxsize=100_000)(sympy.default_sort_key)


def _short_circuit(
    evaluate: Callable[[Any, Region], Any], parts: Iterable[sympy.Basic], region: Region, decisive: object
) -> list[Any]:
    """The values of `parts`, or one `decisive` value alone, which spares the cases of the others."""
    found, pending = [], None
    for part in parts:
        try:
            found.append(evaluate(part, region))
        except _Split as split:
            pending = pending or split
        if found[-1:] == [decisive]:
            return found[-1:]
    if pending:
        raise pending
    return found


def _truth(test: Condition, region: Region) -> bool:
    if test in (sympy.true, sympy.false):
        return bool(test)
    if isinstance(test, sympy.And):
        return all(_short_circuit(_truth, sorted(test.args, key=_sort_key), region, decisive=False))
    if isinstance(test, sympy.Or):
        return any(_short_circuit(_truth, sorted(test.args, key=_sort_key), region, decisive=True))
    if isinstance(test, sympy.Not):
        return not _truth(test.args[0], region)
    if not test.is_Relational:
        return _truth(test.to_nnf(), region)
    gap = _whole(resolve(test.lhs, region) - resolve(test.rhs, region))
    if test.rel_op in ("==", "!="):
        is_apart = region.implies(gap - 1) or region.implies(-gap - 1)
        is_equal = not is_apart and region.holds(gap) and region.holds(-gap)
        return is_equal == (test.rel_op == "==")
    lead = gap if test.rel_op in (">", ">=") else -gap
    return region.holds(lead if test.rel_op in (">=", "<=") else lead - 1)


def resolve(expr: Expression, region: Region) -> Expression:
    """`expr` with every condition decided. An empty Sum is 0, and an empty Product 1."""
    if not _has_cases(expr):
        return expr
    if isinstance(expr, When):
        return resolve(expr.args[1 if _truth(expr.args[0], region) else 2], region)
    if isinstance(expr, sympy.Min | sympy.Max):
        best, *others = (resolve(arg, region) for arg in expr.args)
        for other in others:
            lead = (other - best) * (1 if isinstance(expr, sympy.Max) else -1)
            best = best if region.implies(-lead) or not region.holds(lead) else other
        return best
    if isinstance(expr, sympy.Sum | sympy.Product):
        return _resolve_loop(expr, region)
    if expr.is_Mul:
        return sympy.Mul(*_short_circuit(resolve, expr.args, region, decisive=0))
    return expr.func(*(resolve(arg, region) for arg in expr.args))


def _resolve_loop(loop: Expression, region: Region) -> Expression:
    """A Sum or Product, cut in two wherever a condition in its body changes along its index."""
    *inner, (index, low, high) = loop.limits
    body = loop.func(loop.function, *inner) if inner else loop.function
    if index in region.variables:
        fresh = sympy.Dummy(index.name)
        body, index = body.xreplace({index: fresh}), fresh
    low, high = resolve(low, region), resolve(high, region)
    join = sympy.Add if isinstance(loop, sympy.Sum) else sympy.Mul
    inside = region.within(index - low, high - index, variables=[index])
    if inside.is_empty:
        return join.identity
    try:
        body = resolve(body, inside)
    except _Split as split:
        slope = split.form.coeff(index)
        if not slope:
            raise
        if abs(slope) != 1:
            raise Undecided(f"{split.form} >= 0 does not cut a Sum or Product at a site") from None
        cut = index - split.form / slope + (1 if slope < 0 else 0)  # the first index past the change
        lower = loop.func(body, (index, low, sympy.Min(high, cut - 1, evaluate=False)))
        upper = loop.func(body, (index, sympy.Max(low, cut, evaluate=False), high))
        # Parts that add nothing need no decision about their limits.
        sides = ((lower, inside.within(cut - 1 - index)), (upper, inside.within(index - cut)))
        parts = (part for part, side in sides if not _is_always(body, join.identity, side))
        return join(*(resolve(part, region) for part in parts))
    if body == join.identity or not region.holds(high - low + 1):
        return join.identity
    if region.implies(high - low) and region.implies(low - high):
        return body.xreplace({index: low})
    if join is sympy.Mul:
        return sympy.Mul(*(_product(each, (index, low, high), region) for each in sympy.Mul.make_args(body)))
    return loop.func(body, (index, low, high)) if body.has(index) else body * (high - low + 1)


def _product(factor: Expression, limits: sympy.Tuple, region: Region) -> Expression:
    """The Product of one factor, written as a power or a ratio of factorials where it is one."""
    (index, low, high), (base, power) = limits, factor.as_base_exp()
    if index not in factor.free_symbols:
        return factor ** (high - low + 1)
    slope = base.coeff(index)
    if power.is_Integer and abs(slope) == 1 and region.within(variables=[index]).is_linear(base):
        least, most = (base.xreplace({index: end}) for end in (low, high)[:: int(slope)])
        if region.implies(least - 1):
            return (sympy.factorial(most) / sympy.factorial(least - 1)) ** power
    return sympy.Product(factor, limits)


def _is_always(expr: Expression, value: Expression, region: Region) -> bool:
    try:
        return resolve(expr, region) == value
    except _Split:
        return False


def cases(expr: Expression, region: Region) -> list[tuple[Region, Expression]]:
    """Regions that cover `region`, each with the plain form that `expr` takes there."""
    if region.is_empty:
        return []
    try:
        return [(region, resolve(expr, region))]
    except _Split as split:
        if len(region.forms) > _MOST_FORMS:
            raise Undecided("there are too many cases") from None
        found = cases(expr, region.within(-split.form - 1)) + cases(expr, region.within(split.form))
    return [(region, found[0][1])] if len(found) > 1 and len({form for _, form in found}) == 1 else found


def where(test: Condition, region: Region) -> list[Region]:
    """The parts of `region` in which `test` holds."""
    return [part for part, value in cases(when(test, 1), region) if value]


def merged(found: list[tuple[Region, Expression]]) -> list[tuple[Region, Expression]]:
    """Join cases with one form wherever together they make one region."""
    for (a, (one, form)), (b, (other, same)) in itertools.combinations(enumerate(found), 2):
        if form == same:
            shared = [f for f in one.forms if other.implies(f)] + [f for f in other.forms if one.implies(f)]
            hull = Region(one.variables, tuple(dict.fromkeys(shared)), one.positive)
            if all(hull.within(-f - 1).implies(g) for f in one.forms if f not in shared for g in other.forms):
                return merged([*found[:a], (hull, form), *found[a + 1 : b], *found[b + 1 :]])
    return found


def match(gaps: list[Expression], indices: Collection[sympy.Symbol]) -> tuple[Substitution, Condition]:
    """Solve gap = 0 for `indices` with a factor of 1 or -1. The gaps that are left become a condition."""
    solved: dict[sympy.Symbol, Expression] = {}
    tests = []
    for gap in gaps:
        gap = sympy.expand(gap.xreplace(solved))
        if units := [k for k in indices if abs(gap.coeff(k)) == 1 and not (gap - gap.coeff(k) * k).has(k)]:
            value = {units[0]: units[0] - gap / gap.coeff(units[0])}
            solved = {k: old.xreplace(value) for k, old in solved.items()} | value
        else:
            tests.append(sympy.Eq(gap, 0))
    return solved, sympy.And(*tests).xreplace(solved)


def compared_differences(expr: sympy.Basic) -> Iterator[Expression]:
    """The differences a - b on whose sign `expr` depends, as in a < b or Min(a, b)."""
    for part in expr.atoms(sympy.Rel, sympy.Min, sympy.Max, sympy.KroneckerDelta, sympy.Mod):
        if all(isinstance(arg, sympy.Expr) for arg in part.args):
            yield from (a - b for a, b in itertools.combinations(part.args, 2))
    yield from (part.args[0] for part in expr.atoms(sympy.Abs, sympy.sign, sympy.Heaviside))
