"""The value of a claim's formula at given sizes, indices and rates, with sums and products as in a paper."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import sympy

from markovseries._base.errors import InputError
from markovseries._base.types import Expression
from markovseries._model.coefficients import Coefficient
from markovseries._model.variables import Count, Occupancy, Variable
from markovseries._symbolic.algebra.rational_functions import Ratio

Bindings = Mapping[sympy.Basic, int]  # the sizes and indices, and a state's counters and occupied sites
_RELATIONS: dict[str, Callable[[Any, Any], bool]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": lambda a, b: a <= b <= a,
    "!=": lambda a, b: not a <= b <= a,
}
_LONGEST_LOOP, _LARGEST_EXPONENT = 100_000, 100_000


class Undefined(ArithmeticError):
    """The formula has no value there."""


class Computed(sympy.Dummy):
    """A symbol that stands for what a function returns."""

    function: Callable[[Evaluator, Bindings], Any]


@dataclass
class Evaluator:
    """Evaluates formulas in fractions or Ratios, and in floats only where a function has no exact value."""

    rate: Callable[[Expression], Any]  # of a symbol, or of a list's entry at a site
    coefficient: Callable[[Coefficient, Sequence[Any], Bindings], Any] = lambda *_: 0
    known: dict[object, Any] = field(default_factory=dict)

    def __call__(self, expr: sympy.Basic, bound: Bindings) -> Any:
        try:
            return self._value(expr, bound)
        except (ZeroDivisionError, OverflowError):
            raise Undefined from None

    def _value(self, expr: sympy.Basic, bound: Bindings) -> Any:
        if expr.is_Rational:
            return expr.p if expr.q == 1 else Fraction(expr.p, expr.q)
        if isinstance(expr, Computed):
            return expr.function(self, bound)
        if isinstance(expr, sympy.Indexed):
            return self.rate(expr.base[tuple(self._whole(index, bound) for index in expr.indices)])
        if expr.is_Symbol:
            return bound[expr] if expr in bound else self.rate(expr)
        if expr.is_Add:
            return sum(self._value(arg, bound) for arg in expr.args)
        if expr.is_Mul:
            return math.prod(self._value(arg, bound) for arg in expr.args)
        if isinstance(expr, Coefficient):
            return self.coefficient(expr, [self._value(place, bound) for place in expr.places], bound)
        if isinstance(expr, Count):
            return bound[expr]
        if isinstance(expr, Occupancy):
            return bound.get(Occupancy(expr.kind_of, sympy.Integer(self._whole(expr.site, bound))), 0)
        if isinstance(expr, sympy.Sum | sympy.Product):
            return self._loop(expr, bound)
        if isinstance(expr, sympy.Piecewise):
            branch = next((pair.expr for pair in expr.args if self._value(pair.cond, bound)), sympy.nan)
            return self._value(branch, bound)
        if isinstance(expr, sympy.And | sympy.Or):
            return (all if isinstance(expr, sympy.And) else any)(self._value(arg, bound) for arg in expr.args)
        if expr.is_Pow:
            return self._power(expr, bound)
        args = [self._value(arg, bound) for arg in expr.args]
        return _RELATIONS[expr.rel_op](*args) if expr.is_Relational else _applied(expr, args)

    def _whole(self, expr: Expression, bound: Bindings) -> int:
        if (value := self._value(expr, bound)) % 1:
            raise Undefined
        return int(value)

    def _power(self, expr: sympy.Pow, bound: Bindings) -> Any:
        exponent = self._value(expr.exp, bound)
        divides_by_factorial = isinstance(expr.base, sympy.factorial) and exponent < 0
        if divides_by_factorial and self._whole(expr.base.args[0], bound) < 0:
            return 0  # 1/(-1)! = 0
        base = self._value(expr.base, bound)
        if abs(exponent) > _LARGEST_EXPONENT:
            raise InputError(f"The exponent of {expr} is too large to check.")
        if exponent % 1:
            return _applied(expr, [base, exponent])
        return (Fraction(base) if isinstance(base, int) else base) ** int(exponent)

    def _loop(self, loop: sympy.Sum | sympy.Product, bound: Bindings) -> Any:
        """A Sum or Product. Unless it reads the state or a coefficient, its value is cached in `known`."""
        *inner, (index, low, high) = loop.limits
        if low.is_infinite or high.is_infinite:
            return self._series(loop, bound)
        if loop not in self.known:
            body = loop.func(loop.function, *inner) if inner else loop.function
            self.known[loop] = body, None if loop.has(Variable, Coefficient) else list(loop.free_symbols)
        body, symbols = self.known[loop]
        key = None if symbols is None else (loop, *map(bound.get, symbols))
        if key is None or key not in self.known:
            steps = range(self._whole(low, bound), self._whole(high, bound) + 1)
            if len(steps) > _LONGEST_LOOP:
                raise InputError(f"{loop} has too many terms to check.")
            terms = (self._value(body, {**bound, index: step}) for step in steps)
            self.known[key] = sum(terms) if isinstance(loop, sympy.Sum) else math.prod(terms)
        return self.known[key]

    def _series(self, loop: Expression, bound: Bindings) -> Any:
        if loop.has(Coefficient, Variable, sympy.Indexed):
            raise InputError(f"{loop} has no end, so it cannot be checked. Give it one.")
        numbers = {symbol: _as_sympy(self._value(symbol, bound)) for symbol in loop.free_symbols}
        if (total := loop.xreplace(numbers).doit()).has(sympy.Sum, sympy.Product):
            raise InputError(f"{loop} was not found in closed form, so it cannot be checked.")
        return _as_number(total)


def _applied(expr: sympy.Basic, args: list[Any]) -> Any:
    if expr.func in (sympy.Min, sympy.Max):
        return (min if expr.func == sympy.Min else max)(args)
    try:
        return _as_number(expr.func(*map(_as_sympy, args)) if args else expr)
    except (TypeError, ValueError) as error:
        raise error if isinstance(error, InputError) else Undefined from None


def _as_sympy(value: Any) -> sympy.Basic:
    if isinstance(value, Ratio):
        raise InputError("A function of a rate needs a number as its value.")
    return sympy.sympify(value)


def _as_number(value: sympy.Basic) -> Any:
    if value in (sympy.true, sympy.false):
        return bool(value)
    if value.is_Rational:
        return value.p if value.q == 1 else Fraction(value.p, value.q)
    if value.atoms(sympy.core.function.AppliedUndef) or not value.is_number:
        raise InputError(f"{value} has no numerical value. Write it out.")
    if not (value.is_real and value.is_finite):
        raise Undefined
    return float(value)
