"""Symbols for the coefficients of a series, to write claims and equations with."""

from typing import Any

import sympy
from sympy.core.symbol import Str

from .._compilation.values import checked_order
from .._declaration.things import Count, Occupancy, expression, things
from .._errors import InputError


class Coefficient(sympy.Expr):
    """Arguments: the order, then an observable's name and indices, or particles and counters."""

    is_commutative = True
    is_number = False

    @property
    def order(self) -> int:
        return int(self.args[0])

    @property
    def observable(self) -> str | None:
        return self.args[1].name if len(self.args) > 1 and isinstance(self.args[1], Str) else None

    @property
    def particles(self) -> list[Any]:
        return [arg for arg in self.args[1:] if isinstance(arg, Occupancy)]

    @property
    def counts(self) -> dict[Any, Any]:
        pairs = (arg.as_independent(Count, as_Add=False) for arg in self.args[1:] if arg.has(Count))
        return {counter.kind_of: amount for amount, counter in pairs}

    def _sympystr(self, printer: Any) -> str:
        if self.observable:
            return f"c{self.order}({', '.join([self.observable, *map(printer._print, self.args[2:])])})"
        return f"c{self.order}({', '.join(map(printer._print, self.args[1:])) or 'empty'})"

    def _latex(self, printer: Any) -> str:
        if self.observable:
            name, indices = self.observable.replace("_", r"\_"), ",".join(map(printer._print, self.args[2:]))
            return rf"{{\mathrm{{{name}}}^{{({self.order})}}_{{{indices}}}}}"
        inside = r"\,".join(map(printer._print, self.args[1:])) or r"\varnothing"
        return rf"c_{{{self.order}}}\left({inside}\right)"


def coefficient(order: int, *what: Any) -> Any:
    """The coefficient of `small ** order`, as a SymPy symbol.

    Of a state, with particles from rear to front: `coefficient(2, R[i], R[j])`, `coefficient(1, nothing)`.
    Of an observable: `coefficient(1, "current")`, `coefficient(1, "density", i)`.
    """
    order = sympy.Integer(checked_order(order))
    if what and isinstance(what[0], str):
        return Coefficient(order, Str(what[0]), *(expression(index, "An index") for index in what[1:]))
    particles, counters = [], []
    for part in what:
        found = things(expression(part, "A state"), "A state")
        particles += (own := [thing for _, thing in found if not isinstance(thing, Count)])
        counters += [amount * thing for amount, thing in found if isinstance(thing, Count)]
        if len(own) > 1 or not all(isinstance(thing, Occupancy) for thing in own):
            raise InputError("List particles one by one, from rear to front: coefficient(2, R[i], R[j]).")
    return Coefficient(order, *particles, *counters)
