"""The master equation of a lattice model, order by order, for states with symbolic sites."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import sympy

from .._compilation.preparation import taylor
from .._compilation.values import named, number
from .._declaration.coefficients import Coefficient
from .._declaration.model import Model
from .._declaration.rules import Flux, Rule
from .._declaration.variables import Count, Kind, Occupancy, Total, Unplaced, Variable, by_name, names_in
from .._errors import InputError
from .._types import Condition, Expression, ParameterValue, Values
from .regions import Region, Undecided, when, with_when

MOST_ENVIRONMENTS = 16
Counts = tuple[int, ...]


def substitutions(model: Model, values: Values | None) -> dict[str, Expression]:
    """`values` as SymPy expressions, with the defaults that they set, as eta sets gamma."""

    def exact(name: str, value: ParameterValue) -> Expression:
        if isinstance(value, sympy.Expr):
            for index in names_in(value) & {i for rule in model.rules for i in model.structure.indices(rule)}:
                raise InputError(f"The value of '{name}' uses the site index '{index}'. Put it in the rule.")
            return substituted(value, {})
        if isinstance(value, list | tuple):
            raise InputError(f"'{name}' is a list, which fits one size only. Give one value, or none.")
        return sympy.Rational(number(value, f"Parameter '{name}'", exact=True))

    found = {name: exact(name, value) for name, value in named(model, values).items()}
    for name, default in model.structure.defaults.items():
        if (
            name not in found
            and isinstance(default, sympy.Expr)
            and names_in(default) & (found.keys() - model.structure.used)
        ):
            found[name] = substituted(default, found)
    return found


def substituted(expr: Expression, values: dict[str, Expression]) -> Expression:
    """`expr` with `values` put in, in rationals, and with a fresh index for each Sum and Product."""

    def renamed(loop: Expression) -> Expression:
        result = loop.function
        for index, low, high in loop.limits:
            fresh = sympy.Dummy(index.name)
            result = loop.func(result.xreplace({index: fresh}), (fresh, low, high))
        return result

    expr = expr.xreplace({each: sympy.Rational(repr(float(each))) for each in expr.atoms(sympy.Float)})
    expr = by_name(expr).replace(lambda part: isinstance(part, sympy.Sum | sympy.Product), renamed)
    lists = {item: values[item.base.name] for item in expr.atoms(sympy.Indexed) if item.base.name in values}
    return expr.xreplace(lists).xreplace({sympy.Symbol(name): value for name, value in values.items()})


@dataclass(frozen=True)
class Flow:
    """A rule's move out of or into a state. `rate` includes its conditions; `loops` are free indices."""

    rule: str
    power: int
    rate: Expression
    other: tuple[Occupancy, ...]
    counts: Counts
    loops: tuple[sympy.Tuple, ...]
    anchor: Expression

    def total(self, factor: Expression) -> Expression:
        return (
            sympy.Sum(self.rate * factor, *self.loops) if self.loops and factor != 0 else self.rate * factor
        )


