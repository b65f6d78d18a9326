"""Ratios of polynomials on python-flint, as numbers that the graph engine can work in."""

from __future__ import annotations

from collections.abc import Callable
from fractions import Fraction
from typing import Any, TypeVar

import flint
import sympy

from .._errors import InputError

Result = TypeVar("Result")


class Ratio:
    """In lowest terms, with a monic denominator."""

    __slots__ = ("top", "bottom")

    def __init__(self, top: Any, bottom: Any) -> None:
        lead = bottom.leading_coefficient()
        self.top, self.bottom = (top, bottom) if lead == 1 else (top / lead, bottom / lead)

    def _like(self, other: Any) -> Ratio:
        if isinstance(other, Ratio):
            return other
        if isinstance(other, int | Fraction):
            other = flint.fmpq(int(other.numerator), other.denominator)
        context = self.top.context()
        return Ratio(context.constant(other), context.constant(1))

    def __add__(self, other: Any) -> Any:
        if not isinstance(other, _NUMBERS):
            return NotImplemented
        if other == 0:
            return self
        other = self._like(other)
        shared = self.bottom.gcd(other.bottom)
        mine, theirs = self.bottom / shared, other.bottom / shared
        top = self.top * theirs + other.top * mine
        if top.is_zero():
            return self._like(0)
        common = top.gcd(shared)
        return Ratio(top / common, mine * (other.bottom / common))

    def __mul__(self, other: Any) -> Any:
        if not isinstance(other, _NUMBERS):
            return NotImplemented
        other = self._like(other)
        a, b = self.top.gcd(other.bottom), other.top.gcd(self.bottom)
        return Ratio((self.top / a) * (other.top / b), (self.bottom / b) * (other.bottom / a))

    def __pow__(self, power: Any) -> Ratio:
        if not isinstance(power, int):
            return self._refuse(power)
        if power < 0 and self.top.is_zero():
            raise ZeroDivisionError
        top, bottom = (self.top, self.bottom) if power >= 0 else (self.bottom, self.top)
        return Ratio(top ** abs(power), bottom ** abs(power))

    def __neg__(self) -> Ratio:
        return Ratio(-self.top, self.bottom)

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __truediv__(self, other: Any) -> Any:
        return self * self._like(other) ** -1 if isinstance(other, _NUMBERS) else NotImplemented

    def __rtruediv__(self, other: Any) -> Any:
        return self**-1 * other

    def __eq__(self, other: Any) -> bool:
        if not isinstance(other, Ratio) and other == 0:
            return self.top.is_zero()
        other = self._like(other)
        return self.top == other.top and self.bottom == other.bottom

    def _refuse(self, other: Any) -> Any:
        raise InputError(
            "A parameter in a comparison, Min, Max, floor or exponent needs a number as its value."
        )

    __radd__, __rmul__ = __add__, __mul__
    __lt__ = __le__ = __gt__ = __ge__ = __floordiv__ = __mod__ = __rmod__ = __rpow__ = _refuse


_NUMBERS = (Ratio, int, Fraction, flint.fmpq)


class _Full(Exception):
    """More symbols turned up than the ring has room for."""


class Field:
    """Ratios in symbols that are added as they turn up."""

    def __init__(self, room: int) -> None:
        self.context = flint.fmpq_mpoly_ctx.get(("x", room), "lex")
        self.symbols: dict[Any, Ratio] = {}

    @classmethod
    def run(cls, job: Callable[[Field], Result]) -> Result:
        """Run `job` in the smallest ring that holds its symbols, since spare ones cost time."""
        room = 8
        while True:
            try:
                return job(cls(room))
            except _Full:
                room *= 2

    def __call__(self, expr: Any) -> Any:
        """`expr` as a number or a Ratio. What is not a sum, product or whole power is a symbol."""
        if expr.is_Rational or expr.is_Float:
            return Fraction(expr.p, expr.q) if expr.is_Rational else Fraction(repr(float(expr)))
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

    def formula(self, value: Any) -> Any:
        """`value` as a factored SymPy expression."""
        if not isinstance(value, Ratio):
            return sympy.Rational(int(value.numerator), int(value.denominator))
        factors = []
        for polynomial, sign in ((value.top, 1), (value.bottom, -1)):
            constant, parts = polynomial.factor()
            factors += [self.formula(constant) ** sign]
            factors += [self._expanded(part) ** (sign * int(power)) for part, power in parts]
        return sympy.Mul(*factors)

    def _expanded(self, polynomial: Any) -> Any:
        terms = []
        for powers, coefficient in polynomial.terms():
            factors = [
                symbol ** int(power) for symbol, power in zip(self.symbols, powers, strict=False) if power
            ]
            terms.append(sympy.Mul(self.formula(coefficient), *factors))
        return sympy.Add(*terms)
