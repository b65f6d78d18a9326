"""Ratios of polynomials on python-flint, as numbers that the graph engine can work in."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from contextvars import ContextVar
from fractions import Fraction
from typing import Any, NoReturn, TypeAlias, TypeVar

import flint
import sympy

from markovseries._base.errors import InputError
from markovseries._base.limits import Limit, rounded
from markovseries._base.types import Expression
from markovseries._model.variables import as_fraction

Result = TypeVar("Result")

_BYTES_PER_TERM = 40  # in FLINT
_BYTES_PER_RESULT_TERM = 8000  # SymPy takes about 1 kB, and a job with one such formula has many
_limit: ContextVar[Limit] = ContextVar("limit")


@functools.cache
def _usual_limit() -> Limit:
    """Asking the machine takes longer than most of the prover's small jobs."""
    return Limit.of(None)


def _check(terms: int, bytes_per_term: int) -> None:
    """Refuse a polynomial that would not fit, since FLINT ends the process if it runs out of memory."""
    if (limit := _limit.get(None)) and terms * bytes_per_term > limit.bytes:
        remedy = "Give more of the rates a value, or lower the order or the size."
        raise limit.refuse(f"A formula on the way has {rounded(terms)} terms", None, remedy)


def _product(left: flint.fmpq_mpoly, right: flint.fmpq_mpoly) -> flint.fmpq_mpoly:
    if (pairs := len(left) * len(right)) > 10_000:
        _check(min(pairs, _box(left, right)), _BYTES_PER_TERM)
    return left * right


def _box(*factors: flint.fmpq_mpoly) -> int:
    """The number of monomials that the degrees of a product leave room for."""
    degrees = [int(sum(each)) for each in zip(*(factor.degrees() for factor in factors), strict=True)]
    total = sum(int(factor.total_degree()) for factor in factors)
    symbols = sum(degree > 0 for degree in degrees)
    return min(math.prod(degree + 1 for degree in degrees), _choices(symbols + 1, total))


def _choices(kinds: int, count: int) -> int:
    return math.comb(kinds + count - 1, count) if kinds > 0 and count > 0 else 1


Operand: TypeAlias = "Ratio | int | Fraction | flint.fmpq"


class Ratio:
    """A ratio of polynomials in lowest terms, with a monic denominator."""

    __slots__ = ("top", "bottom")

    def __init__(self, top: flint.fmpq_mpoly, bottom: flint.fmpq_mpoly) -> None:
        _check(len(top) + len(bottom), _BYTES_PER_RESULT_TERM)
        lead = bottom.leading_coefficient()
        self.top, self.bottom = (top, bottom) if lead == 1 else (top / lead, bottom / lead)

    @property
    def nbytes(self) -> int:
        return _BYTES_PER_TERM * (len(self.top) + len(self.bottom))

    def _like(self, other: Operand) -> Ratio:
        if isinstance(other, Ratio):
            return other
        if isinstance(other, int | Fraction):
            other = flint.fmpq(int(other.numerator), other.denominator)
        context = self.top.context()
        return Ratio(context.constant(other), context.constant(1))

    def __add__(self, other: Operand) -> Ratio:
        if not isinstance(other, _NUMBERS):
            return NotImplemented
        if other == 0:
            return self
        other = self._like(other)
        shared = self.bottom.gcd(other.bottom)
        mine, theirs = self.bottom / shared, other.bottom / shared
        top = _product(self.top, theirs) + _product(other.top, mine)
        if top.is_zero():
            return self._like(0)
        common = top.gcd(shared)
        return Ratio(top / common, _product(mine, other.bottom / common))

    def __mul__(self, other: Operand) -> Ratio:
        if not isinstance(other, _NUMBERS):
            return NotImplemented
        other = self._like(other)
        a, b = self.top.gcd(other.bottom), other.top.gcd(self.bottom)
        return Ratio(_product(self.top / a, other.top / b), _product(self.bottom / b, other.bottom / a))

    def __pow__(self, power: object) -> Ratio:
        if not isinstance(power, int):
            return self._refuse(power)
        if power < 0 and self.top.is_zero():
            raise ZeroDivisionError
        top, bottom = (self.top, self.bottom) if power >= 0 else (self.bottom, self.top)
        for polynomial in (top, bottom):
            by_terms = _choices(len(polynomial), abs(power))
            by_degrees = _box(*[polynomial] * min(abs(power), 1000))
            _check(min(by_terms, by_degrees), _BYTES_PER_TERM)
        return Ratio(top ** abs(power), bottom ** abs(power))

    def __neg__(self) -> Ratio:
        return Ratio(-self.top, self.bottom)

    def __sub__(self, other: Operand) -> Ratio:
        return self + -other

    def __rsub__(self, other: Operand) -> Ratio:
        return -self + other

    def __truediv__(self, other: Operand) -> Ratio:
        return self * self._like(other) ** -1 if isinstance(other, _NUMBERS) else NotImplemented

    def __rtruediv__(self, other: Operand) -> Ratio:
        return self**-1 * other

    def __eq__(self, other: Any) -> bool:
        if not isinstance(other, Ratio) and other == 0:
            return self.top.is_zero()
        difference = self - other
        if not (difference.top.is_constant() and difference.bottom.is_constant()):
            self._refuse(other)
        return difference.top.is_zero()

    def _refuse(self, other: object) -> NoReturn:
        raise InputError(
            "A parameter in a comparison, Min, Max, floor or exponent needs a number as its value."
        )

    __radd__, __rmul__ = __add__, __mul__
    __lt__ = __le__ = __gt__ = __ge__ = __floordiv__ = __mod__ = __rmod__ = __rpow__ = _refuse


