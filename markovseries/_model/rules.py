"""Rules, and the plain observables: means, probabilities and fluxes."""

from __future__ import annotations

import numbers
from dataclasses import dataclass

import sympy

from markovseries._base.errors import InputError
from markovseries._base.types import Condition, Expression, Formula, Span
from .variables import Change, Part, checked_name, condition, expression, reactants_of

_HIGHEST_CUMULANT = 100  # Its factorial must be a float.


class Rule:
    """A named transition.

    It fires at exactly `rate` whenever what it takes is there, what it puts fits, and `when` holds. A symbol
    in a site is an index, and the rule applies wherever all of its sites are on the lattice.

    Parameters
    ----------
    name : str
    change : pattern >> pattern
        What it takes, and what it puts.
    rate : number or sympy.Expr
        In parameters, indices and the state.
    when : sympy condition, optional
    over : (symbol, first, last), optional
        The range of one index, such as the size k of a burst `nothing >> k * n`.

    Raises
    ------
    InputError
        If a side is not a sum of particles and counters.

    Examples
    --------
    >>> P, i = ms.Lattice(1, 9).particle("P"), sympy.Symbol("i")
    >>> ms.Rule("hop", P[i] >> P[i + 1], 2, when=i < 5)
    hop: P[i] -> P[i + 1]  at 2  when i < 5
    """

    over: tuple[sympy.Symbol, Expression, Expression] | None = None

    def __init__(
        self,
        name: str,
        change: Change,
        rate: Formula,
        when: Condition | None = None,
        *,
        over: Span | None = None,
    ) -> None:
        self.name = checked_name(name, "rule")
        if not isinstance(change, Change):
            raise InputError(f"Rule '{name}' needs a change such as R[i] >> R[i + 1], not {change!r}.")
        self.change = change
        self.rate = expression(rate, f"The rate of rule '{name}'")
        self.when = condition(when, f"The guard of rule '{name}'")
        self.over = _span(over)
        self.reactants = reactants_of(change.takes, f"The left side of rule '{name}'")
        self.products = reactants_of(change.puts, f"The right side of rule '{name}'")

    def expressions(self) -> list[Expression]:
        return [self.change.takes, self.change.puts, self.rate, self.when, *(self.over or ())[1:]]

    def __repr__(self) -> str:
        takes, puts = (side if side != 0 else "nothing" for side in (self.change.takes, self.change.puts))
        guard = "" if self.when == sympy.true else f"  when {self.when}"
        return f"{self.name}: {takes} -> {puts}  at {self.rate}{guard}{_shown(self.over)}"


class Arithmetic:
    """The base of observables, which add, multiply and divide as SymPy's expressions do."""

    __array_ufunc__ = None  # A NumPy number then leaves the operation to this class.

    def _sympy_(self) -> Expression:
        return Part(self)

    def __add__(self, other: Arithmetic | Formula) -> Expression:
        return self._sympy_() + other

    def __sub__(self, other: Arithmetic | Formula) -> Expression:
        return self._sympy_() - other

    def __rsub__(self, other: Formula) -> Expression:
        return other - self._sympy_()

    def __mul__(self, other: Arithmetic | Formula) -> Expression:
        return self._sympy_() * other

    def __truediv__(self, other: Arithmetic | Formula) -> Expression:
        return self._sympy_() / other

    def __rtruediv__(self, other: Formula) -> Expression:
        return other / self._sympy_()

    def __pow__(self, exponent: Formula) -> Expression:
        return self._sympy_() ** exponent

    def __rpow__(self, base: Formula) -> Expression:
        return base ** self._sympy_()

    def __abs__(self) -> Expression:
        return abs(self._sympy_())

    def __neg__(self) -> Expression:
        return -self._sympy_()

    __radd__, __rmul__ = __add__, __mul__


@dataclass(frozen=True)
class Mean(Arithmetic):
    """The sum of P(C) * quantity(C) over all states C."""

    quantity: Expression
    over: tuple[sympy.Symbol, Expression, Expression] | None
    is_probability: bool = False

    def expressions(self) -> list[Expression]:
        return [self.quantity, *(self.over or ())[1:]]

    def __repr__(self) -> str:
        span = _shown(self.over)
        if self.is_probability and isinstance(self.quantity, sympy.Piecewise):
            return f"probability({self.quantity.args[0].cond}){span}"
        return f"mean({self.quantity}){span}"


