"""The SymPy half of compilation: rules and observables become templates. It runs once for a model.

A template is a rule, or one term of an observable. It has an instance for each value of its indices.
If what it takes is there and what it puts fits, its value in a state is

    sum(small ** power * weight * factor) over its coefficients.

Weights do not depend on the state; factors do.
"""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import sympy

from markovseries._base.errors import InputError
from markovseries._base.types import Condition, Expression, ParameterValue, Span
from markovseries._model.model import Model
from markovseries._model.networks import Lookup
from markovseries._model.rules import Flux, Mean, Rule
from markovseries._model.variables import (
    Count,
    Kind,
    Occupancy,
    Total,
    Unplaced,
    Variable,
    by_name,
    names_in,
    reactants_of,
)
from .formulas.trees import Node, names_read, parse, symbol_name, walk

Range = tuple[str, Node, Node]
_HIGHEST_POWER = 100_000
_MOST_RATIONAL_TERMS = 2000  # SymPy takes milliseconds for each


@dataclass(frozen=True)
class PowerCoefficient:
    power: int
    weight: Node
    factor: Node | None

    def nodes(self) -> list[Node]:
        return [*walk(self.weight), *walk(self.factor)]


class Particle(NamedTuple):
    kind: int
    site: Node


@dataclass(frozen=True)
class Side:
    particles: tuple[Particle, ...] = ()
    counts: tuple[tuple[int, Node], ...] = ()  # counter, amount
    whole_kinds: tuple[int, ...] = ()  # kinds that are taken or put at every site
    unplaced: tuple[tuple[int, Node], ...] = ()  # kind, number; in an initial state


class Link(NamedTuple):
    """Two indices that must be the ends of an edge, so that only these pairs need be tried."""

    source: str
    target: str
    edges: tuple[tuple[int, ...], ...]


class Track(NamedTuple):
    """A lattice."""

    first: Node
    last: Node
    is_ring: bool
    is_network: bool


@dataclass(frozen=True, eq=False)
class Template:
    name: str
    label: str
    is_rule: bool  # A rule fires, needs room for what it puts, and has no negative value.
    indices: tuple[Range, ...]
    takes: Side
    puts: Side
    guards: tuple[Node, ...]
    coefficients: tuple[PowerCoefficient, ...]
    links: tuple[Link, ...] = ()

    def nodes(self) -> list[Node]:
        """Every node in the formulas of its value."""
        return [node for coefficient in self.coefficients for node in coefficient.nodes()]


@dataclass(frozen=True)
class ObservableSum:
    """An observable: the sum of its templates."""

    templates: tuple[Template, ...]
    axes: tuple[Range, ...] | None  # empty for one number; None for a flux by site, which takes the rule's
    fixed_sites: tuple[Particle, ...]
    bounds: tuple[float, float]
    cumulant: int = 1  # Above 1 it is no sum, and an engine must count the firings of these rules.


@dataclass
class Prepared:
    """All that later steps need of a model, free of SymPy."""

    rules: list[Template]
    observables: dict[str, ObservableSum]
    initial: Side
    kinds: list[tuple[str, int, Node | None]]  # name, lattice (-1 for a counter), size or maximum
    lattices: list[Track]
    defaults: dict[str, Node | ParameterValue | None]
    requires: list[tuple[str, Node]]
    structural: frozenset[str] = frozenset()  # parameters that shape the tables, not just their weights
    truncated: bool = False  # whether a rational rate was cut at some order
    layouts: dict[Hashable, Any] = field(default_factory=dict)

    def templates(self) -> list[Template]:
        return self.rules + [each for summed in self.observables.values() for each in summed.templates]


_PREPARED: WeakKeyDictionary[Model, dict[int | str | None, Prepared]] = WeakKeyDictionary()