_NUMBERS = (Ratio, int, Fraction, flint.fmpq)


class _Full(Exception):
    """More symbols turned up than the ring has room for."""


class Field:
    """The field of rational functions, in symbols that are added as they turn up."""

    def __init__(self, room: int) -> None:
        self.context = flint.fmpq_mpoly_ctx.get(("x", room), "lex")
        self.symbols: dict[Expression, Ratio] = {}

    @classmethod
    def run(cls, job: Callable[[Field], Result], limit: Limit | None = None) -> Result:
        """Run `job` in the smallest ring that holds its symbols, since spare ones cost time."""
        room, token = 8, _limit.set(limit or _usual_limit())
        try:
            while True:
                try:
                    return job(cls(room))
                except _Full:
                    room *= 2
        finally:
            _limit.reset(token)

    def __call__(self, expr: Expression) -> Any:
        """`expr` as a number or a Ratio. What is not a sum, product or whole power is a symbol."""
        if expr.is_Rational or expr.is_Float:
            return as_fraction(expr)
        if expr.is_Add or expr.is_Mul:
            result, *others = map(self, expr.args)
            for other in others:
                result = result + other if expr.is_Add else result * other
            return result
        if expr.is_Pow and expr.exp.is_Integer:
            return self(expr.base) ** int(expr.exp)
        if expr in (sympy.zoo, sympy.nan, sympy.oo, -sympy.oo):
            raise ZeroDivisionError
        if expr not in self.symbols:
            if len(self.symbols) == self.context.nvars():
                raise _Full
            self.symbols[expr] = Ratio(self.context.gen(len(self.symbols)), self.context.constant(1))
        return self.symbols[expr]

    def formula(self, value: Operand) -> Expression:
        """`value` as a factored SymPy expression."""
        if not isinstance(value, Ratio):
            return sympy.Rational(int(value.numerator), int(value.denominator))
        factors = []
        for polynomial, sign in ((value.top, 1), (value.bottom, -1)):
            constant, parts = polynomial.factor()
            factors += [self.formula(constant) ** sign]
            factors += [self._expanded(part) ** (sign * int(power)) for part, power in parts]
        return sympy.Mul(*factors)

    def _expanded(self, polynomial: flint.fmpq_mpoly) -> Expression:
        terms = []
        for powers, coefficient in polynomial.terms():
            factors = [x ** int(power) for x, power in zip(self.symbols, powers, strict=False) if power]
            terms.append(sympy.Mul(self.formula(coefficient), *factors))
        return sympy.Add(*terms)
