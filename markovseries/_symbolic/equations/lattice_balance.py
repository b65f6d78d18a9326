"""The master equation of a lattice model, order by order, for states with symbolic sites."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import sympy

from markovseries._base.types import Condition, Expression
from markovseries._compile.preparation import taylor
from markovseries._model.coefficients import Coefficient
from markovseries._model.rules import Flux, Rule
from markovseries._model.variables import Count, Kind, Occupancy, Total, Unplaced, Variable
from markovseries._symbolic.algebra.positivity import is_positive
from markovseries._symbolic.algebra.regions import Undecided, match, when, with_when
from markovseries._symbolic.claims.provable_formulas import guarded, leading_divisors
from markovseries._symbolic.claims.setting import Setting

MOST_ENVIRONMENTS = 16
Counts = tuple[int, ...]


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

    def __init__(self, setting: Setting, order: int) -> None:
        self.setting, self.order, self.plain = setting, order, setting.plain
        self.model = model = setting.model
        self.kinds = [kind for kind in model.structure.kinds if kind.lattice]
        self.counters = [kind for kind in model.structure.kinds if not kind.lattice]
        self.lattices = list(dict.fromkeys(kind.lattice for kind in self.kinds))
        if not self.kinds:
            raise Undecided("the model has no lattice")
        if any(lattice and (lattice.ring or lattice.network) for lattice in self.lattices):
            raise Undecided("a lattice is a ring or a graph")
        bounds = [self.ends(kind)[1] - self.ends(kind)[0] for kind in self.kinds]
        bounds += [self.plain(kind.size) - 1 for kind in self.kinds]
        self.region = setting.region.within(*bounds)
        self.rates = {rule.name: self._checked_rates(rule) for rule in model.rules}
        self.environments = self._environments()
        self.initial = self.environments[0]

    def ends(self, kind: Kind) -> tuple[Expression, Expression]:
        return self.plain(kind.ends[0]), self.plain(kind.ends[1])

    def powers(self, plain: Expression) -> dict[int, Expression]:
        small = sympy.Symbol(self.model.structure.expansion_parameter())
        series, _ = taylor(plain, small, self.order)
        for divisor in leading_divisors(plain, small):
            counts = {each: sympy.Dummy(nonnegative=True) for each in divisor.atoms(Variable)}
            indices = [each for each in divisor.free_symbols if each.name not in self.setting.rates]
            anywhere = self.region.within(variables=set(indices) - set(self.region.variables))
            if not any(is_positive(sign * divisor.xreplace(counts), anywhere) for sign in (1, -1)):
                raise Undecided(f"the series of {plain} changes where {divisor} is 0")
        return {power: guarded(value, self.setting.rates) for power, value in series.items() if value != 0}

    def _checked_rates(self, rule: Rule) -> dict[int, Expression]:
        if any(isinstance(variable, Total) for _, variable in rule.reactants + rule.products):
            raise Undecided(f"rule '{rule.name}' acts on the whole lattice")
        if rule.over:
            raise Undecided(f"rule '{rule.name}' has a range of its own")
        rates, guard = self.powers(self.plain(rule.rate)), self.plain(rule.when)
        if rates and len(self.particles_in(rule.products)) - len(self.particles_in(rule.reactants)) > min(
            rates
        ):
            raise Undecided(f"rule '{rule.name}' adds more particles than its power of the small parameter")
        return {power: when(with_when(guard), rate) for power, rate in rates.items()}

    def particles_in(self, side: list[tuple[Expression, Variable]]) -> list[Occupancy]:
        return [self.plain(variable) for _, variable in side if isinstance(variable, Occupancy)]

    def _amounts(self, side: list[tuple[Expression, Variable]]) -> Counts:
        amounts = [self.plain(sympy.Add(*(n for n, t in side if t == Count(kind)))) for kind in self.counters]
        if not all(amount.is_Integer for amount in amounts):
            raise Undecided("a rule changes a counter by a symbolic amount")
        return tuple(map(int, amounts))

    def counts_after(self, rule: Rule, counts: Counts) -> Counts | None:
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
            reached = [self.counts_after(rule, counts) for rule in self.model.rules]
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

    def has_room(self, new: Sequence[Occupancy], others: Sequence[Occupancy] = ()) -> Condition:
        """For `new` particles on their lattices, beside each other and the `others`."""
        pairs = (*itertools.combinations(new, 2), *itertools.product(new, others))
        tests = (
            self._apart(a, b) | self._apart(b, a) for a, b in pairs if a.kind_of.lattice == b.kind_of.lattice
        )
        return sympy.And(self.on_lattice(new), *tests)

    def symbol(self, order: int, particles: Sequence[Occupancy], counts: Counts) -> Expression:
        """The coefficient of a state whose particles are known to be in order."""
        if len(particles) > order or counts not in self.environments:
            return sympy.S.Zero
        if order == 0 and len(self.environments) == 1:
            return sympy.S.One
        by_lattice = sorted(particles, key=lambda p: self.lattices.index(p.kind_of.lattice))
        held = [n * Count(kind) for kind, n in zip(self.counters, counts, strict=True) if n]
        return Coefficient(sympy.Integer(order), *by_lattice, *held)

    def unordered(
        self,
        order: int,
        particles: Sequence[Occupancy],
        counts: Counts,
        symbol: Callable[[int, Sequence[Occupancy], Counts], Expression] | None = None,
    ) -> Expression:
        """The `symbol` of particles in any order, and 0 where they overlap or are off the lattice."""
        by_symbol = {
            (symbol or self.symbol)(order, each, counts): each for each in itertools.permutations(particles)
        }
        return sympy.Add(*(when(self.in_order(each), own) for own, each in by_symbol.items() if own != 0))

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
                [p.xreplace(fresh) for p in self.particles_in(s)] for s in (rule.reactants, rule.products)
            )
            if inward:
                partners = [e for e in self.environments if self.counts_after(rule, e) == counts]
            else:
                partners = [e for e in [self.counts_after(rule, counts)] if e is not None]
            mine, theirs = (puts, takes) if inward else (takes, puts)
            for chosen, partner in itertools.product(itertools.permutations(particles, len(mine)), partners):
                if any(a.kind_of != b.kind_of for a, b in zip(mine, chosen, strict=True)):
                    continue
                solved, matches = match(
                    [a.site - b.site for a, b in zip(mine, chosen, strict=True)], fresh.values()
                )
                other = (*(p for p in particles if p not in chosen), *(p.xreplace(solved) for p in theirs))
                loops = tuple(self.loop(k, other) for k in fresh.values() if k not in solved)
                anchors = [p.site.xreplace(solved) for p in takes or puts]
                for power, rate in self.rates[rule.name].items():
                    source = (other, partner) if inward else (particles, counts)
                    rate = rate.xreplace(fresh).xreplace(solved)
                    rate = when(
                        matches & self.has_room(other), rate_at(rate) if rate_at else self.at(rate, *source)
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

    def loop(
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
                rest.append(flow.total(self.unordered(order - flow.power, flow.other, flow.counts)))
        return sympy.Add(*exits), sympy.Add(*rest)

    def residual(self, order: int, particles: Sequence[Occupancy], counts: Counts) -> Expression:
        exits, rest = self.sides(order, particles, counts)
        return exits * self.symbol(order, particles, counts) - rest

    def arrangements(self, sites: Sequence[Expression]) -> Iterator[tuple[Occupancy, ...]]:
        """Each choice of kinds for particles at `sites`, lattice by lattice."""
        for kinds in itertools.product(self.kinds, repeat=len(sites)):
            if (lanes := [self.lattices.index(kind.lattice) for kind in kinds]) == sorted(lanes):
                yield tuple(map(Occupancy, kinds, sites))

    def states(self, sites: Sequence[Expression]) -> Iterator[tuple[tuple[Occupancy, ...], Counts]]:
        return itertools.product(self.arrangements(sites), self.environments)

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

    def state_of(self, symbol: Coefficient) -> tuple[list[Occupancy], Counts]:
        amounts = [symbol.counts.get(kind, sympy.S.Zero) for kind in self.counters]
        if not all(amount.is_Integer for amount in amounts):
            raise Undecided("a state has a symbolic counter")
        return symbol.particles, tuple(map(int, amounts))

    def exists(self, symbol: Coefficient) -> Condition:
        """The condition that a coefficient names a state, or an entry of its observable."""
        if not symbol.observable:
            return self.in_order(symbol.particles)
        observable, at = self.model.structure.observables[symbol.observable], symbol.args[2:]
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
        takes, puts = self.particles_in(rule.reactants), self.particles_in(rule.products)
        rearmost = ((a, sympy.And(*(p.site >= a.site for p in takes or puts))) for a in takes or puts)
        return sympy.Or(*(self._applies(rule, anchor.site, site, test) for anchor, test in rearmost))

    def is_put(self, particle: Occupancy) -> Condition:
        """A condition that holds wherever some rule may put `particle`."""
        tests = []
        for rule in self.model.rules:
            for put in set(self.particles_in(rule.products)) - set(self.particles_in(rule.reactants)):
                if put.kind_of == particle.kind_of and self.rates[rule.name]:
                    tests.append(self._applies(rule, put.site, particle.site, sympy.true))
        return sympy.Or(*tests)

    def _applies(self, rule: Rule, own: Expression, site: Expression, test: Condition) -> Condition:
        """Whether the rule has an instance with its site `own` at `site`, as far as that one site tells."""
        fresh = {sympy.Symbol(name): sympy.Dummy("k") for name in self.model.structure.indices(rule)}
        solved, matches = match([own.xreplace(fresh) - site], fresh.values())
        whole = (
            test & self.on_lattice(self.particles_in(rule.reactants + rule.products)) & self.plain(rule.when)
        )
        parts = sympy.And.make_args(matches & whole.xreplace(fresh).xreplace(solved))
        return sympy.And(*(p for p in parts if not p.has(Occupancy, Count, sympy.Indexed, *fresh.values())))
