"""Decide whether a formula with Sums and Products of symbolic length is identically zero.

    Sum(f, a..b) = S(b) - S(a - 1),      with S(x + 1) = S(x) + f(x + 1)
    Product(f, a..b) = R(b) / R(a - 1),  with R(x + 1) = R(x) f(x + 1)

Running totals S and R whose ends differ by a constant are rewritten through one of them. What is left is a
ratio of polynomials. If that is 0 with each total as an independent symbol, it is 0 at their true values. So
a yes is a proof, and a no only means that none was found.
"""

from __future__ import annotations

import itertools

import sympy

from markovseries._base.types import Expression
from .rational_functions import Field
from .regions import Region, Undecided, cases

_STEP = sympy.Symbol("step#")
_LONGEST_SHIFT = 200


class Running(sympy.Expr):
    """Running(term, x) is the total of `term` over steps up to x, from a start that cancels in every use.

    The exception is the product of the steps themselves, which is the factorial.
    """

    is_commutative = True
    is_number = False

    @property
    def free_symbols(self) -> set[sympy.Symbol]:
        return (self.args[0].free_symbols - {_STEP}) | self.args[1].free_symbols


class RunningSum(Running):
    """The partial sum S(x)."""


class RunningProduct(Running):
    """The partial product R(x)."""


class Power(sympy.Expr):
    """Power(base, x) is base ** x for a symbol x, kept from merging with other powers."""

    is_commutative = True
    is_number = False


def factored(expr: Expression) -> Expression:
    """A rational expression in lowest terms, factored."""
    return Field.run(lambda field: field.formula(field(expr)))


def is_zero(expr: Expression) -> bool:
    """Whether `expr` is 0 as a rational function, with each (-1) ** x taken both as 1 and as -1."""
    signs = [power for power in expr.atoms(Power) if power.args[0] == -1 and not power.has(_STEP)]
    choices = itertools.product((sympy.S.One, sympy.S.NegativeOne), repeat=len(signs))
    forms = [expr.xreplace(dict(zip(signs, choice, strict=True))) for choice in choices]
    try:
        return Field.run(lambda field: all(field(form) == 0 for form in forms))
    except ZeroDivisionError:
        return False


def vanishes(expr: Expression, region: Region) -> bool:
    return all(is_zero(normal_form(form.xreplace(part.equalities()))) for part, form in cases(expr, region))


def normal_form(expr: Expression) -> Expression:
    """`expr` in independent symbols. Every Sum and Product must have a length of 0 or more."""
    expr = _totals(expr)
    for _ in range(20):
        outermost = _outermost(expr, RunningSum) if expr.has(RunningSum) else set()
        shifts = _shifts(outermost) or _shifts(_outermost(expr, RunningProduct))
        if not shifts:
            return expr
        expr = _totals(_replaced(expr, shifts))
    raise Undecided("its Sums and Products are nested too deeply")


def _outermost(expr: Expression, kind: type) -> set[Expression]:
    """The running totals of this `kind` that lie inside no other total."""
    if isinstance(expr, Running):
        return {expr} if isinstance(expr, kind) else set()
    return set().union(*(_outermost(arg, kind) for arg in expr.args))


def _replaced(expr: Expression, table: dict[Expression, Expression]) -> Expression:
    """`expr.xreplace(table)`, except that inside a running total the step and other totals stay."""
    if expr in table or not expr.args:
        return table.get(expr, expr)
    if isinstance(expr, Running):
        outer = {old: new for old, new in table.items() if old != _STEP and not isinstance(old, Running)}
        return expr.func(expr.args[0].xreplace(outer), _replaced(expr.args[1], table))
    return expr.func(*(_replaced(arg, table) for arg in expr.args))


def _shifts(totals: set[Expression], anchor: Expression | None = None) -> dict[Expression, Expression]:
    """Rewrite totals whose ends differ by a constant through the first, or through the one at `anchor`."""
    families: dict[tuple[Expression, ...], dict[int, Expression]] = {}
    for total in totals:
        constant, rest = total.args[1].as_coeff_Add()
        families.setdefault((total.func, total.args[0], rest), {})[int(constant)] = total
    table = {}
    for (kind, term, rest), members in families.items():
        if anchor is not None and rest != anchor:
            continue
        base = min(members) if anchor is None else 0
        for end, total in members.items():
            if abs(end - base) > _LONGEST_SHIFT:
                raise Undecided("the limits of its Sums or Products are too far apart")
            steps = [_replaced(term, {_STEP: rest + k + 1}) for k in range(min(base, end), max(base, end))]
            if kind is RunningProduct and any(map(is_zero, steps)):
                raise Undecided("a factor of a Product is 0")
            sign = 1 if end > base else -1
            if steps and kind is RunningSum:
                table[total] = kind(term, rest + base) + sign * sum(steps)
            elif steps:
                table[total] = kind(term, rest + base) * sympy.Mul(*steps) ** sign
    return table


