"""What a state is made of: lattices, particles and counters, as SymPy expressions."""

from __future__ import annotations

import math
import uuid
from collections.abc import Hashable
from dataclasses import dataclass
from fractions import Fraction
from typing import TYPE_CHECKING, Any

import sympy
from sympy.printing.printer import Printer

from markovseries._base.errors import InputError
from markovseries._base.types import Condition, Expression, Formula
from .networks import Lookup, Network

if TYPE_CHECKING:
    import networkx as nx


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

    @property
    def is_on_ring(self) -> bool:
        return self.lattice is not None and self.lattice.ring

    def _hashable_content(self) -> tuple[object, ...]:
        return self.name, self.lattice.token if self.lattice else "", self.size

    def _sympystr(self, printer: Printer) -> str:
        return self.name or "lattice"

    def _latex(self, printer: Printer) -> str:
        return r"\mathrm{" + str(self).replace("_", r"\_") + "}"

    def __getitem__(self, site: Formula | Hashable) -> Quantity:
        """The particle at `site`: itself in a rule, and 0 or 1 in a formula."""
        assert self.lattice
        return Quantity(Occupancy(self, _site(self.lattice, site, f"The site of '{self}'")))

    def __mul__(self, count: Formula) -> Quantity:
        """`count` particles of this kind, for an initial state."""
        return Quantity(Unplaced(self)) * count

    __rmul__ = __mul__

    @property
    def all(self) -> Quantity:
        """All these particles: in a formula, their number. A rule takes all, or puts one wherever it fits."""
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
        return printer._print(self.kind_of)

    _latex = _sympystr


class Count(Variable):
    """The value of a counter."""


class Unplaced(Variable):
    """A particle of an initial state that goes to the first site where it fits."""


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
    """A wrapper that keeps `>>` available on sums and multiples, which SymPy's own classes lack."""

    is_commutative = True
    is_number = False
    _op_priority = 20.0

    def _eval_is_real(self) -> bool | None:
        """Whether the wrapped formula is real. SymPy asks this of I * quantity too, as in `floor`."""
        return self.args[0].is_real

    def __add__(self, other: Formula) -> Quantity:
        return Quantity(self.args[0] + unwrapped(sympy.sympify(other, strict=True)))

    def __mul__(self, other: Formula) -> Quantity:
        return Quantity(self.args[0] * unwrapped(sympy.sympify(other, strict=True)))

    __radd__ = __add__
    __rmul__ = __mul__

    def __rshift__(self, other: Expression) -> Change:
        if not isinstance(other, sympy.Expr):
            self.__rrshift__(other)
        return Change(expression(self, "The left side of >>"), expression(other, "The right side of >>"))

    def __rrshift__(self, other: object) -> Change:
        raise InputError(f"Each side of >> is a sum of particles and counters, or ms.nothing, not {other!r}.")

    def _sympystr(self, printer: Printer) -> str:
        inner = printer._print(self.args[0])
        return inner if isinstance(self.args[0], Variable) else f"({inner})"

    def _latex(self, printer: Printer) -> str:
        inner = printer._print(self.args[0])
        return inner if isinstance(self.args[0], Variable) else rf"\left({inner}\right)"


class StateSum(sympy.Sum):
    """A sum over sites. With fixed ends SymPy would take it for a number, and try to compare it."""

    is_number = False


class Part(sympy.AtomicExpr):
    """A mean or a flux, inside a formula that combines several."""

    observable: Any  # Its classes come later, in rules.py.
    is_commutative = True

    def __new__(cls, observable: Any) -> Part:
        part = super().__new__(cls)
        part.observable = observable
        return part

    def __getnewargs__(self) -> tuple[object, ...]:
        return (self.observable,)

    def _hashable_content(self) -> tuple[object, ...]:
        return repr(self.observable), sympy.Tuple(*self.observable.expressions())

    def _sympystr(self, printer: Printer) -> str:
        return repr(self.observable)


nothing = Quantity(sympy.S.Zero)


@dataclass(frozen=True)
class Change:
    """What `takes >> puts` evaluates to."""

    takes: Expression
    puts: Expression


