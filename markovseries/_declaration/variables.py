"""What a state is made of: lattices, particles and counters, as SymPy expressions."""

from __future__ import annotations

import uuid
from dataclasses import dataclass

import sympy
from sympy.printing.printer import Printer

from .._errors import InputError
from .._types import Condition, Expression, Formula


class Kind(sympy.Atom):
    """A kind of particle, or a counter (no lattice; `size` is then its maximum)."""

    name: str
    lattice: Lattice | None
    size: Expression
    _iterable = False
    __iter__ = None

    def __new__(cls, name: str, lattice: Lattice | None, size: Expression) -> Kind:
        kind = super().__new__(cls)
        kind.name, kind.lattice, kind.size = name, lattice, size
        return kind

    def __getnewargs__(self) -> tuple[object, ...]:
        return self.name, self.lattice, self.size

    @property
    def ends(self) -> tuple[Expression, Expression]:
        """The first and last site of a particle's lattice."""
        assert self.lattice
        return self.lattice.first, self.lattice.last

    def _hashable_content(self) -> tuple[object, ...]:
        return self.name, self.lattice.token if self.lattice else "", self.size

    def _sympystr(self, printer: Printer) -> str:
        return self.name or "lattice"

    def _latex(self, printer: Printer) -> str:
        return r"\mathrm{" + str(self).replace("_", r"\_") + "}"

    def __getitem__(self, site: Formula) -> Quantity:
        """The particle at `site`: itself in a rule, and 0 or 1 in a formula."""
        return Quantity(Occupancy(self, expression(site, f"The site of '{self}'")))

    @property
    def all(self) -> Quantity:
        """Their number in a formula. A rule takes them all, or puts one wherever one fits."""
        return Quantity(Total(self))


class Variable(sympy.Expr):
    """A number that depends on the state."""

    is_commutative = True
    is_number = False
    is_real = True

    @property
    def kind_of(self) -> Kind:
        return self.args[0]

    def _sympystr(self, printer: Printer) -> str:
        return str(self.kind_of)

    def _latex(self, printer: Printer) -> str:
        return printer._print(self.kind_of)


class Count(Variable):
    """The value of a counter."""


class Total(Variable):
    """Every particle of one kind."""

    def _sympystr(self, printer: Printer) -> str:
        return f"{self.kind_of}.all"

    def _latex(self, printer: Printer) -> str:
        return printer._print(self.kind_of) + r"_{\mathrm{all}}"


class Occupancy(Variable):
    """1 if a particle of this kind is at this site, else 0."""

    @property
    def site(self) -> Expression:
        return self.args[1]

    def _sympystr(self, printer: Printer) -> str:
        return f"{self.kind_of}[{printer._print(self.site)}]"

    def _latex(self, printer: Printer) -> str:
        return f"{printer._print(self.kind_of)}_{{{printer._print(self.site)}}}"


class Quantity(sympy.Expr):
    """Keeps `>>` available on sums and multiples, which SymPy's own classes lack."""

    is_commutative = True
    is_number = False
    is_real = True
    _op_priority = 20.0

    def __add__(self, other: Formula) -> Quantity:
        return Quantity(self.args[0] + _unwrapped(sympy.sympify(other, strict=True)))

    def __mul__(self, other: Formula) -> Quantity:
        return Quantity(self.args[0] * _unwrapped(sympy.sympify(other, strict=True)))

    __radd__ = __add__
    __rmul__ = __mul__

    def __rshift__(self, other: Expression) -> Change:
        if not isinstance(other, sympy.Expr):
            self.__rrshift__(other)
        return Change(self.args[0], expression(other, "The right side of >>"))

    def __rrshift__(self, other: object) -> Change:
        raise InputError(f"Each side of >> is a sum of particles and counters, or ms.nothing, not {other!r}.")

    def _sympystr(self, printer: Printer) -> str:
        inner = printer._print(self.args[0])
        return inner if isinstance(self.args[0], Variable) else f"({inner})"

    def _latex(self, printer: Printer) -> str:
        inner = printer._print(self.args[0])
        return inner if isinstance(self.args[0], Variable) else rf"\left({inner}\right)"


nothing = Quantity(sympy.S.Zero)


@dataclass(frozen=True)
class Change:
    """What `takes >> puts` evaluates to."""

    takes: Expression
    puts: Expression