def _totals(expr: Expression) -> Expression:
    """`expr` with its Sums, Products and factorials as running totals, and symbolic powers as Powers."""
    if isinstance(expr, RunningProduct) and expr.args[0] == _STEP and expr.args[1].is_Integer:
        return sympy.factorial(expr.args[1])
    if not expr.args or isinstance(expr, Running):
        return expr
    if isinstance(expr, sympy.factorial):
        return RunningProduct(_STEP, sympy.expand(expr.args[0]))
    if isinstance(expr, sympy.Sum | sympy.Product):
        *inner, (index, low, high) = expr.limits
        body = expr.func(expr.function, *inner) if inner else expr.function
        if (length := sympy.expand(high - low + 1)).is_Integer and length <= _LONGEST_SHIFT:
            terms = [_totals(body.xreplace({index: low + k})) for k in range(length)]
            return sympy.Add(*terms) if isinstance(expr, sympy.Sum) else sympy.Mul(*terms)
        body = _totals(body)
        if any(total.args[0].has(index) for total in body.atoms(Running)):
            return expr
        body = _replaced(body, {index: _STEP})
        return (_sum if isinstance(expr, sympy.Sum) else _product)(body, low, high)
    if isinstance(expr, Power) or (expr.is_Pow and not expr.exp.is_Number):
        return _power(_totals(expr.args[0]), expr.args[1])
    return expr.func(*map(_totals, expr.args))


def _power(base: Expression, exponent: Expression) -> Expression:
    """base ** exponent as a product of Powers, one for each factor and each symbol in the exponent."""
    terms = sympy.expand(exponent).as_coefficients_dict()
    if not all(value.is_Integer and (key == 1 or key.is_Symbol) for key, value in terms.items()):
        return base**exponent
    if (base := factored(base)) == 0:
        raise Undecided("it has a power of 0")
    primes = [each for factor in sympy.Mul.make_args(base) for each in _primes(*factor.as_base_exp())]
    powers = []
    for (prime, n), (x, m) in itertools.product(primes, terms.items()):
        if prime != 1:
            powers.append((prime if x == 1 else Power(prime, x)) ** (n * m))
    return sympy.Mul(*powers)


def _primes(factor: Expression, power: Expression) -> list[tuple[Expression, Expression]]:
    """factor ** power as (base, exponent) pairs, with sign and primes apart so that equal bases match."""
    number, rest = factor.as_content_primitive() if power.is_Integer else (sympy.S.One, factor)
    sign = -1 if power.is_Integer and rest.could_extract_minus_sign() else 1
    primes = sympy.factorrat(sign * number, limit=1000).items()
    return [(sign * rest, power), *((sympy.Integer(prime), n * power) for prime, n in primes)]


def _offset(term: Expression) -> Expression:
    """The shift that brings the first site in `term` to the bare step, so that shifted terms match."""
    sites = [item.indices[0] for item in sorted(term.atoms(sympy.Indexed), key=lambda item: str(item.base))]
    offsets = [site - _STEP for site in sites if not (site - _STEP).has(_STEP)]
    alike = [offset for offset in offsets if (offset - offsets[0]).is_Integer]
    return min(alike, key=lambda offset: offset - offsets[0], default=sympy.S.Zero)


def _product(body: Expression, low: Expression, high: Expression) -> Expression:
    """The Product of `body` over the step: a power for each constant factor, and R for the others."""
    factors = []
    for part, power in (factor.as_base_exp() for factor in sympy.Mul.make_args(factored(body))):
        if _STEP not in part.free_symbols:
            factors.append(_power(part, power * (high - low + 1)))
        elif not part.has(sympy.Indexed):
            # Such a factor may be 0 at some step, and then running totals cannot be divided.
            raise Undecided("a Product has a factor that depends on its index but on no per-site rate")
        else:
            shift = _offset(part)
            term = _replaced(part, {_STEP: _STEP - shift})
            sign = -1 if term.could_extract_minus_sign() else 1
            ratio = RunningProduct(sign * term, high + shift) / RunningProduct(sign * term, low - 1 + shift)
            factors.append((_power(sympy.Integer(sign), high - low + 1) * ratio) ** power)
    return sympy.Mul(*factors)


def _sum(body: Expression, low: Expression, high: Expression) -> Expression:
    """The Sum of `body` over the step: in closed form if it is polynomial or geometric, else through S."""
    constant, varying = _separated(body)
    if varying.is_Add:
        return constant * sum(_sum(term, low, high) for term in varying.args)
    if sums := [f for f in sympy.Mul.make_args(varying) if f.is_Add and f.has(Running, Power)]:
        return constant * sum(_sum(term * (varying / sums[0]), low, high) for term in sums[0].args)
    is_monomial = varying.as_base_exp()[0] == _STEP and varying.is_polynomial(_STEP)
    if varying == 1 or is_monomial:
        return constant * sympy.summation(varying, (_STEP, low, high))

    def at(step: Expression) -> Expression:
        return _replaced(varying, {_STEP: step})

    ratio = factored(_totals(at(_STEP + 1)) / varying)
    if _STEP not in ratio.free_symbols and ratio != 1:
        return constant * _totals(at(high + 1) - at(low)) / (ratio - 1)
    # Sums that differ only by a shift of the step, or by a constant factor, must get the same S.
    without_totals = _replaced(varying, dict.fromkeys(_outermost(varying, Running), sympy.S.One))
    shift = _offset(without_totals)
    term = _totals(at(_STEP - shift))
    term = _replaced(term, _shifts(_outermost(term, RunningProduct), anchor=_STEP))
    scale, term = _separated(factored(term))
    return constant * scale * (RunningSum(term, high + shift) - RunningSum(term, low - 1 + shift))


def _separated(term: Expression) -> tuple[Expression, Expression]:
    """The factors of `term` that do not depend on the step, and those that do."""
    varying = [factor for factor in sympy.Mul.make_args(term) if _STEP in factor.free_symbols]
    return sympy.Mul(*(f for f in sympy.Mul.make_args(term) if f not in varying)), sympy.Mul(*varying)