class Balance:
    """A state is a tuple of Occupancy symbols and a tuple of counter values."""

    def __init__(self, model: Model, values: dict[str, Expression], order: int) -> None:
        self.model, self.values, self.order = model, values, order
        self.kinds = [kind for kind in model.structure.kinds if kind.lattice]
        self.counters = [kind for kind in model.structure.kinds if not kind.lattice]
        self.lattices = list(dict.fromkeys(kind.lattice for kind in self.kinds))
        if not self.kinds:
            raise Undecided("the model has no lattice")
        if any(lattice and (lattice.ring or lattice.network) for lattice in self.lattices):
            raise Undecided("a lattice is a ring or a graph")
        bounds = [self.ends(kind)[1] - self.ends(kind)[0] for kind in self.kinds]
        bounds += [self.plain(kind.size) - 1 for kind in self.kinds]
        sizes = sorted(
            {s for bound in bounds for s in bound.free_symbols}, key=lambda s: (not bounds[0].has(s), s.name)
        )
        sites = [
            self.plain(atom.site) for expr in model.structure.expressions() for atom in expr.atoms(Occupancy)
        ]
        sizes += [
            sympy.Symbol(n)
            for n in sorted(names_in(*sites) & model.structure.used)
            if sympy.Symbol(n) not in sizes
        ]
        self.region = Region(tuple(sizes), tuple(bounds))
        self.rates = {rule.name: self._checked_rates(rule) for rule in model.rules}
        self.environments = self._environments()

    def plain(self, expr: Expression) -> Expression:
        return substituted(self.model.structure.spelled_out(expr), self.values)

    def ends(self, kind: Kind) -> tuple[Expression, Expression]:
        return self.plain(kind.ends[0]), self.plain(kind.ends[1])

    def _powers(self, expr: Expression) -> dict[int, Expression]:
        values = {name: value for name, value in self.values.items() if name != self.model.small}
        expr = substituted(self.model.structure.spelled_out(expr), values)
        series = taylor(expr, sympy.Symbol(self.model.structure.expansion_parameter()), self.order)[0]
        return {power: with_when(value) for power, value in series.items() if value != 0}

    def _checked_rates(self, rule: Rule) -> dict[int, Expression]:
        if any(isinstance(variable, Total) for _, variable in rule.reactants + rule.products):
            raise Undecided(f"rule '{rule.name}' acts on the whole lattice")
        if rule.over:
            raise Undecided(f"rule '{rule.name}' has a range of its own")
        rates, guard = self._powers(rule.rate), self.plain(rule.when)
        if rates and len(self._particles(rule.products)) - len(self._particles(rule.reactants)) > min(rates):
            raise Undecided(f"rule '{rule.name}' adds more particles than its power of the small parameter")
        return {power: when(with_when(guard), rate) for power, rate in rates.items()}

    def _particles(self, side: list[tuple[Expression, Variable]]) -> list[Occupancy]:
        return [self.plain(variable) for _, variable in side if isinstance(variable, Occupancy)]

    def _amounts(self, side: list[tuple[Expression, Variable]]) -> Counts:
        amounts = [self.plain(sympy.Add(*(n for n, t in side if t == Count(kind)))) for kind in self.counters]
        if not all(amount.is_Integer for amount in amounts):
            raise Undecided("a rule changes a counter by a symbolic amount")
        return tuple(map(int, amounts))

    def _counts_after(self, rule: Rule, counts: Counts) -> Counts | None:
        needs, gains = self._amounts(rule.reactants), self._amounts(rule.products)
        after = tuple(n - a + b for n, a, b in zip(counts, needs, gains, strict=True))
        maxima = [self.plain(kind.size) for kind in self.counters]
        if not all(most.is_number for most in maxima):
            raise Undecided("a counter has a symbolic maximum")
        fits = all(n >= a and m <= most for n, a, m, most in zip(counts, needs, after, maxima, strict=True))
        guard = self.plain(rule.when).xreplace(
            {Count(k): n for k, n in zip(self.counters, counts, strict=True)}
        )
        return after if fits and guard != sympy.false else None

    def _environments(self) -> list[Counts]:
        start = self.plain(self.model.structure.initial)
        if start.has(Occupancy, Unplaced, Total):
            raise Undecided("the initial state has particles")
        if start.free_symbols:
            raise Undecided("the initial state has a symbolic count")
        found = [tuple(int(start.coeff(Count(kind))) for kind in self.counters)]
        for counts in found:
            reached = [self._counts_after(rule, counts) for rule in self.model.rules]
            found += [after for after in dict.fromkeys(reached) if after is not None and after not in found]
            if len(found) > MOST_ENVIRONMENTS:
                names = ", ".join(kind.name for kind in self.counters)
                raise Undecided(
                    f"its counters ({names}) have more than {MOST_ENVIRONMENTS} states; a maximum may help"
                )
        return found

    def _apart(self, rear: Occupancy, front: Occupancy) -> Condition:
        return front.site - rear.site >= self.plain(rear.kind_of.size)

    def on_lattice(self, particles: Sequence[Occupancy]) -> Condition:
        ends = [(p.site, *self.ends(p.kind_of)) for p in particles]
        return sympy.And(*(sympy.And(site >= first, site <= last) for site, first, last in ends))

    def in_order(self, particles: Sequence[Occupancy]) -> Condition:
        """The condition that `particles` are on their lattices, and on each follow one another."""
        lanes = ([p for p in particles if p.kind_of.lattice == lattice] for lattice in self.lattices)
        gaps = (self._apart(a, b) for lane in lanes for a, b in itertools.pairwise(lane))
        return sympy.And(self.on_lattice(particles), *gaps)

    def _fit(self, particles: Sequence[Occupancy]) -> Condition:
        pairs = (
            p for p in itertools.combinations(particles, 2) if p[0].kind_of.lattice == p[1].kind_of.lattice
        )
        return sympy.And(
            self.on_lattice(particles), *(self._apart(a, b) | self._apart(b, a) for a, b in pairs)
        )

    def symbol(self, order: int, particles: Sequence[Occupancy], counts: Counts) -> Expression:
        """The coefficient of a state whose particles are known to be in order."""
        if len(particles) > order or counts not in self.environments:
            return sympy.S.Zero
        if order == 0 and len(self.environments) == 1:
            return sympy.S.One
        by_lane = sorted(particles, key=lambda p: self.lattices.index(p.kind_of.lattice))
        held = [n * Count(kind) for kind, n in zip(self.counters, counts, strict=True) if n]
        return Coefficient(sympy.Integer(order), *by_lane, *held)

    def _unordered(self, order: int, particles: Sequence[Occupancy], counts: Counts) -> Expression:
        orders = {self.symbol(order, each, counts): each for each in itertools.permutations(particles)}
        return sympy.Add(
            *(when(self.in_order(each), symbol) for symbol, each in orders.items() if symbol != 0)
        )

    def at(
        self,
        expr: Expression,
        particles: Sequence[Occupancy],
        counts: Counts,
        occupancy: Callable[[Kind, Expression], Expression] | None = None,
    ) -> Expression:
        """A formula in the state, with `particles` present or a function in the place of each occupancy."""

        def present(kind: Kind, site: Expression) -> Expression:
            return sympy.Add(*(when(sympy.Eq(site, p.site), 1) for p in particles if p.kind_of == kind))

        held = {Count(kind): sympy.Integer(n) for kind, n in zip(self.counters, counts, strict=True)}
        return expr.xreplace(held).replace(Occupancy, occupancy or present)

    def flows(
        self, particles: Sequence[Occupancy], counts: Counts, inward: bool, rate_at: Any = None
    ) -> Iterator[Flow]:
        """Every way in which a rule leaves the state, or with `inward` arrives in it.

        `rate_at` evaluates rates that depend on the state, in place of `at`.
        """
        for rule in self.model.rules:
            fresh = {sympy.Symbol(name): sympy.Dummy("k") for name in self.model.structure.indices(rule)}
            takes, puts = (
                [p.xreplace(fresh) for p in self._particles(s)] for s in (rule.reactants, rule.products)
            )
            if inward:
                partners = [e for e in self.environments if self._counts_after(rule, e) == counts]
            else:
                partners = [e for e in [self._counts_after(rule, counts)] if e is not None]
            mine, theirs = (puts, takes) if inward else (takes, puts)
            for chosen, partner in itertools.product(itertools.permutations(particles, len(mine)), partners):
                if any(a.kind_of != b.kind_of for a, b in zip(mine, chosen, strict=True)):
                    continue
                solved, matches = _match(
                    [a.site - b.site for a, b in zip(mine, chosen, strict=True)], fresh.values()
                )
                other = (*(p for p in particles if p not in chosen), *(p.xreplace(solved) for p in theirs))
                loops = tuple(self._loop(k, other) for k in fresh.values() if k not in solved)
                anchors = [p.site.xreplace(solved) for p in takes or puts]
                for power, rate in self.rates[rule.name].items():
                    source = (other, partner) if inward else (particles, counts)
                    rate = rate.xreplace(fresh).xreplace(solved)
                    rate = when(
                        matches & self._fit(other), rate_at(rate) if rate_at else self.at(rate, *source)
                    )
                    yield Flow(
                        rule.name,
                        power,
                        rate,
                        other,
                        partner,
                        loops,
                        sympy.Min(*anchors) if anchors else None,
                    )

    def _loop(
        self, index: sympy.Symbol, particles: Sequence[Occupancy]
    ) -> tuple[sympy.Symbol, Expression, Expression]:
        for p in particles:
            if not (offset := p.site - index).has(sympy.Dummy):
                first, last = self.ends(p.kind_of)
                return index, first - offset, last - offset
        raise Undecided("a rule has sites that are not an index plus a constant")

    def sides(
        self, order: int, particles: Sequence[Occupancy], counts: Counts
    ) -> tuple[Expression, Expression]:
        """(e, rest), with the equation e * c_order(state) = rest. The state must be valid."""
        exits, rest = [], []
        for flow in self.flows(particles, counts, inward=False):
            if not flow.power:
                exits.append(flow.total(1))
            elif flow.power <= order:
                rest.append(-flow.total(1) * self.symbol(order - flow.power, particles, counts))
        for flow in self.flows(particles, counts, inward=True):
            if len(flow.other) <= order - flow.power:
                rest.append(flow.total(self._unordered(order - flow.power, flow.other, flow.counts)))
        return sympy.Add(*exits), sympy.Add(*rest)

    def residual(self, order: int, particles: Sequence[Occupancy], counts: Counts) -> Expression:
        exits, rest = self.sides(order, particles, counts)
        return exits * self.symbol(order, particles, counts) - rest

    def states(self, sites: Sequence[Expression]) -> Iterator[tuple[tuple[Occupancy, ...], Counts]]:
        """Each choice of kinds and counters for particles at `sites`."""
        for kinds in itertools.product(self.kinds, repeat=len(sites)):
            lanes = [self.lattices.index(kind.lattice) for kind in kinds]
            for counts in self.environments if lanes == sorted(lanes) else ():
                yield tuple(map(Occupancy, kinds, sites)), counts

    def average(self, order: int, value: Any) -> Expression:
        """The coefficient of a mean, with the first empty state left out by normalisation."""
        base = value((), self.environments[0])
        terms = [base] if order == 0 else []
        for count in range(order + 1):
            for particles, counts in self.states([sympy.Dummy("k") for _ in range(count)]):
                weight = when(self.in_order(particles), self.symbol(order, particles, counts))
                term = (value(particles, counts) - base) * weight
                loops = [(p.site, *self.ends(p.kind_of)) for p in particles]
                terms.append(sympy.Sum(term, *loops) if loops and term != 0 else term)
        return sympy.Add(*terms)

    def observable(self, symbol: Coefficient) -> Expression:
        """An observable's coefficient in terms of those of states."""
        observable, at = self.model.observables[str(symbol.observable)], symbol.args[2:]

        def value(power: int, particles: Sequence[Occupancy], counts: Counts) -> Expression:
            if not isinstance(observable, Flux):
                indices = dict(
                    zip(map(sympy.Symbol, self.model.structure.indices(observable)), at, strict=True)
                )
                formula = self._powers(observable.quantity).get(power, sympy.S.Zero)
                return self.at(formula.xreplace(indices), particles, counts)
            flows = [
                f
                for f in self.flows(particles, counts, False)
                if f.rule in observable.rules and f.power == power
            ]
            return sympy.Add(*(f.total(when(sympy.Eq(f.anchor, at[0]), 1) if at else 1) for f in flows))

        return sympy.Add(
            *(self.average(symbol.order - p, lambda *s, p=p: value(p, *s)) for p in range(symbol.order + 1))
        )

    def state_of(self, symbol: Coefficient) -> tuple[list[Occupancy], Counts]:
        amounts = [symbol.counts.get(kind, sympy.S.Zero) for kind in self.counters]
        if not all(amount.is_Integer for amount in amounts):
            raise Undecided("a state has a symbolic counter")
        return symbol.particles, tuple(map(int, amounts))

    def exists(self, symbol: Coefficient) -> Condition:
        """The condition that a coefficient names a state, or an entry of its observable."""
        if not symbol.observable:
            return self.in_order(symbol.particles)
        observable, at = self.model.observables[symbol.observable], symbol.args[2:]
        if isinstance(observable, Flux):
            return (
                sympy.Or(*(self._fires_at(r, at[0]) for r in self.model.rules if r.name in observable.rules))
                if at
                else sympy.true
            )
        indices = dict(zip(map(sympy.Symbol, self.model.structure.indices(observable)), at, strict=True))
        quantity = self.plain(observable.quantity)
        sites = [
            p
            for p in quantity.atoms(Occupancy)
            if not any(s.has(p) for s in quantity.atoms(sympy.Sum, sympy.Product))
        ]
        tests = [self.on_lattice(sites)]
        if observable.over:
            index, low, high = map(self.plain, observable.over)
            tests += [index >= low, index <= high]
        return sympy.And(*tests).xreplace(indices)

    def _fires_at(self, rule: Rule, site: Expression) -> Condition:
        takes, puts = self._particles(rule.reactants), self._particles(rule.products)
        rearmost = ((a, sympy.And(*(p.site >= a.site for p in takes or puts))) for a in takes or puts)
        return sympy.Or(*(self._applies(rule, anchor.site, site, test) for anchor, test in rearmost))

    def is_put(self, particle: Occupancy) -> Condition:
        """A condition that holds wherever some rule may put `particle`."""
        tests = []
        for rule in self.model.rules:
            for put in set(self._particles(rule.products)) - set(self._particles(rule.reactants)):
                if put.kind_of == particle.kind_of and self.rates[rule.name]:
                    tests.append(self._applies(rule, put.site, particle.site, sympy.true))
        return sympy.Or(*tests)

    def _applies(self, rule: Rule, own: Expression, site: Expression, test: Condition) -> Condition:
        """Whether the rule has an instance with its site `own` at `site`, as far as that one site tells."""
        fresh = {sympy.Symbol(name): sympy.Dummy("k") for name in self.model.structure.indices(rule)}
        solved, matches = _match([own.xreplace(fresh) - site], fresh.values())
        whole = (
            test & self.on_lattice(self._particles(rule.reactants + rule.products)) & self.plain(rule.when)
        )
        parts = sympy.And.make_args(matches & whole.xreplace(fresh).xreplace(solved))
        return sympy.And(*(p for p in parts if not p.has(Occupancy, Count, sympy.Indexed, *fresh.values())))


def _match(
    gaps: list[Expression], indices: Iterable[sympy.Symbol]
) -> tuple[dict[sympy.Symbol, Expression], Condition]:
    """Values of `indices` that close the gaps between sites, and the condition that the rest close too."""
    solved: dict[sympy.Symbol, Expression] = {}
    tests = []
    for gap in gaps:
        gap = sympy.expand(gap.xreplace(solved))
        if units := [k for k in indices if abs(gap.coeff(k)) == 1 and not (gap - gap.coeff(k) * k).has(k)]:
            value = {units[0]: units[0] - gap / gap.coeff(units[0])}
            solved = {k: old.xreplace(value) for k, old in solved.items()} | value
        else:
            tests.append(sympy.Eq(gap, 0))
    return solved, sympy.And(*tests).xreplace(solved)
