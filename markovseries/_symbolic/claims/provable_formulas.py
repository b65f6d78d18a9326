"""The formulas that the prover accepts, and where they have a value."""

from collections.abc import Collection

import sympy

from markovseries._base.types import Expression
from markovseries._model.coefficients import Coefficient
from markovseries._model.variables import Occupancy, Variable, names_in
from markovseries._symbolic.algebra.regions import Undecided, compared_differences, when, with_when

_LOOPS = (sympy.Sum, sympy.Product)
_BRANCHING = (sympy.Piecewise, sympy.KroneckerDelta, sympy.Heaviside, sympy.Min, sympy.Max)
_PLAIN = (sympy.Rational, sympy.Symbol, sympy.Indexed, sympy.Add, sympy.Mul, sympy.Pow, Coefficient, Variable)


def check_provable(expr: Expression, rates: Collection[str]) -> None:
    """Raise Undecided unless the prover accepts `expr`. Every symbol but the `rates` is an integer."""
    for part in expr.atoms(sympy.Expr) - expr.atoms(sympy.IndexedBase):
        if not isinstance(part, (*_PLAIN, *_LOOPS, *_BRANCHING, sympy.factorial)):
            raise Undecided(f"{part} is outside the formulas that can be proved")
    places = [place for symbol in expr.atoms(Coefficient) for place in symbol.places]
    places += [each.site for each in expr.atoms(Occupancy)]
    places += [index for item in expr.atoms(sympy.Indexed) for index in item.indices]
    places += [end for loop in expr.atoms(*_LOOPS) for limit in loop.limits for end in limit[1:]]
    places += [power.exp for power in expr.atoms(sympy.Pow)]
    places += [each.args[0] for each in expr.atoms(sympy.factorial)]
    for place in places:
        if not _is_linear(place, rates, whole=True):
            raise Undecided(f"{place} is no whole, linear formula in sites, sizes and counts")
    for gap in compared_differences(expr):
        if not _is_linear(gap, rates, whole=False):
            raise Undecided(f"it asks for the sign of {gap}, which is not linear in sites, sizes and counts")


def _is_linear(form: Expression, rates: Collection[str], whole: bool) -> bool:
    """Whether `form` is linear in sites, sizes and counts, and if `whole`, with integer coefficients."""

    def is_count(term: Expression) -> bool:
        if isinstance(term, sympy.Min | sympy.Max):
            return all(_is_linear(arg, rates, whole) for arg in term.args)
        if isinstance(term, sympy.Sum):
            return term.has(Occupancy) and _is_linear(term.function, rates, whole)
        return term == 1 or isinstance(term, Variable) or (term.is_Symbol and not names_in(term) & set(rates))

    terms = sympy.expand(form).as_coefficients_dict().items()
    return all(is_count(term) and (factor.is_Integer or not whole) for term, factor in terms)


def guarded(expr: Expression, rates: Collection[str]) -> Expression:
    """`expr` in Whens, with NaN where sites or sizes make it divide by 0 or take a negative factorial."""

    def guard(part: Expression) -> Expression:
        if part.is_Pow and isinstance(part.base, sympy.factorial):
            return part
        if isinstance(part, sympy.factorial):
            return when(part.args[0] >= 0, part, sympy.nan)
        factors = (
            factor.as_base_exp()[0] for factor in sympy.Mul.make_args(_with_linear_factors(part.base, rates))
        )
        tests = [sympy.Ne(each, 0) for each in factors if _is_linear(each, rates, whole=False)]
        return when(sympy.And(*tests), part, sympy.nan)

    return with_when(expr).replace(lambda part: _divides(part) or isinstance(part, sympy.factorial), guard)


def _with_linear_factors(base: Expression, rates: Collection[str]) -> Expression:
    is_polynomial = base.is_Add and base.is_polynomial() and not base.has(Coefficient, sympy.Indexed)
    return sympy.factor(base) if is_polynomial and names_in(base) - set(rates) else base


def _divides(part: sympy.Basic) -> bool:
    return bool(part.is_Pow) and not (part.exp.is_Integer and part.exp >= 0)


def denominators(expr: Expression, rates: Collection[str]) -> list[Expression]:
    """The factors of denominators that are not linear in integers, so that `guarded` lets them pass."""
    bases = (power.base for power in expr.atoms(sympy.Pow) if _divides(power))
    factors = (factor for base in bases for factor in sympy.Mul.make_args(_with_linear_factors(base, rates)))
    nonlinear = {each for each in factors if not _is_linear(each.as_base_exp()[0], rates, whole=False)}
    return sorted(nonlinear, key=str)


def leading_divisors(expr: Expression, small: sympy.Symbol) -> list[Expression]:
    """The factors of the lowest term in `small` of each denominator. Where one is 0, the series changes."""
    bases = [power.base for power in expr.atoms(sympy.Pow) if _divides(power)]
    bases += [each.args[0] for each in expr.atoms(sympy.log)]
    found = set()
    for base in (base for base in bases if base.has(small)):
        for part in sympy.Mul.make_args(sympy.numer(sympy.together(base))):
            if part.is_polynomial(small):
                part = next(c for c in sympy.Poly(part, small).all_coeffs()[::-1] if c != 0)
            factors = sympy.Mul.make_args(sympy.factor(part.xreplace({small: sympy.S.Zero})))
            found |= {factor.as_base_exp()[0] for factor in factors if factor.free_symbols}
    return sorted(found, key=str)