def prepare(model: Model, order: int | None) -> Prepared:
    """A model's templates, expanded in the small parameter as far as `order` needs, if that is not None."""
    known = _PREPARED.setdefault(model, {})
    if order is not None and "every order" in known:
        return known["every order"]
    if order not in known:
        prepared = _Preparation(model, order).run()
        known[order if order is None or prepared.truncated else "every order"] = prepared
        return prepared
    return known[order]


def taylor(expr: Expression, small: sympy.Symbol, order: int) -> tuple[dict[int, Expression], bool]:
    """Coefficients by power, and whether any were left out.

    They go far enough past `order` to hold the first that the order misses, which its error rests on.
    """
    if not expr.has(small):
        return {0: expr}, False
    if isinstance(expr, sympy.Piecewise | sympy.Sum):
        branches = [expr.function] if isinstance(expr, sympy.Sum) else [pair.expr for pair in expr.args]
        series, cuts = zip(*(taylor(branch, small, order) for branch in branches), strict=True)

        def rebuilt(power: int) -> Expression:
            values = [each.get(power, sympy.S.Zero) for each in series]
            if isinstance(expr, sympy.Sum):
                return sympy.Sum(values[0], *expr.limits)
            return sympy.Piecewise(*((v, pair.cond) for v, pair in zip(values, expr.args, strict=True)))

        result = {power: rebuilt(power) for power in set().union(*series)}
        if not any(value.has(small) for value in result.values()):
            return result, any(cuts)
    elif expr.is_Add or expr.is_Mul or expr.is_Pow:
        if expr.has(sympy.Piecewise) and (folded := sympy.piecewise_fold(expr)).is_Piecewise:
            return taylor(folded, small, order)
        hidden: dict[Expression, sympy.Symbol] = {}
        masked = _masked(expr, small, hidden)
        if masked.is_rational_function(small):
            shown = {dummy: part for part, dummy in hidden.items()}
            result, cut = _rational_series(masked, small, order)
            return {power: value.xreplace(shown) for power, value in result.items()}, cut
    elif expr == small:
        return {1: sympy.S.One}, False
    raise InputError(f"{expr} must be a polynomial or a ratio of polynomials in {small}")


def _masked(expr: Expression, small: sympy.Symbol, hidden: dict[Expression, sympy.Symbol]) -> Expression:
    """Hide each part that is free of `small`, so that it is not multiplied out."""
    if not expr.has(small):
        return expr if expr.is_Number else hidden.setdefault(expr, sympy.Dummy())
    if expr.is_Add or expr.is_Mul or expr.is_Pow:
        return expr.func(*(_masked(arg, small, hidden) for arg in expr.args))
    return expr


def _rational_series(expr: Expression, small: sympy.Symbol, order: int) -> tuple[dict[int, Expression], bool]:
    if any(power.exp.is_number and abs(power.exp) > _HIGHEST_POWER for power in expr.atoms(sympy.Pow)):
        raise InputError(f"it has a power of {small} above {_HIGHEST_POWER:,}. Leave that term out")
    top, bottom = (sympy.Poly(half, small).all_coeffs()[::-1] for half in sympy.fraction(sympy.cancel(expr)))
    if bottom[0] == 0:
        raise InputError(
            f"it is infinite at {small} = 0. Multiply every rate by {small}, which rescales time"
        )
    cut = len(bottom) > 1
    if cut and order > _MOST_RATIONAL_TERMS:
        raise InputError(
            f"a ratio in {small} is expanded to order {_MOST_RATIONAL_TERMS} at most, not {order}. "
            "Lower the order, or multiply every rate by the denominator, which rescales time"
        )
    series: list[Expression] = []
    for n in range(len(top) + (order + len(bottom) if cut else 0)):
        known = sum(bottom[k] * series[n - k] for k in range(1, min(n, len(bottom) - 1) + 1))
        series.append(sympy.factor(((top[n] if n < len(top) else 0) - known) / bottom[0]))
    return {power: value for power, value in enumerate(series) if value != 0}, cut


