"""A networkx graph as the sites of a lattice, and its edges and attributes as functions of the sites."""

from __future__ import annotations

import hashlib
import numbers
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping
from fractions import Fraction
from typing import TYPE_CHECKING, Any

import sympy
from sympy.printing.printer import Printer

from markovseries._base.errors import InputError, unknown
from markovseries._base.types import Condition, Expression

if TYPE_CHECKING:
    import networkx as nx

Sites = tuple[int, ...]


class Table(sympy.Atom):
    """A number for each site, or for each pair of sites. It is 0 where there is no entry."""

    name: str
    entries: Mapping[Sites, Fraction]
    digest: str

    def __new__(cls, name: str, entries: Mapping[Sites, Fraction]) -> Table:
        table = super().__new__(cls)
        table.name, table.entries = name, entries
        table.digest = hashlib.sha256(repr(sorted(entries.items())).encode()).hexdigest()
        return table

    def __getnewargs__(self) -> tuple[object, ...]:
        return self.name, self.entries

    def _hashable_content(self) -> tuple[object, ...]:
        return self.name, self.digest

    def _sympystr(self, printer: Printer) -> str:
        return self.name


class Lookup(sympy.Expr):
    """An entry of a table. Arguments: the table, then the sites. As a condition it holds unless it is 0."""

    is_commutative = True
    is_number = False
    is_real = True

    @property
    def holds(self) -> Condition:
        return sympy.Ne(self, 0)

    def __and__(self, other: Condition) -> Condition:
        return self.holds & other

    def __or__(self, other: Condition) -> Condition:
        return self.holds | other

    def __invert__(self) -> Condition:
        return ~self.holds

    __rand__, __ror__ = __and__, __or__

    def _sympystr(self, printer: Printer) -> str:
        return f"{self.args[0]}({', '.join(map(printer._print, self.args[1:]))})"

    def _latex(self, printer: Printer) -> str:
        name = self.args[0].name.replace("_", r"\_")
        return rf"\mathrm{{{name}}}_{{{','.join(map(printer._print, self.args[1:]))}}}"


class Network:
    """A copy of a graph, with a site number for each node."""

    def __init__(self, graph: nx.Graph) -> None:
        if not hasattr(graph, "is_directed") or not len(graph):
            raise InputError("The graph must be a networkx graph with at least one node.")
        self.sites = _numbered(list(graph))
        self._nodes = [((self.sites[node],), dict(data)) for node, data in graph.nodes(data=True)]
        self._edges = [
            ((self.sites[source], self.sites[target]), dict(data))
            for source, target, data in graph.to_directed(as_view=True).edges(data=True)
        ]

    def site(self, node: Hashable) -> int:
        if not isinstance(node, Hashable) or node not in self.sites:
            raise unknown("node", node, map(str, self.sites))
        return self.sites[node]

    def at_edge(self, source: Expression, target: Expression, attribute: str | None) -> Expression:
        if attribute is None:
            return _looked_up("edge", ((pair, 1) for pair, _ in self._edges), source, target)
        for pair, data in self._edges:
            if attribute not in data:
                start, end = (node for site in pair for node in self.sites if self.sites[node] == site)
                raise InputError(
                    f"The edge {start!r} -> {end!r} has no '{attribute}' attribute. Give it one."
                )
        values = ((pair, data[attribute]) for pair, data in self._edges)
        return _looked_up(attribute, values, source, target)

    def at_node(self, site: Expression, attribute: str) -> Expression:
        values = [(own, data[attribute]) for own, data in self._nodes if attribute in data]
        if not values:
            raise unknown("node attribute", attribute, {str(key) for _, data in self._nodes for key in data})
        return _looked_up(attribute, values, site)


def _numbered(nodes: list[Any]) -> dict[Hashable, int]:
    """The site of each node. Whole numbers stay as they are, since `P[3]` must mean node 3."""
    whole = sorted(int(node) for node in nodes if isinstance(node, numbers.Integral))
    if not whole:
        return {node: site for site, node in enumerate(nodes, 1)}
    if whole != list(range(whole[0], whole[0] + len(nodes))):
        raise InputError(
            "Nodes that are whole numbers are site numbers, so all nodes must be, with no gap. "
            "Rename them with networkx.relabel_nodes(graph, str) or convert_node_labels_to_integers."
        )
    return {site: site for site in whole}


def _looked_up(name: str, values: Iterable[tuple[Sites, object]], *sites: Expression) -> Expression:
    """The value at `sites`, as the sum of term * table(sites) over the distinct terms of the values."""
    tables: dict[Expression, dict[Sites, Fraction]] = defaultdict(lambda: defaultdict(Fraction))
    for own, value in values:
        for term in sympy.Add.make_args(_as_formula(value, name)):
            number, rest = term.as_coeff_Mul()
            tables[rest][own] += Fraction(repr(float(number))) if number.is_Float else Fraction(str(number))
    return sympy.Add(*(rest * Lookup(Table(name, dict(table)), *sites) for rest, table in tables.items()))


def _as_formula(value: object, name: str) -> Expression:
    try:
        formula = sympy.sympify(int(value) if isinstance(value, bool) else value, strict=True)
    except sympy.SympifyError:
        formula = None
    if not isinstance(formula, sympy.Expr) or formula.has(sympy.nan, sympy.oo, -sympy.oo, sympy.zoo):
        raise InputError(f"The attribute '{name}' must be a finite number or a formula, not {value!r}.")
    return formula
