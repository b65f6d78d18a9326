"""SymPy expressions as small trees that evaluate without SymPy and without `eval`.

Evaluation is partial: parts that depend on the state stay as a state-dependent factor, whose leaves are
`cell` (0 or 1) and `count`. Each engine reads these in its own way.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import partial, reduce
from typing import Any, TypeAlias

import numpy as np
import sympy

from markovseries._base.errors import InputError
from markovseries._base.types import Expression, Scalar
from markovseries._model.networks import Lookup, Table
from markovseries._model.variables import Count, Kind, Occupancy, as_fraction
from . import float_steps

_LARGEST_EXPONENT = 10**7


@dataclass(frozen=True, slots=True)
class Node:
    """An operation on further nodes, or one of these with other `args`.

    number, irrational: its value.  name: its name.  item: a list's name, and indices.  table: a table, and
    sites.  site: a kind, and a site.  cell, count: its number.  sum, product: an index, its limits, a term.
    seed: the column of a number to differentiate by, and its value.
    """

    op: str
    args: tuple[Any, ...]


StateFactor: TypeAlias = "Node | Scalar"  # what is left of a formula once all but the state is known
StateFunction: TypeAlias = Callable[[Container[int], Sequence[int]], Any]  # of occupied cells and counts


def _elementwise(scalar: Callable[..., Any], vector: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *args: (vector if any(isinstance(a, np.ndarray) for a in args) else scalar)(*args)


def _power(base: Any, exponent: Any) -> Any:
    is_exact = isinstance(base, int | Fraction) and isinstance(exponent, int)
    if is_exact and abs(exponent) > _LARGEST_EXPONENT and abs(base) not in (0, 1):
        raise OverflowError  # Its digits would fill the memory.
    return base**exponent


def _are_equal(a: Any, b: Any) -> Any:
    """Equality by order, which a formula refuses: it may equal another for some values only."""
    return (a <= b) & (b <= a)


BINARY: dict[str, Callable[[Any, Any], Any]] = {
    "+": operator.add,
    "*": operator.mul,
    "/": operator.truediv,
    "pow": _elementwise(_power, np.power),  # A Fraction to the power of an array would be a float.
    "mod": operator.mod,
    "min": _elementwise(min, np.minimum),
    "max": _elementwise(max, np.maximum),
    "<": operator.lt,
    "<=": operator.le,
    "=": _are_equal,
    "!=": lambda a, b: _are_equal(a, b) ^ True,
    "&": operator.and_,
    "|": operator.or_,
}
UNARY: dict[str, Callable[[Any], Any]] = {"floor": lambda x: x // 1, "exp": np.exp, "log": np.log}
_STEPPED: dict[str, Callable[..., Any]] = {
    "floor": float_steps.floored,
    "mod": float_steps.modulo,
    **{op: lambda a, b, op=op: BINARY[op](float_steps.snapped(a, b), b) for op in ("<", "<=", "=", "!=")},
}
_DIRECT = {
    sympy.Add: "+",
    sympy.Mod: "mod",
    sympy.Min: "min",
    sympy.Max: "max",
    sympy.StrictLessThan: "<",
    sympy.LessThan: "<=",
    sympy.Equality: "=",
    sympy.Unequality: "!=",
    sympy.And: "&",
    sympy.Or: "|",
    sympy.floor: "floor",
    sympy.exp: "exp",
    sympy.log: "log",
}
_REWRITTEN: dict[type, Callable[..., Expression]] = {
    sympy.StrictGreaterThan: lambda a, b: sympy.Lt(b, a, evaluate=False),
    sympy.GreaterThan: lambda a, b: sympy.Le(b, a, evaluate=False),
    sympy.ceiling: lambda x: -sympy.floor(-x, evaluate=False),
    sympy.Abs: lambda x: sympy.Max(x, -x, evaluate=False),
    sympy.KroneckerDelta: lambda a, b: sympy.Piecewise((1, sympy.Eq(a, b)), (0, True)),
}


def symbol_name(symbol: sympy.Symbol) -> str:
    return f"{symbol.name}#{symbol.dummy_index}" if isinstance(symbol, sympy.Dummy) else symbol.name


def parse(expr: Expression, kinds: tuple[Kind, ...] = ()) -> Node:
    """The tree for `expr`. Particles and counters are numbered by their place in `kinds`."""

    def node(op: str, *args: Expression) -> Node:
        return Node(op, tuple(parse(arg, kinds) for arg in args))

    if expr in (sympy.true, sympy.false):
        return Node("number", (bool(expr),))
    if expr.is_Rational or expr.is_Float:
        return Node("number", (as_fraction(expr),))
    if expr.is_NumberSymbol:
        return Node("irrational", (float(expr),))
    if isinstance(expr, sympy.Symbol):
        return Node("name", (symbol_name(expr),))
    if isinstance(expr, sympy.Indexed):
        return Node("item", (expr.base.name, *(parse(index, kinds) for index in expr.indices)))
    if isinstance(expr, Occupancy):
        return Node("site", (kinds.index(expr.kind_of), parse(expr.site, kinds)))
    if isinstance(expr, Lookup):
        return Node("table", (expr.args[0], *(parse(site, kinds) for site in expr.args[1:])))
    if isinstance(expr, Count):
        return Node("count", ([kind for kind in kinds if not kind.lattice].index(expr.kind_of),))
    if expr.is_Mul or expr.is_Pow:
        # A true division keeps 49 / 49 at exactly 1.
        top, bottom = sympy.fraction(expr)
        return node("/", top, bottom) if bottom != 1 else node("*" if expr.is_Mul else "pow", *expr.args)
    if isinstance(expr, sympy.Piecewise):
        result = Node("undefined", ())
        for value, test in reversed(expr.args):
            result = Node("if", (parse(test, kinds), parse(value, kinds), result))
        return result
    if isinstance(expr, sympy.Sum | sympy.Product):
        result, op = parse(expr.function, kinds), "sum" if isinstance(expr, sympy.Sum) else "product"
        for index, low, high in expr.limits:
            result = Node(op, (symbol_name(index), parse(low, kinds), parse(high, kinds), result))
        return result
    if isinstance(expr, sympy.Not):
        return node("=", expr.args[0], sympy.false)
    if isinstance(expr, sympy.ITE | sympy.Xor | sympy.Implies):
        return parse(expr.to_nnf(), kinds)
    if expr.func in _REWRITTEN:
        return parse(_REWRITTEN[expr.func](*expr.args), kinds)
    if expr.func in _DIRECT:
        return node(_DIRECT[expr.func], *expr.args)
    raise InputError(
        f"{expr} is not supported. Use finite numbers, arithmetic, comparisons, Min, Max, Abs, floor, "
        "ceiling, Mod, exp, log, Piecewise, Sum and Product"
    )


def walk(node: object) -> Iterator[Node]:
    if isinstance(node, Node):
        yield node
        for arg in node.args:
            yield from walk(arg)


def names_read(tree: object) -> list[str]:
    """The plain names in a tree, in order and with repeats. Those of per-site lists are left out."""
    return [node.args[0] for node in walk(tree) if node.op == "name"]


def whole(value: Any, what: str) -> Any:
    """`value` as an int or an array of them."""
    if isinstance(value, int) or (isinstance(value, np.ndarray) and value.dtype.kind == "i"):
        return value
    if _is_rounded(value):
        value = np.vectorize(float_steps.snapped)(value, np.rint(value))[()]
    if not np.all(value // 1 == value):
        raise InputError(f"{what} must be a whole number, not {np.ravel(value)[0]}.")
    return value.astype(np.int64) if isinstance(value, np.ndarray) else int(value)


def _is_rounded(value: Any) -> bool:
    """Whether it is a float, or has one, that is not sure to be a whole number."""
    if isinstance(value, float):
        return not value.is_integer() or abs(value) >= float_steps.LARGEST_WHOLE
    is_float = getattr(value, "dtype", None) == np.float64
    return is_float and bool(((value != np.rint(value)) | (np.abs(value) >= float_steps.LARGEST_WHOLE)).any())


def _applied(op: str, *values: Any) -> Any:
    """An operation on numbers of any kind. Floats get the care that the kernels give them."""
    if op in _STEPPED and any(map(_is_rounded, values)):
        return np.vectorize(_STEPPED[op])(*values)[()]
    return UNARY[op](*values) if op in UNARY else reduce(BINARY[op], values)


def _cancel(terms: list[object]) -> bool:
    numbers = [term for term in terms if isinstance(term, int | float)]
    is_rounded = len(numbers) == len(terms) and any(term % 1 for term in numbers)
    return is_rounded and abs(sum(numbers)) < max(map(abs, numbers)) / 8


def _as_meant(value: float) -> Fraction:
    """The simple fraction, or else the decimal, that this float stands for."""
    simple = Fraction(value).limit_denominator(10**6)
    return simple if float(simple) == value else Fraction(repr(float(value)))


@dataclass
class Scope:
    """Values for a tree's names. Indices may be arrays if the tree has no branches or loops."""

    names: Mapping[str, Any]
    exact: bool = False
    lists: Mapping[str, Callable[..., Any]] = field(default_factory=dict)
    cell: Callable[[int, Any], Any] = lambda kind, site: -1

    def given(self, names: Mapping[str, Any]) -> Scope:
        return replace(self, names={**self.names, **names})

    def loop(self, node: Node) -> Iterator[Scope]:
        index, low, high, _ = node.args
        first, last = (whole(self.evaluate(end), "A limit of a Sum or Product") for end in (low, high))
        return (self.given({index: value}) for value in range(first, last + 1))

    def evaluate(self, node: Node) -> Any:
        op, args = node.op, node.args
        if op == "name":
            return self.names[args[0]]
        if op == "number":
            if args[0].denominator == 1:
                return args[0] if isinstance(args[0], bool) else args[0].numerator
            return args[0] if self.exact else float(args[0])
        if op == "item":
            return self.lists[args[0]](*(whole(self.evaluate(i), f"An index of {args[0]}") for i in args[1:]))
        if op == "table":
            return self._entries(args[0], [whole(self.evaluate(site), "A site") for site in args[1:]])
        if op == "site":
            cell = int(self.cell(args[0], whole(self.evaluate(args[1]), "A site")))
            return Node("cell", (cell,)) if cell >= 0 else 0
        if op in ("count", "undefined"):
            return node
        if op == "if":
            test = self.evaluate(args[0])
            if isinstance(test, Node):
                return Node("if", (test, self.evaluate(args[1]), self.evaluate(args[2])))
            return self.evaluate(args[1] if test else args[2])
        if op in ("sum", "product"):
            terms = [scope.evaluate(args[3]) for scope in self.loop(node)]
            return self.combine("+" if op == "sum" else "*", terms or [int(op == "product")])
        values = list(args) if op == "irrational" else [self.evaluate(arg) for arg in args]
        is_cancelled = op == "+" and not self.exact and _cancel(values)
        if is_cancelled and (precise := self._precisely(node)) is not None:
            return precise
        return self.combine(op, values)

    def _entries(self, table: Table, sites: list[Any]) -> Any:
        found = np.frompyfunc(lambda *key: table.entries.get(key, 0), len(sites), 1)(*sites)
        return found if self.exact else np.asarray(found, float)[()]

    def _precisely(self, node: Node) -> float | None:
        """A sum in rationals, if it can be done, so that 1 - p keeps its digits when p is 0.999999."""
        names = {name: self.names[name] for name in names_read(node)}
        is_plain = all(each.op in ("name", "number", "+", "*", "/") for each in walk(node))
        is_finite = all(isinstance(value, int | float) and math.isfinite(value) for value in names.values())
        if not (is_plain and is_finite):
            return None
        return float(Scope({name: _as_meant(value) for name, value in names.items()}, True).evaluate(node))

    def combine(self, op: str, values: list[Any]) -> Any:
        if op == "pow" and self.exact and not isinstance(values[1], Node):
            values[1] = whole(values[1], "In exact arithmetic an exponent")
            values[1] = values[1].astype(object) if isinstance(values[1], np.ndarray) else values[1]
        if self.exact and op in ("exp", "log", "irrational"):
            raise InputError(
                "exp, log and pi have no exact value. Use floats, or a parameter in their place."
            )
        if op == "irrational":
            return values[0]
        if op in ("/", "pow"):
            values[0] = self.combine("*", [Fraction(1) if self.exact else np.float64(1), values[0]])
        if any(isinstance(value, Node) for value in values):
            return Node(op, tuple(values))
        return _applied(op, *values)


def _added(a: Any, b: Any) -> Any:
    return float_steps.added(a, b) if isinstance(a, float) or isinstance(b, float) else a + b


def as_function(factor: StateFactor) -> StateFunction:
    """A state-dependent factor as a function of (occupied cells, counter values)."""
    if not isinstance(factor, Node):
        return lambda cells, counts: factor
    op, args = factor.op, factor.args
    if op == "cell":
        return lambda cells, counts: 1 if args[0] in cells else 0
    if op == "count":
        return lambda cells, counts: counts[args[0]]
    if op == "undefined":
        return lambda cells, counts: float("nan")
    parts = [as_function(arg) for arg in args]
    if op == "if":
        return lambda cells, counts: parts[1 if parts[0](cells, counts) else 2](cells, counts)
    if op in UNARY:
        return lambda cells, counts: _applied(op, parts[0](cells, counts))
    combine = _added if op == "+" else partial(_applied, op) if op in _STEPPED else BINARY[op]
    if len(parts) == 2:
        left, right = parts
        return lambda cells, counts: combine(left(cells, counts), right(cells, counts))
    return lambda cells, counts: reduce(combine, [part(cells, counts) for part in parts])
