"""The balance equations of one order, listed case by case."""

import itertools
from dataclasses import dataclass

import sympy

from markovseries._base import progress
from markovseries._base.arguments import checked_order
from markovseries._base.errors import InputError
from markovseries._base.types import Condition, Expression, Values
from markovseries._model.chain import Chain
from markovseries._model.coefficients import Coefficient
from markovseries._model.model import Model
from markovseries._symbolic.algebra.regions import Region, Substitution, Undecided, cases, merged, where
from markovseries._symbolic.claims.setting import setting_of
from markovseries._symbolic.claims.verdict import spelled
from .emptying import check_emptying
from .lattice_balance import Balance, Particles


@dataclass(frozen=True)
class Equation:
    """`equation` holds for `state` wherever `when` does. `case` is bulk, contact, boundary or empty."""

    state: Coefficient
    case: str
    when: Condition
    equation: sympy.Eq

    def __str__(self) -> str:
        tests = sorted(map(spelled, sympy.And.make_args(self.when))) if self.when != sympy.true else []
        return f"{', '.join([self.case, *tests])}:\n  {self.equation.lhs} = {self.equation.rhs}"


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
    symbols = sympy.symbols(names)
    long = balance.region
    for kind in balance.kinds:
        first, last = balance.ends(kind)
        spare_sites = last - first - order * balance.plain(kind.size) - 2 * order - 2
        if not balance.region.within(spare_sites).is_empty:
            long = long.within(spare_sites)
    check_emptying(balance, long)
    found = Equations()
    found.assuming = sympy.And(*long.conditions(Region(long.variables)))
    for count in range(order, -1, -1):
        sites, spare = symbols[:count], symbols[count:]
        for particles, counts in balance.states(sites):
            own = balance.symbol(order, particles, counts)
            if not particles and counts == balance.initial:
                sides = sympy.Tuple(1, balance.normalisation(order))
            else:
                sides = sympy.Tuple(*balance.sides(order, particles, counts))
            for valid in where(balance.in_order(particles), long.within(variables=sites[::-1])):
                for region, (exits, rest) in merged(cases(sides, valid)):
                    solved = region.equalities()
                    equation = _equation(own, exits, _with_indices(rest, spare), solved)
                    tests = sympy.And(*region.conditions(long.within(variables=symbols[:order])))
                    case = _case(balance, particles, region)
                    found.append(Equation(own.xreplace(solved), case, tests, equation))
    return found


def _equation(own: Expression, exits: Expression, rest: Expression, solved: Substitution) -> sympy.Eq:
    """exits * own = rest. A state with no way in or out is never reached, so then own = 0."""
    lhs = own if exits == 0 and rest == 0 else exits * own
    if exits != 0 and rest.is_Add:
        rest = sympy.collect(rest, list(rest.atoms(Coefficient)))
    return sympy.Eq(lhs.xreplace(solved), rest.xreplace(solved), evaluate=False)


def _with_indices(expr: Expression, spare: list[sympy.Symbol]) -> Expression:
    """Give the indices of sums names to read, from the inside out."""
    if not isinstance(expr, sympy.Sum):
        return expr.func(*(_with_indices(arg, spare) for arg in expr.args)) if expr.has(sympy.Sum) else expr
    named = expr.xreplace(dict(zip(expr.variables, spare, strict=False)))
    return sympy.Sum(_with_indices(named.function, spare[len(expr.limits) :]), *named.limits)


def _case(balance: Balance, particles: Particles, region: Region) -> str:
    if not particles:
        return "empty"
    labels = []
    for rear, front in itertools.pairwise(particles):
        if region.implies(balance.plain(rear.kind_of.size) - (front.site - rear.site)):
            labels.append("contact")
    for p in particles:
        (first, last), size = balance.ends(p.kind_of), balance.plain(p.kind_of.size)
        if region.implies(first + size - p.site - 1) or region.implies(p.site - last + size - 1):
            labels.append("boundary")
    return " and ".join(dict.fromkeys(labels)) or "bulk"