def summands(expr: Expression) -> Iterator[tuple[Expression, tuple[sympy.Tuple, ...]]]:
    """Split `expr` into (summand, limits), multiplying out sums over particles."""
    if isinstance(expr, sympy.Sum) and expr.has(Occupancy):
        fresh = {limit[0]: sympy.Dummy("site") for limit in expr.limits}
        outer = tuple(limit.xreplace(fresh) for limit in reversed(expr.limits))
        yield from ((template, outer + inner) for template, inner in summands(expr.function.xreplace(fresh)))
    elif expr.is_Add and expr.has(Occupancy):
        for arg in expr.args:
            yield from summands(arg)
    elif expr.has(Occupancy) and (expr.is_Mul or (expr.is_Pow and expr.exp in (2, 3))):
        factors = [list(summands(arg)) for arg in (expr.args if expr.is_Mul else [expr.base] * expr.exp)]
        if sympy.prod(map(len, factors)) > 64:
            yield expr, ()
            return
        for choice in itertools.product(*factors):
            yield sympy.Mul(*(template for template, _ in choice)), sum((limits for _, limits in choice), ())
    else:
        yield expr, ()


class _Preparation:
    def __init__(self, model: Model, order: int | None) -> None:
        self.model, self.structure, self.order, self.truncated = model, model.structure, order, False
        self.small = sympy.Dummy() if order is None else sympy.Symbol(model.structure.expansion_parameter())

    def parse(self, expr: Expression) -> Node:
        return parse(by_name(expr), self.structure.kinds)

    def run(self) -> Prepared:
        model = self.model
        rules: dict[str, Template] = {}
        observables: dict[str, ObservableSum] = {}
        try:
            for rule in model.rules:
                label = f"Rule '{rule.name}'"
                rules[rule.name] = self.rule(rule, label)
            for name, observable in model.structure.observables.items():
                label = f"Observable '{name}'"
                if isinstance(observable, Flux):
                    templates = tuple(rules[rule] for rule in observable.rules)
                    bounds = (0 if observable.cumulant <= 2 else -float("inf")), float("inf")
                    axes = None if observable.per_site else ()
                    observables[name] = ObservableSum(templates, axes, (), bounds, observable.cumulant)
                else:
                    observables[name] = self.mean(observable, name, label)
        except InputError as error:
            raise InputError(f"{label}: {error}.") from None
        structure = model.structure
        lattices = list(dict.fromkeys(kind.lattice for kind in structure.kinds if kind.lattice))
        prepared = Prepared(
            list(rules.values()),
            observables,
            self.side(reactants_of(structure.initial, "The initial state")),
            [(k.name, lattices.index(k.lattice) if k.lattice else -1, self.size(k)) for k in structure.kinds],
            [
                Track(self.parse(each.first), self.parse(each.last), each.ring, bool(each.network))
                for each in lattices
            ],
            {k: self.parse(v) if isinstance(v, sympy.Basic) else v for k, v in structure.defaults.items()},
            [(str(each), self.parse(each)) for each in structure.requires],
        )
        structural = _structural(prepared) & set(model.parameters)
        if self.order is not None and model.small in structural:
            raise InputError(f"The small parameter '{model.small}' may appear in rates, but not in a guard.")
        return replace(prepared, structural=frozenset(structural), truncated=self.truncated)

    def size(self, kind: Kind) -> Node | None:
        return None if kind.size == sympy.oo else self.parse(kind.size)

    def side(self, found: list[tuple[Expression, Variable]]) -> Side:
        number = self.structure.kinds.index
        particles, counts, whole_kinds, unplaced = [], [], [], []
        for amount, variable in found:
            if isinstance(variable, Occupancy):
                particles.append(Particle(number(variable.kind_of), self.parse(variable.site)))
            elif isinstance(variable, Count):
                (counter,) = self.parse(variable).args
                counts.append((counter, self.parse(amount)))
            elif isinstance(variable, Total):
                whole_kinds += [number(kind) for kind in self.structure.kinds_of(variable.kind_of)]
            elif isinstance(variable, Unplaced):
                unplaced.append((number(variable.kind_of), self.parse(amount)))
        unplaced.sort(key=lambda pair: pair[0])
        return Side(tuple(particles), tuple(counts), tuple(whole_kinds), tuple(unplaced))

    def rule(self, rule: Rule, label: str) -> Template:
        sites = [each for _, each in rule.reactants + rule.products if isinstance(each, Occupancy)]
        tests = sympy.And.make_args(self.structure.spelled_out(rule.when))
        fixed = [test for test in tests if not test.has(Variable, sympy.Indexed, self.small)]
        guard = sympy.And(*(test for test in tests if test not in fixed))
        if self.order is not None and guard.has(self.small):
            raise InputError(f"the small parameter {self.small} may appear in rates, but not in a guard")
        nonzero = [test.lhs for test in fixed if isinstance(test, sympy.Ne) and test.rhs == 0]
        return Template(
            rule.name,
            label,
            is_rule=True,
            indices=self.ranges(self.structure.indices(rule), sites, rule.over),
            takes=self.side(rule.reactants),
            puts=self.side(rule.products),
            guards=tuple(self.parse(test) for test in fixed),
            coefficients=self.coefficients(self.structure.spelled_out(rule.rate), guard),
            links=_links(rule.rate, *nonzero),
        )

    def mean(self, observable: Mean, name: str, label: str) -> ObservableSum:
        quantity = self.structure.spelled_out(observable.quantity)
        loops = quantity.atoms(sympy.Sum, sympy.Product)
        sites = sorted(quantity.atoms(Occupancy), key=str)
        sites = [site for site in sites if not any(loop.has(site) for loop in loops)]
        indices = self.structure.indices(observable)
        axes = self.ranges(indices, sites, observable.over)
        templates = []
        for summand, limits in summands(quantity):
            # An occupancy is 0 or 1, so as a factor it only says that the particle must be there.
            powers = [factor.as_base_exp() for factor in sympy.Mul.make_args(summand)]
            present = [(base, n) for base, n in powers if isinstance(base, Occupancy) and n.is_positive]
            rest = sympy.Mul(*(base**n for base, n in powers if (base, n) not in present))
            required = self.side([(1, base) for base, _ in present])
            template = Template(
                name,
                label,
                is_rule=False,
                indices=axes + tuple(self.range(*limit) for limit in limits),
                takes=required,
                puts=required,
                guards=(),
                coefficients=self.coefficients(rest, sympy.true),
                links=_links(rest),
            )
            templates.append(template)
        fixed = self.side([(1, s) for s in sites if not names_in(s.site) & set(indices)]).particles
        return ObservableSum(tuple(templates), axes, fixed, self.bounds(observable))

    def bounds(self, observable: Mean) -> tuple[float, float]:
        """Limits that the true value cannot pass, as far as they can be read off the formula."""
        quantity = observable.quantity
        if observable.is_probability or all(isinstance(f, Occupancy) for f in sympy.Mul.make_args(quantity)):
            return 0, 1
        if any(quantity * length in quantity.atoms(Total) for length in self.lengths()):
            return 0, 1
        signed = quantity.xreplace({v: sympy.Dummy(nonnegative=True) for v in quantity.atoms(Variable)})
        return (0 if signed.is_nonnegative else -float("inf")), float("inf")

    def lengths(self) -> list[Expression]:
        return [k.lattice.last - k.lattice.first + 1 for k in self.structure.kinds if k.lattice]

    def range(self, index: sympy.Symbol, low: Expression, high: Expression) -> Range:
        return symbol_name(index), self.parse(low), self.parse(high)

    def ranges(self, names: list[str], sites: list[Occupancy], over: Span | None) -> tuple[Range, ...]:
        """The range of each index in turn, which keeps its sites on their lattices."""
        found = [self.range(*over)] if over else []
        waiting = [name for name in names if not over or name != over[0].name]
        while waiting:
            for name in waiting:
                index, lows, highs = sympy.Symbol(name), [], []
                for variable in sites:
                    site = by_name(variable.site)
                    stride, offset = site.coeff(index), site.subs(index, 0)
                    linear = stride.is_Integer and stride != 0 and site == stride * index + offset
                    if linear and not names_in(offset) & set(waiting):
                        if variable.kind_of.is_on_ring:  # The index goes round once, whatever is added to it.
                            offset = sum(variable.kind_of.ends) if stride < 0 else 0
                        low, high = ((end - offset) / stride for end in variable.kind_of.ends)
                        lows.append(self.parse(sympy.ceiling(low if stride > 0 else high, evaluate=False)))
                        highs.append(self.parse(sympy.floor(high if stride > 0 else low, evaluate=False)))
                if lows:
                    found.append((name, Node("max", tuple(lows)), Node("min", tuple(highs))))
                    waiting.remove(name)
                    break
            else:
                raise InputError(
                    f"the range of index '{waiting[0]}' is unknown. Use it alone in a site, as in "
                    f"R[{waiting[0]}], or make it a parameter with defaults={{'{waiting[0]}': None}}"
                )
        return tuple(found)

    def coefficients(self, value: Expression, guard: Condition) -> tuple[PowerCoefficient, ...]:
        series, cut = ({0: value}, False) if self.order is None else taylor(value, self.small, self.order)
        self.truncated |= cut
        coefficients = []
        for power in sorted(series):
            weight, rest = series[power].as_independent(Variable, as_Add=False)
            factor = self.parse(rest) if weight != 0 and rest != 1 else None
            if guard != sympy.true:
                factor = Node("if", (self.parse(guard), self.parse(rest), self.parse(sympy.S.Zero)))
            coefficients.append(PowerCoefficient(power, self.parse(weight), factor))
        return tuple(coefficients)


