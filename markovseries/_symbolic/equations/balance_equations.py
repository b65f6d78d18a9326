"""The balance equations of one order, listed case by case."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import sympy

from markovseries._base import progress
from markovseries._base.arguments import checked_order
from markovseries._base.errors import InputError
from markovseries._base.types import Condition, Expression, Values
from markovseries._model.chain import Chain
from markovseries._model.coefficients import Coefficient
from markovseries._model.model import Model
from markovseries._model.variables import Occupancy
from markovseries._symbolic.algebra.regions import Region, Undecided, cases, merged, where
from markovseries._symbolic.claims.setting import setting_of
from .emptying import check_emptying
from .lattice_balance import Balance


@dataclass(frozen=True)
class Equation:
    """`equation` holds for `state` wherever `when` does. `case` is bulk, contact, boundary or empty."""

    state: Coefficient
    case: str
    when: Condition
    equation: sympy.Eq

    def __str__(self) -> str:
        tests = sorted(map(_relation, sympy.And.make_args(self.when))) if self.when != sympy.true else []
        return f"{', '.join([self.case, *tests])}:\n  {self.equation.lhs} = {self.equation.rhs}"


def _relation(test: Condition) -> str:
    return f"{test.lhs} {test.rel_op.replace('==', '=')} {test.rhs}"


class Equations(list[Equation]):
    """A list of the cases of one order, from `balance_equations`.

    Each has a `state`, a `case` (bulk, contact, boundary or empty), a condition `when` and an `equation`.

    Attributes
    ----------
    assuming : sympy condition
        The cases cover every state of a lattice for which this holds.

    Examples
    --------
    >>> ms.balance_equations(ms.load_model("tasep"), 1).latex().splitlines()[-1] == r"\\end{aligned}"
    True
    """

    assuming: Condition

    def __repr__(self) -> str:
        return "\n".join([f"assuming {self.assuming}", *map(str, self)])

    def latex(self) -> str:
        rows = [rf"&\text{{assuming }} {sympy.latex(self.assuming)}"]
        for each in self:
            tests = "" if each.when == sympy.true else f", {sympy.latex(each.when)}"
            rows += [rf"&\text{{{each.case}}}{tests}:", rf"&\qquad {sympy.latex(each.equation)}"]
        return "\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}"

    def _repr_latex_(self) -> str:
        return f"$${self.latex()}$$"


def balance_equations(model: Model | Chain, order: int, values: Values | None = None) -> Equations:
    """Write the equations c_n Q0 = -sum(c_(n-k) Q_k) of one order, with symbolic sites and sizes.

    A lattice of symbolic length is taken to be long, so that its two ends are separate cases.

    Parameters
    ----------
    model : Model
    order : int
    values : mapping, optional
        Parameters to fix.

    Returns
    -------
    Equations

    Raises
    ------
    InputError
        If the model has no equations that hold for every size.

    Examples
    --------
    >>> "bulk" in [each.case for each in ms.balance_equations(ms.load_model("tasep"), 1)]
    True
    """
    if not isinstance(model, Model):
        raise InputError("Balance equations need a Model declared by rules.")
    try:
        with progress.job("equations"):
            return _listed(Balance(setting_of(model, values), order := checked_order(order)), order)
    except Undecided as reason:
        raise InputError(f"No equations for every size, because {reason}. Use derive for one size.") from None


def _listed(balance: Balance, order: int) -> Equations:
    names = [n for n in ("i", "j", "m", "n", "p", "r", "s", "t") if n not in balance.model.parameters]
    if order >= len(names):
        raise Undecided("the order is too high")
    sites = sympy.symbols(names[:order])
    margins = [order * balance.plain(k.size) + 2 * order + 2 for k in balance.kinds]
    lengths = [
        balance.ends(k)[1] - balance.ends(k)[0] - m for k, m in zip(balance.kinds, margins, strict=True)
    ]
    long = balance.region.within(
        *(length for length in lengths if not balance.region.within(length).is_empty)
    )
    check_emptying(balance, long)
    found = Equations()
    found.assuming = sympy.And(*long.conditions(Region(long.variables)))
    for count in range(order, -1, -1):
        for particles, counts in balance.states(sites[:count]):
            own = balance.symbol(order, particles, counts)
            if not particles and counts == balance.environments[0]:
                others = balance.average(
                    order, lambda *state: sympy.Integer(state != ((), balance.environments[0]))
                )
                sides = sympy.Tuple(1, int(order == 0) - others)
            else:
                sides = sympy.Tuple(*balance.sides(order, particles, counts))
            for valid in where(balance.in_order(particles), long.within(variables=sites[:count][::-1])):
                for region, (exits, rest) in merged(cases(sides, valid)):
                    solved, rest = region.equalities(), _with_indices(rest, sympy.symbols(names[count:]))
                    # With no way in or out, the state is never reached.
                    sides_here = (
                        [(exits or 1) * own, _collected(rest)] if exits != 0 or rest == 0 else [0, rest]
                    )
                    equation = sympy.Eq(
                        *(sympy.sympify(s).xreplace(solved) for s in sides_here), evaluate=False
                    )
                    tests = sympy.And(*region.conditions(long.within(variables=sites)))
                    state = own.xreplace(solved)
                    found.append(Equation(state, _case(balance, particles, region), tests, equation))
    return found


def _with_indices(expr: Expression, spare: list[sympy.Symbol]) -> Expression:
    """Give the indices of sums names to read, from the inside out."""
    if not isinstance(expr, sympy.Sum):
        return expr.func(*(_with_indices(arg, spare) for arg in expr.args)) if expr.has(sympy.Sum) else expr
    named = expr.xreplace(dict(zip(expr.variables, spare, strict=False)))
    return sympy.Sum(_with_indices(named.function, spare[len(expr.limits) :]), *named.limits)


def _collected(expr: Expression) -> Expression:
    return sympy.collect(expr, list(expr.atoms(Coefficient))) if expr.is_Add else expr


def _case(balance: Balance, particles: Sequence[Occupancy], region: Region) -> str:
    if not particles:
        return "empty"
    labels = []
    for rear, front in zip(particles, particles[1:], strict=False):
        if region.implies(balance.plain(rear.kind_of.size) - (front.site - rear.site)):
            labels.append("contact")
    for p in particles:
        (first, last), size = balance.ends(p.kind_of), balance.plain(p.kind_of.size)
        if region.implies(first + size - p.site - 1) or region.implies(p.site - last + size - 1):
            labels.append("boundary")
    return " and ".join(dict.fromkeys(labels)) or "bulk"