class Lattice:
    """A row or a ring of sites, on which particles exclude each other. See `from_graph` for networks.

    In a formula, `lattice[i]` and `lattice.all` count its particles of every kind.

    Parameters
    ----------
    first, last : int or sympy.Expr
        Both are included. Two lattices with equal ends are still two lanes.
    ring : bool
        Make site `last + 1` site `first` again, in rules, in formulas and under long particles.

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
    ring = False
    network: Network | None = None

    def __init__(self, first: Formula, last: Formula, *, ring: bool = False) -> None:
        self.first = expression(first, "The first site of a lattice")
        self.last = expression(last, "The last site of a lattice")
        self.ring = bool(ring)
        # Two lanes with equal ends are two lattices, also after pickling.
        self.token = uuid.uuid4().hex

    @classmethod
    def from_graph(cls, graph: nx.Graph) -> Lattice:
        """Make a lattice with a site for each node of a graph. `P[node]` is the particle at a node.

        Parameters
        ----------
        graph : networkx graph
            An undirected edge leads both ways. Nodes that are whole numbers are their own site numbers,
            and any others are numbered from 1 in the graph's order.

        Returns
        -------
        Lattice

        Raises
        ------
        InputError
            If the graph is empty, or its whole numbers have gaps.

        Examples
        --------
        >>> import networkx as nx
        >>> grid, (i, j) = ms.Lattice.from_graph(nx.grid_2d_graph(3, 3)), sympy.symbols("i j")
        >>> P = grid.particle("P")
        >>> ms.Rule("hop", P[i] >> P[j], grid.edge(i, j)), P[0, 1]
        (hop: P[i] -> P[j]  at edge(i, j), P[2])
        """
        network = Network(graph)
        lattice = cls(min(network.sites.values()), max(network.sites.values()))
        lattice.network = network
        return lattice

    @property
    def nodes(self) -> list[Hashable]:
        """The nodes of its graph, in the order of the sites and so of a profile."""
        return list(self._network().sites)

    def edge(
        self, source: Formula | Hashable, target: Formula | Hashable, attribute: str | None = None
    ) -> Expression:
        """The graph's adjacency matrix: 1 at an edge, or that edge's `attribute`, and 0 elsewhere."""
        network = self._network()
        start, end = (_fixed_site(self, node, "An end of an edge") for node in (source, target))
        return network.at_edge(start, end, attribute)

    def node(self, site: Formula | Hashable, attribute: str) -> Expression:
        """A node's `attribute` in the graph, and 0 at a node that has none."""
        return self._network().at_node(_fixed_site(self, site, "The site of a node"), attribute)

    def _network(self) -> Network:
        if self.network is None:
            raise InputError(f"{self} has no graph. Make a lattice with Lattice.from_graph.")
        return self.network

    def particle(self, name: str, size: Formula = 1) -> Kind:
        """A kind of particle. At site i it covers i to i + size - 1, and may overhang the end."""
        if self.network and size != 1:
            raise InputError(f"'{name}' has size {size}, but a particle on a graph covers one node.")
        return Kind(checked_name(name, "particle"), self, expression(size, f"The size of '{name}'"))

    def __getitem__(self, site: Formula | Hashable) -> Quantity:
        return Kind("", self, sympy.S.One)[site]

    @property
    def all(self) -> Quantity:
        return Kind("", self, sympy.S.One).all

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Lattice) and self.token == other.token

    def __hash__(self) -> int:
        return hash(self.token)

    def __repr__(self) -> str:
        return f"Lattice({self.first}, {self.last}{', ring=True' * self.ring})"


def _site(lattice: Lattice, site: Formula | Hashable, what: str) -> Expression:
    """A site as an expression: a formula, or the number of a graph's node."""
    if lattice.network and not isinstance(site, sympy.Basic):
        site = lattice.network.site(site)
    return expression(site, what)


def _fixed_site(lattice: Lattice, site: Formula | Hashable, what: str) -> Expression:
    if (found := _site(lattice, site, what)).has(Variable):
        raise InputError(f"{what} is {found}, which depends on the state. Use an index and a guard.")
    return found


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


def unwrapped(expr: Expression) -> Expression:
    return expr.replace(Quantity, lambda inner: inner)


def expression(value: object, what: str, is_initial: bool = False) -> Expression:
    """`value` as a SymPy expression. Strings are refused, because SymPy would `eval` them."""
    try:
        expr = sympy.sympify(value, strict=True)
    except sympy.SympifyError:
        expr = None
    if isinstance(expr, Kind | sympy.IndexedBase):
        raise InputError(f"{what} uses '{expr}' without a site. Write {expr}[i].")
    if not isinstance(expr, sympy.Expr):
        raise InputError(f"{what} must be a number or a SymPy expression, not {value!r}.")
    for particle in () if is_initial else expr.atoms(Unplaced):
        raise InputError(f"{what} uses '{particle}' without a site. Write {particle}[i].")
    for part in expr.atoms(Part):
        raise InputError(
            f"{what} uses {part}, which is no function of the state. "
            "Combine observables outside mean(), as in mean(n**2) - mean(n)**2."
        )
    return unwrapped(expr)


def condition(value: Condition | None, what: str) -> Condition:
    """`value` as a SymPy condition, with None for always."""
    if value is None:
        return sympy.true
    if isinstance(value, Lookup):
        return value.holds
    if isinstance(value, bool):
        raise InputError(
            f"{what} is the constant {value}. Python's == and != do not build conditions: "
            "write sympy.Eq(a, b) or sympy.Ne(a, b), and join conditions with & and |."
        )
    if not isinstance(value, sympy.logic.boolalg.Boolean) or isinstance(value, sympy.Symbol):
        raise InputError(f"{what} must be a comparison such as i < L or gate > 0, not {value!r}.")
    return unwrapped(value)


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
        if not isinstance(variable, Count | Unplaced) and count != 1:
            raise InputError(
                f"{what} has {term}, but a site holds one particle. Name each site, or start with "
                f"initial={count}*{variable.kind_of}."
            )
        if isinstance(variable, Occupancy) and variable.site.has(Variable):
            raise InputError(f"{what} has {term}, whose site depends on the state. Use an index and a guard.")
        if isinstance(variable, Occupancy) and not variable.kind_of.name:
            raise InputError(f"{what} has lattice[{variable.site}]. Name the kind of particle instead.")
        found.append((count, variable))
    return found


def as_rational(number: Expression) -> sympy.Rational:
    """A number as a rational. A float is the decimal that it prints as, with all the digits it was given."""
    if not number.is_Float:
        return number
    is_double = math.isfinite(float(number)) and sympy.Rational(float(number)) == sympy.Rational(number)
    return sympy.Rational(repr(float(number)) if is_double else str(number))


def as_fraction(number: Expression) -> Fraction:
    return Fraction(*map(int, as_rational(number).as_numer_denom()))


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
