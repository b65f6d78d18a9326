"""A claim: an equation between coefficients and formulas, checked against its model."""

from __future__ import annotations

import sympy

from .._declaration.coefficients import Coefficient
from .._declaration.model import Model
from .._declaration.variables import Kind, by_name, condition, names_in
from .._errors import InputError, unknown
from .._types import Condition, Expression
from .balance import substituted


class Claim:
    """It is made for every index at which `when` holds and the coefficients on its left side exist."""

    def __init__(
        self, model: Model, equation: sympy.Eq, when: Condition | None, values: dict[str, Expression]
    ) -> None:
        if not isinstance(equation, sympy.Eq) or not equation.has(Coefficient):
            raise InputError(f"A claim is sympy.Eq(coefficient(...), formula), not {equation!r}.")
        self.model, self.values = model, values
        self.lhs, self.rhs = (substituted(side, values) for side in equation.args)
        if not self.lhs.has(Coefficient):
            self.lhs, self.rhs = self.rhs, self.lhs
        self.when = substituted(condition(when, "`when`"), values)
        whole = sympy.Tuple(self.lhs, self.rhs, self.when)
        symbols = whole.atoms(Coefficient)
        for symbol in symbols:
            self._check(symbol)
        self.order = max(symbol.order for symbol in symbols)
        self.subjects = [s for s in self.lhs.atoms(Coefficient) if not s.has(sympy.Dummy)]
        self.subjects.sort(key=lambda symbol: (-symbol.order, str(symbol)))
        known = {*model.parameters, *names_in(*values.values())}
        self.indices = [sympy.Symbol(name) for name in sorted(names_in(*self.subjects) - known)]
        for name in names_in(whole) - known - names_in(*self.indices):
            raise unknown("parameter, or index on the claim's left side, called", name, sorted(known))
        if model.structure.expansion_parameter() in names_in(by_name(equation)):
            raise InputError(f"A claim is about coefficients, so it cannot contain '{model.small}'.")

    def _check(self, symbol: Coefficient) -> None:
        model = self.model
        for kind in symbol.atoms(Kind) - set(model.structure.kinds):
            raise InputError(f"'{kind}' in {symbol} is not one of this model's own particles or counters.")
        if name := symbol.observable:
            if name not in model.observables:
                raise unknown("observable", name, model.observables)
            if len(symbol.args) - 2 != (needed := model.structure.axes(name)):
                raise InputError(
                    f"Observable '{name}' takes {needed} indices, but {symbol} has another number."
                )