def _links(*factors: Expression) -> tuple[Link, ...]:
    """The pairs of indices at which a product of these can differ from 0."""
    links = []
    for factor in (each for product in factors for each in sympy.Mul.make_args(product)):
        # An attribute with several formulas is a sum, with a table in each term.
        terms = [
            [each for each in sympy.Mul.make_args(term) if isinstance(each, Lookup)]
            for term in sympy.Add.make_args(factor)
        ]
        ends: set[tuple[Expression, ...]] = {lookups[0].args[1:] if lookups else () for lookups in terms}
        if len(ends) == 1 and len(pair := ends.pop()) == 2 and all(end.is_Symbol for end in pair):
            edges = {edge for lookups in terms for edge in lookups[0].args[0].entries}
            links.append(Link(symbol_name(pair[0]), symbol_name(pair[1]), tuple(sorted(edges))))
    return tuple(links)


def _structural(prepared: Prepared) -> set[str]:
    """The names that sites, sizes, amounts, limits and fixed conditions read."""
    templates = prepared.templates()
    sides = [prepared.initial] + [side for template in templates for side in (template.takes, template.puts)]
    trees: list[Node | None] = [size for _, _, size in prepared.kinds]
    trees += [end for track in prepared.lattices for end in (track.first, track.last)]
    trees += [node for side in sides for _, node in side.particles + side.counts + side.unplaced]
    for template in templates:
        trees += [*template.guards, *(end for _, *ends in template.indices for end in ends)]
        for node in template.nodes():
            if node.op in ("item", "site", "sum", "product"):
                trees += node.args[1:3] if node.op != "item" else node.args[1:]
            elif node.op == "if" and is_structural(node.args[0]):
                trees.append(node.args[0])
    if not all(map(is_structural, trees)):
        raise InputError("Sites, sizes, amounts and limits cannot depend on the state or on a per-site list.")
    return {name for tree in trees for name in names_read(tree)}


def is_structural(test: Node | None) -> bool:
    """Whether it reads neither the state nor a per-site list."""
    return not any(node.op in ("item", "site", "count") for node in walk(test))
