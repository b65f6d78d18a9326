"""A claim: an equation between coefficients and formulas, checked against its model."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import sympy

from markovseries._base.errors import InputError, unknown
from markovseries._base.types import Condition, Expression, Values
from markovseries._model.coefficients import AnyState, Coefficient, Stationary
from markovseries._model.model import Model
from markovseries._model.variables import Kind, Variable, by_name, condition, expression, names_in
from markovseries._symbolic.algebra.regions import Region, Undecided, where, with_when
from .setting import Setting, geometry_of, setting_of

EMPTY = Stationary(sympy.S.Zero)


@dataclass(frozen=True)
class Claim:
    """lhs = rhs, wherever `when` holds and the `subjects`, the coefficients on the left, exist."""

    setting: Setting
    lhs: Expression
    rhs: Expression
    when: Condition
    subjects: tuple[Coefficient, ...]

    @cached_property
    def symbols(self) -> set[Coefficient]:
        return sympy.Tuple(self.lhs, self.rhs, self.when, *self.subjects).atoms(Coefficient)

    @cached_property
    def order(self) -> int | None:
        """The highest order of its coefficients, or None for a claim about the steady state itself."""
        if any(isinstance(symbol, Stationary) for symbol in self.symbols):
            return None
        return max(symbol.order for symbol in self.symbols)

    @cached_property
    def indices(self) -> list[sympy.Symbol]:
        parameters = self.setting.rates | names_in(*self.setting.wholes) | set(self.setting.model.parameters)
        return [sympy.Symbol(name) for name in sorted(names_in(*self.subjects) - parameters)]

    @cached_property
    def is_about_every_state(self) -> bool:
        return any(isinstance(symbol, AnyState) for symbol in self.symbols)

    @cached_property
    def domain(self) -> Condition:
        """`when`, less what it says about rates."""
        tests = sympy.And.make_args(self.when)
        return sympy.And(*(test for test in tests if not names_in(test) & self.setting.rates))

    @cached_property
    def sizes(self) -> Condition:
        """What `when` says about sizes alone."""
        tests = sympy.And.make_args(self.domain)
        return sympy.And(*(test for test in tests if not test.has(Variable, Coefficient, *self.indices)))

    def sizes_in(self, region: Region) -> list[Region]:
        if not (found := where(with_when(self.sizes), region)):
            raise Undecided("it applies to no size")
        return found

    @property
    def limits_length(self) -> bool:
        tests = (test for test in sympy.And.make_args(self.sizes) if not isinstance(test, sympy.Ne))
        return any(self.setting.length in test.free_symbols for test in tests)

    @cached_property
    def everything(self) -> sympy.Tuple:
        """All formulas of the claim and of its model."""
        model = self.setting.model
        parts = map(self.setting.plain, (*model.structure.expressions(), *geometry_of(model)))
        return sympy.Tuple(self.lhs, self.rhs, self.when, *parts)

    @cached_property
    def numbers(self) -> list[int]:
        """The integers in the claim and its model: sizes near which its truth may change."""
        ratios = self.everything.atoms(sympy.Rational)
        return sorted({abs(int(n)) for ratio in ratios for n in (ratio.p, ratio.q, ratio)})


def claim_of(model: Model, equation: object, when: Condition | None, values: Values | None) -> Claim:
    sides, test = _sides(equation), by_name(condition(when, "`when`"))
    kinds = {isinstance(symbol, Stationary) for symbol in sympy.Tuple(*sides, test).atoms(Coefficient)}
    if len(kinds) > 1:
        raise InputError("A claim is about `coefficient`s or about `stationary` values. Use one of the two.")
    is_expanded, mentioned = kinds == {False}, names_in(*sides)
    if is_expanded and model.structure.expansion_parameter() in mentioned | names_in(test):
        raise InputError(f"A claim about coefficients cannot contain '{model.small}'. Use ms.stationary.")
    setting = setting_of(model, values, when=test, mentioned=mentioned, is_expanded=is_expanded)
    return claim_in(setting, equation, test)


def claim_in(setting: Setting, equation: object, when: Condition = sympy.true) -> Claim:
    """The claim that `equation` makes in a setting, with the values put in and a coefficient on the left."""
    model, sides = setting.model, _sides(equation)
    for symbol in sympy.Tuple(*sides, when).atoms(Coefficient):
        _check_symbol(model, symbol)
    for kind in sympy.Tuple(*sides, when).atoms(Kind):
        is_any_particle = kind.lattice and not kind.name and model.structure.kinds_of(kind)
        if kind not in model.structure.kinds and not is_any_particle:
            raise InputError(f"'{kind}' in the claim is not one of this model's own particles or counters.")
    lhs, rhs, when = map(setting.plain, (*sides, when))
    when = when.replace(
        lambda part: isinstance(part, sympy.Eq) and not sympy.cancel(part.lhs - part.rhs),
        lambda _: sympy.true,
    )
    if not lhs.has(Coefficient):
        lhs, rhs = rhs, lhs
    if isinstance(lhs * EMPTY, Stationary):  # The left side is P(C) / P(empty).
        lhs, rhs = lhs * EMPTY, rhs * EMPTY
    subjects = [symbol for symbol in lhs.atoms(Coefficient) if not symbol.has(sympy.Dummy)]
    subjects.sort(key=lambda symbol: (-symbol.order, str(symbol)))
    claim = Claim(setting, lhs, rhs, when, tuple(subjects))
    _check_names(claim)
    return claim


def _sides(equation: object) -> list[Expression]:
    if not isinstance(equation, sympy.Eq) or not equation.has(Coefficient):
        raise InputError(f"A claim is sympy.Eq(coefficient(...), formula), not {equation!r}.")
    return [by_name(expression(side, "A side of a claim")) for side in equation.args]


def _check_symbol(model: Model, symbol: Coefficient) -> None:
    if not (name := symbol.observable):
        return
    if name not in model.observables:
        raise unknown("observable", name, model.observables)
    if not model.structure.is_mean(name):
        raise InputError(
            f"Claims are about means and fluxes, and '{name}' is {model.observables[name]}. "
            "State the claim in those, or use derive for one size."
        )
    if len(symbol.places) != (needed := model.structure.axes(name)):
        raise InputError(f"Observable '{name}' takes {needed} indices, but {symbol} has another number.")


def _check_names(claim: Claim) -> None:
    setting, whole = claim.setting, sympy.Tuple(claim.lhs, claim.rhs, claim.when)
    if not claim.symbols:
        raise InputError("With these values no coefficient is left in the claim. Check them.")
    known = {*setting.model.parameters, *setting.rates, *names_in(*setting.wholes, *setting.values.values())}
    for name in names_in(whole) - known - names_in(*claim.indices):
        raise unknown("parameter, or index on the claim's left side, called", name, sorted(known))
    if claim.order is not None and setting.model.small in names_in(whole):
        raise InputError(
            f"A value puts '{setting.model.small}' into a claim about coefficients. Drop that value."
        )
    bare = whole.xreplace(dict.fromkeys(claim.symbols, sympy.Dummy()))
    for variable in () if claim.is_about_every_state else bare.atoms(Variable):
        raise InputError(f"'{variable}' depends on the state, so the claim must be about ms.stationary().")