class Lattice:
    """A row of sites, on which particles exclude each other.

    In a formula, `lattice[i]` and `lattice.all` count its particles of every kind.

    Parameters
    ----------
    first, last : int or sympy.Expr
        Both are included. Two lattices with equal ends are still two lanes.

    Raises
    ------
    InputError
        If an end is no number or formula.

    Examples
    --------
    >>> ribosome = ms.Lattice(2, sympy.Symbol("L")).particle("R", size=10)
    >>> ribosome[2]
    R[2]
    """

    __iter__ = None

    def __init__(self, first: Formula, last: Formula) -> None:
        self.first = expression(first, "The first site of a lattice")
        self.last = expression(last, "The last site of a lattice")
        # Two lanes with equal ends are two lattices, also after pickling.
        self.token = uuid.uuid4().hex

    def particle(self, name: str, size: Formula = 1) -> Kind:
        """A kind of particle. At site i it covers i to i + size - 1, and may overhang the end."""
        return Kind(checked_name(name, "particle"), self, expression(size, f"The size of '{name}'"))

    def __getitem__(self, site: Formula) -> Quantity:
        return Kind("", self, sympy.S.One)[site]

    @property
    def all(self) -> Quantity:
        return Kind("", self, sympy.S.One).all

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Lattice) and self.token == other.token

    def __hash__(self) -> int:
        return hash(self.token)

    def __repr__(self) -> str:
        return f"Lattice({self.first}, {self.last})"


def counter(name: str, maximum: Formula | None = None) -> Quantity:
    """Declare a whole number from 0 up, such as the length of a queue.

    Parameters
    ----------
    name : str
    maximum : int or sympy.Expr, optional
        A rule that would take it past this cannot fire.

    Returns
    -------
    sympy.Expr
        In a rule, one unit of it. In a formula, its value.

    Raises
    ------
    InputError
        If the name is empty.

    Examples
    --------
    >>> n, lam = ms.counter("n"), sympy.Symbol("lam")
    >>> ms.Rule("pair", ms.nothing >> 2 * n, lam)
    pair: nothing -> 2*n  at lam
    """
    limit = sympy.oo if maximum is None else expression(maximum, f"The maximum of '{name}'")
    return Quantity(Count(Kind(checked_name(name, "counter"), None, limit)))


def checked_name(name: object, what: str) -> str:
    if not isinstance(name, str) or not name.strip():
        raise InputError(f"The name of a {what} must be a non-empty string, not {name!r}.")
    return name


def _unwrapped(expr: Expression) -> Expression:
    return expr.replace(Quantity, lambda inner: inner)


def expression(value: object, what: str) -> Expression:
    """`value` as a SymPy expression. Strings are refused, because SymPy would `eval` them."""
    try:
        expr = sympy.sympify(value, strict=True)
    except sympy.SympifyError:
        expr = None
    if isinstance(expr, Kind | sympy.IndexedBase):
        raise InputError(f"{what} uses '{expr}' without a site. Write {expr}[i].")
    if not isinstance(expr, sympy.Expr):
        raise InputError(f"{what} must be a number or a SymPy expression, not {value!r}.")
    return _unwrapped(expr)


def condition(value: Condition | None, what: str) -> Condition:
    """`value` as a SymPy condition, with None for always."""
    if value is None:
        return sympy.true
    if isinstance(value, bool):
        raise InputError(
            f"{what} is the constant {value}. Python's == and != do not build conditions: "
            "write sympy.Eq(a, b) or sympy.Ne(a, b), and join conditions with & and |."
        )
    if not isinstance(value, sympy.logic.boolalg.Boolean) or isinstance(value, sympy.Symbol):
        raise InputError(f"{what} must be a comparison such as i < L or gate > 0, not {value!r}.")
    return _unwrapped(value)


def reactants_of(pattern: Expression, what: str) -> list[tuple[Expression, Variable]]:
    """The (multiplicity, variable) pairs of one side of a rule."""
    found = []
    for term in sympy.Add.make_args(pattern) if pattern != 0 else ():
        count, variable = term.as_independent(Variable, as_Add=False)
        if variable.is_Add:
            found += reactants_of(sympy.Add(*(count * part for part in variable.args)), what)
            continue
        if not isinstance(variable, Variable) or count.is_negative:
            raise InputError(f"{what} must be a sum of particles and counters, but has {term}.")
        if not isinstance(variable, Count) and count != 1:
            raise InputError(f"{what} has {term}, but a site holds one particle. Name each site.")
        if isinstance(variable, Occupancy) and variable.site.has(Variable):
            raise InputError(f"{what} has {term}, whose site depends on the state. Use an index and a guard.")
        if isinstance(variable, Occupancy) and not variable.kind_of.name:
            raise InputError(f"{what} has lattice[{variable.site}]. Name the kind of particle instead.")
        found.append((count, variable))
    return found


def by_name(expr: Expression) -> Expression:
    """Drop assumptions, so that symbols with one name are one parameter."""
    bases = {
        item: sympy.IndexedBase(item.base.name)[tuple(by_name(index) for index in item.indices)]
        for item in expr.atoms(sympy.Indexed)
    }
    plain = {s: sympy.Symbol(s.name) for s in expr.atoms(sympy.Symbol) if not isinstance(s, sympy.Dummy)}
    return expr.xreplace(plain | bases)


def names_in(*exprs: Expression) -> set[str]:
    """The names of the free symbols, with `omega` for `omega[i]`."""
    return {s.name for expr in exprs for s in expr.free_symbols if isinstance(s, sympy.Symbol)}
