"""Symbols for the steady state P = sum_n c_n * small**n and its coefficients, for claims and equations."""

from __future__ import annotations

import sympy
from sympy.core.symbol import Str
from sympy.printing.printer import Printer

from markovseries._base.arguments import checked_order
from markovseries._base.errors import InputError
from markovseries._base.types import Expression, Formula
from .variables import Count, Kind, Occupancy, expression, reactants_of


class Coefficient(sympy.Expr):
    """The symbol c_n(...). Its arguments are n, then an observable's name and indices, or a state's parts."""

    is_commutative = True
    is_number = False

    @property
    def order(self) -> int:
        return int(self.args[0])

    @property
    def observable(self) -> str | None:
        return self.args[1].name if len(self.args) > 1 and isinstance(self.args[1], Str) else None

    @property
    def particles(self) -> list[Occupancy]:
        return [arg for arg in self.args[1:] if isinstance(arg, Occupancy)]

    @property
    def counts(self) -> dict[Kind, Expression]:
        pairs = (arg.as_independent(Count, as_Add=False) for arg in self.args[1:] if arg.has(Count))
        return {counter.kind_of: amount for amount, counter in pairs}

    @property
    def places(self) -> list[Expression]:
        """An observable's indices, or the sites and then the counts of a state."""
        if self.observable:
            return list(self.args[2:])
        return [*(particle.site for particle in self.particles), *self.counts.values()]

    def _listed(self, printer: Printer) -> str:
        if self.observable:
            return ", ".join([self.observable, *map(printer._print, self.args[2:])])
        return ", ".join(map(printer._print, self.args[1:])) or "empty"

    def _sympystr(self, printer: Printer) -> str:
        return f"c{self.order}({self._listed(printer)})"

    def _latex(self, printer: Printer) -> str:
        if self.observable:
            name, indices = self.observable.replace("_", r"\_"), ",".join(map(printer._print, self.args[2:]))
            return rf"{{\mathrm{{{name}}}^{{({self.order})}}_{{{indices}}}}}"
        inside = r"\,".join(map(printer._print, self.args[1:])) or r"\varnothing"
        return rf"c_{{{self.order}}}\left({inside}\right)"


class Stationary(Coefficient):
    """A value in the steady state. That is order 0 of a model in which nothing is small."""

    def _sympystr(self, printer: Printer) -> str:
        return f"{'mean' if self.observable else 'P'}({self._listed(printer)})"

    def _latex(self, printer: Printer) -> str:
        plain = super()._latex(printer)
        return plain.replace("^{(0)}", "", 1) if self.observable else plain.replace("c_{0}", "P", 1)


class AnyState(Stationary):
    """The probability of the state that the counters and occupancies in a formula belong to."""

    def _sympystr(self, printer: Printer) -> str:
        return "P(C)"

    _latex = _sympystr


def coefficient(order: int, *what: str | Formula) -> Coefficient:
    """Make the SymPy symbol for a coefficient of `small ** order`, to write a claim with.

    Parameters
    ----------
    order : int
    *what
        A state, as its particles from rear to front and its counters. Or an observable's name and indices.

    Returns
    -------
    sympy.Expr

    Raises
    ------
    InputError
        If particles are not listed one by one.

    Examples
    --------
    >>> P = ms.Lattice(1, 9).particle("P")
    >>> ms.coefficient(2, P[1], P[4]), ms.coefficient(1, ms.nothing), ms.coefficient(1, "density", 3)
    (c2(P[1], P[4]), c1(empty), c1(density, 3))
    """
    order = sympy.Integer(checked_order(order))
    if what and isinstance(what[0], str):
        return Coefficient(order, Str(what[0]), *(expression(index, "An index") for index in what[1:]))
    particles, counters = [], []
    for part in what:
        found = reactants_of(expression(part, "A state"), "A state")
        own = [variable for _, variable in found if not isinstance(variable, Count)]
        particles += own
        counters += [amount * variable for amount, variable in found if isinstance(variable, Count)]
        if len(own) > 1 or not all(isinstance(variable, Occupancy) for variable in own):
            raise InputError("List particles one by one, from rear to front: coefficient(2, R[i], R[j]).")
    return Coefficient(order, *particles, *counters)


def stationary(*what: str | Formula) -> Stationary:
    """Make the SymPy symbol for a value in the steady state itself, to write a claim with.

    It is the sum over n of `coefficient(n, *what) * small ** n`, where that converges.

    Parameters
    ----------
    *what
        A state or an observable, as for `coefficient`. With nothing, it is the probability of any state C,
        and the rest of the claim is a formula in the counters and occupancies of C.

    Returns
    -------
    sympy.Expr

    Raises
    ------
    InputError
        If particles are not listed one by one.

    Examples
    --------
    >>> ms.stationary("current"), ms.stationary(2 * ms.counter("n")), ms.stationary()
    (mean(current), P(2*n), P(C))
    """
    return (Stationary if what else AnyState)(*coefficient(0, *what).args)
