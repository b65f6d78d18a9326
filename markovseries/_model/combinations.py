"""Arithmetic on observables. It gives a SymPy formula, in which each mean or flux is a `Part`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import sympy

from markovseries._base.errors import InputError
from markovseries._base.types import Expression
from .rules import Arithmetic, Flux, Mean
from .variables import Part, Variable, as_rational, unwrapped


@dataclass(frozen=True)
class Combination(Arithmetic):
    """An observable that is a formula in others, as a variance is."""

    formula: Expression

    def _sympy_(self) -> Expression:
        return self.formula

    def __repr__(self) -> str:
        return str(self.formula)

    @cached_property
    def in_parts(self) -> Expression:
        """The formula with each parameter as the mean of a constant, so that all else is a rational."""
        return _in_parts(self.formula)

    @property
    def parts(self) -> list[Part]:
        return sorted(self.in_parts.atoms(Part), key=str)

    def mapped(self, change: Callable[[Mean | Flux], Mean | Flux | None]) -> Combination | None:
        """This combination with `change` applied to each part, or None if that drops one."""
        changed = {part: change(part.observable) for part in self.parts}
        if None in changed.values():
            return None
        if all(new == part.observable for part, new in changed.items()):
            return self
        return Combination(self.in_parts.xreplace({part: Part(new) for part, new in changed.items()}))


Observable = Mean | Flux | Combination


def as_observable(given: object, name: str) -> Observable:
    if isinstance(given, Observable):
        return given
    if not isinstance(given, sympy.Expr) or not given.has(Part):
        raise InputError(
            f"Observable '{name}' is {given!r}. It must be made with mean(), probability() or flux()."
        )
    if isinstance(given, Part):
        return given.observable
    for variable in given.atoms(Variable):
        raise InputError(f"Observable '{name}' has '{variable}' outside mean(). Put it inside one.")
    combination = Combination(unwrapped(given))
    for other in combination.in_parts.find(_is_unsupported):
        raise InputError(f"Observable '{name}' has {other}. Observables combine by + - * / and fixed powers.")
    return combination


def _is_unsupported(expr: Expression) -> bool:
    is_arithmetic = expr.is_Add or expr.is_Mul or (expr.is_Pow and expr.exp.is_Rational)
    return not (is_arithmetic or expr.is_Rational or isinstance(expr, Part))


def _in_parts(expr: Expression) -> Expression:
    if expr.is_Float:
        return as_rational(expr)
    if expr.is_Add or expr.is_Mul or (expr.is_Pow and (expr.exp.is_Integer or expr.has(Part))):
        return expr.func(*map(_in_parts, expr.args))
    return expr if expr.is_Rational or expr.has(Part) else Part(Mean(expr, None))