@dataclass(frozen=True)
class Flux(Arithmetic):
    """The limit of kappa(N(t)) / t, where the rules fire N(t) times and kappa is this cumulant."""

    rules: tuple[str, ...]
    per_site: bool
    cumulant: int = 1

    def expressions(self) -> list[Expression]:
        return []

    def __repr__(self) -> str:
        cumulant = f", cumulant={self.cumulant}" * (self.cumulant > 1)
        return f"flux({', '.join(self.rules)}{cumulant})" + " per site" * self.per_site


def _span(over: Span | None) -> tuple[sympy.Symbol, Expression, Expression] | None:
    if over is None:
        return None
    if not (isinstance(over, tuple | list) and len(over) == 3 and isinstance(over[0], sympy.Symbol)):
        raise InputError(f"`over` must be (symbol, first, last), not {over!r}.")
    first, last = expression(over[1], "The start of `over`"), expression(over[2], "The end of `over`")
    if first.is_infinite or last.is_infinite:
        raise InputError(f"`over` needs finite ends, not {over!r}. End it where the terms no longer matter.")
    return over[0], first, last


def _shown(over: tuple[sympy.Symbol, Expression, Expression] | None) -> str:
    return " for {} = {}..{}".format(*over) if over else ""


def mean(quantity: Formula, over: Span | None = None) -> Mean:
    """Declare the mean of a formula in the state: the sum of P(C) * quantity(C) over all states C.

    Parameters
    ----------
    quantity : sympy.Expr
        Each index in it gives the result an axis.
    over : (symbol, first, last), optional
        The range of one index.

    Returns
    -------
    observable
        For a `Model`.

    Raises
    ------
    InputError
        If `quantity` is no formula.

    Examples
    --------
    >>> ms.mean(ms.counter("n") ** 2)
    mean(n**2)
    """
    return Mean(expression(quantity, "The argument of mean()"), _span(over))


def probability(event: Expression | Condition, over: Span | None = None) -> Mean:
    """Declare the probability of an event: the sum of P(C) over the states C in which it holds.

    Parameters
    ----------
    event : sympy condition or pattern
        A pattern such as `P[i] + P[j]` holds if all of it is there.
    over : (symbol, first, last), optional
        The range of one index.

    Returns
    -------
    observable
        For a `Model`.

    Raises
    ------
    InputError
        If `event` is neither.

    Examples
    --------
    >>> ms.probability(ms.counter("n") > 3)
    probability(n > 3)
    """
    what = "The argument of probability()"
    if not isinstance(event, sympy.Expr):
        return Mean(sympy.Piecewise((1, condition(event, what)), (0, True)), _span(over), True)
    factors = [
        variable if len(variable.args) == 2 else sympy.Piecewise((1, variable >= count), (0, True))
        for count, variable in reactants_of(expression(event, what), what)
    ]
    if not factors:
        raise InputError("probability(nothing) is always 1. For an empty lattice use Eq(lattice.all, 0).")
    return Mean(sympy.Mul(*factors), _span(over), True)


def flux(*rules: str, per_site: bool = False, cumulant: int = 1) -> Flux:
    """Declare how often rules fire per unit time: the sum of P(C) * rate(C) over all states C.

    If they fire N(t) times up to time t, that is the limit of mean(N(t)) / t. The k-th cumulant of N(t) grows
    in proportion to t too, and its slope measures the noise: for k = 2 it is the limit of var(N(t)) / t.

    Parameters
    ----------
    *rules : str
        Their names.
    per_site : bool
        Give a profile, by the site of the rearmost particle taken.
    cumulant : int
        The k above. It counts all sites together.

    Returns
    -------
    observable
        For a `Model`.

    Raises
    ------
    InputError
        If no rule is named, or one twice, or a cumulant is asked for by site.

    Examples
    --------
    >>> ms.flux("hop", per_site=True)
    flux(hop) per site
    >>> ms.flux("exit", cumulant=2) / ms.flux("exit")
    flux(exit, cumulant=2)/flux(exit)
    """
    if not rules or len(set(rules)) < len(rules):
        raise InputError("flux() needs one or more rule names, each given once.")
    is_whole = isinstance(cumulant, numbers.Integral) and not isinstance(cumulant, bool)
    if not (is_whole and 1 <= cumulant <= _HIGHEST_CUMULANT):
        raise InputError(f"The cumulant is a whole number from 1 to {_HIGHEST_CUMULANT}, not {cumulant!r}.")
    if per_site and cumulant > 1:
        raise InputError("A cumulant counts all sites together. To count at one site, give it its own rule.")
    return Flux(tuple(checked_name(name, "rule") for name in rules), per_site, int(cumulant))
