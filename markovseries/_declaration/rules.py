"""Rules and observables."""

from dataclasses import dataclass
from typing import Any

import sympy

from .._errors import InputError
from .things import Change, checked_name, condition, expression, things


class Rule:
    """A named transition: `Rule("hop", R[i] >> R[i + 1], omega[i], when=i < L)`.

    It fires at exactly `rate` whenever what it takes is there, what it puts fits, and `when` holds.
    A symbol in a site is an index, and the rule applies wherever all of its sites are on the lattice.
    """

    def __init__(self, name: str, change: Change, rate: Any, when: Any = None) -> None:
        self.name = checked_name(name, "rule")
        if not isinstance(change, Change):
            raise InputError(f"Rule '{name}' needs a change such as R[i] >> R[i + 1], not {change!r}.")
        self.change = change
        self.rate = expression(rate, f"The rate of rule '{name}'")
        self.when = condition(when, f"The guard of rule '{name}'")
        self._takes = things(change.takes, f"The left side of rule '{name}'")
        self._puts = things(change.puts, f"The right side of rule '{name}'")

    def _expressions(self) -> list[Any]:
        return [self.change.takes, self.change.puts, self.rate, self.when]

    def __repr__(self) -> str:
        takes, puts = (side if side != 0 else "nothing" for side in (self.change.takes, self.change.puts))
        guard = "" if self.when == sympy.true else f"  when {self.when}"
        return f"{self.name}: {takes} -> {puts}  at {self.rate}{guard}"


@dataclass(frozen=True)
class Mean:
    quantity: Any
    over: tuple[Any, Any, Any] | None
    is_probability: bool = False

    def _expressions(self) -> list[Any]:
        return [self.quantity, *(self.over or ())[1:]]

    def __repr__(self) -> str:
        span = " for {} = {}..{}".format(*self.over) if self.over else ""
        if self.is_probability and isinstance(self.quantity, sympy.Piecewise):
            return f"probability({self.quantity.args[0].cond}){span}"
        return f"mean({self.quantity}){span}"


@dataclass(frozen=True)
class Flux:
    rules: tuple[str, ...]
    per_site: bool

    def _expressions(self) -> list[Any]:
        return []

    def __repr__(self) -> str:
        return f"flux({', '.join(self.rules)})" + (" per site" if self.per_site else "")


Observable = Mean | Flux


def _span(over: Any) -> tuple[Any, Any, Any] | None:
    if over is None:
        return None
    if not (isinstance(over, tuple | list) and len(over) == 3 and isinstance(over[0], sympy.Symbol)):
        raise InputError(f"`over` must be (symbol, first, last), not {over!r}.")
    return over[0], expression(over[1], "The start of `over`"), expression(over[2], "The end of `over`")


def mean(quantity: Any, over: Any = None) -> Mean:
    """The steady-state mean of a formula in the state. Each index in it gives the result an axis.

    `over=(m, first, last)` sets the range of one index.
    """
    return Mean(expression(quantity, "The argument of mean()"), _span(over))


def probability(event: Any, over: Any = None) -> Mean:
    """The probability of a condition, or that every thing in a pattern such as `R[i] + R[j]` is there."""
    what = "The argument of probability()"
    if not isinstance(event, sympy.Expr):
        return Mean(sympy.Piecewise((1, condition(event, what)), (0, True)), _span(over), True)
    factors = [
        thing if len(thing.args) == 2 else sympy.Piecewise((1, thing >= count), (0, True))
        for count, thing in things(expression(event, what), what)
    ]
    if not factors:
        raise InputError("probability(nothing) is always 1. For an empty lattice use Eq(lattice.all, 0).")
    return Mean(sympy.Mul(*factors), _span(over), True)


def flux(*rules: str, per_site: bool = False) -> Flux:
    """How often the named rules fire per unit time: in all, or by the site of the rearmost particle taken."""
    if not rules or len(set(rules)) < len(rules):
        raise InputError("flux() needs one or more rule names, each given once.")
    return Flux(tuple(checked_name(name, "rule") for name in rules), per_site)
