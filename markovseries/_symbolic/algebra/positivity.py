"""Show that a formula is positive, or not 0, wherever all rates are positive. A no only means not shown."""

from collections.abc import Iterable

import sympy

from markovseries._base.types import Expression
from .identities import factored
from .regions import Region

_MOST_TERMS = 4  # SymPy seeks the roots of a sum, which can take a minute for a longer one.


def is_positive(rate: Expression, region: Region) -> bool:
    """Whether `rate` is sure to be positive at every site and size in `region`."""
    if isinstance(rate, sympy.factorial):
        return is_positive(rate.args[0] + 1, region)
    if isinstance(rate, sympy.Product) and len(rate.limits) == 1:
        ((index, low, high),) = rate.limits
        wider = region.within(variables=[index])
        bounds = filter(wider.is_linear, (index - low, high - index))
        return is_positive(rate.function, wider.within(*bounds))
    if (rate.is_Mul or rate.is_Add) and all(is_positive(part, region) for part in rate.args):
        return True
    if rate.is_Pow and is_positive(rate.base, region):
        return True
    if region.is_linear(rate):
        return region.excludes(-rate)
    signs = {x: sympy.Dummy(**_sign_of(x, region)) for x in rate.free_symbols & set(region.variables)}
    quotients = (rate if known == 1 else factored(rate / known) for known in (1, *region.positive))
    return any(_is_above_zero(_with_signs(quotient, signs)) for quotient in quotients)


def is_nonzero(expr: Expression, region: Region) -> bool:
    return is_positive(expr, region) or is_positive(-expr, region)


def _is_above_zero(signed: Expression) -> bool:
    if signed.is_Add and len(signed.args) > _MOST_TERMS:
        return all(term.is_positive for term in signed.args)
    return bool(signed.is_positive)


def _sign_of(variable: sympy.Symbol, region: Region) -> dict[str, bool]:
    if region.implies(variable - 1):
        return {"positive": True}
    return {"nonnegative": True} if region.implies(variable) else {"real": True}


def _with_signs(expr: Expression, signs: dict[Expression, Expression]) -> Expression:
    """`expr` with `signs` put in, and its other symbols positive unless they are declared nonnegative."""
    expr = expr.xreplace({item: sympy.Dummy(positive=True) for item in expr.atoms(sympy.Indexed)})
    rates = (symbol for symbol in expr.free_symbols if not symbol.is_nonnegative)
    return expr.xreplace({symbol: sympy.Dummy(positive=True) for symbol in rates} | signs)


def has_one_sign(expr: Expression) -> bool:
    """Whether `expr` is always positive or always negative, if its symbols are positive."""
    signed = _with_signs(expr, {})
    return _is_above_zero(signed) or _is_above_zero(-signed)


def factors_that_may_vanish(formulas: Iterable[Expression], region: Region) -> list[Expression]:
    found: dict[Expression, None] = {}
    for formula in formulas:
        is_rational = not formula.has(sympy.Sum, sympy.Product, sympy.Piecewise)
        for factor in sympy.Mul.make_args(factored(formula) if is_rational else formula):
            base, power = factor.as_base_exp()
            if power.is_negative or has_one_sign(base) or isinstance(base, sympy.factorial):
                continue
            if -base not in found and not is_nonzero(base, region):
                found[base] = None
    return list(found)
