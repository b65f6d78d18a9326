"""The master equation of a lattice model, order by order, for states with symbolic sites.

With w_k(C -> D) the coefficient of the k-th power of the small parameter in a rate, order n of P Q = 0 is

    sum over k and D of  c_(n-k)(D) w_k(D -> C) - c_(n-k)(C) w_k(C -> D)  =  0.

A state is its particles and an environment: the values of all counters. No rule may add more particles than
its power k, so if the lattice empties (see `emptying`), c_n is 0 on states with more than n particles.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import sympy

from markovseries._base.types import Condition, Expression, Span
from markovseries._compile.preparation import taylor
from markovseries._model.coefficients import Coefficient
from markovseries._model.rules import Flux, Rule
from markovseries._model.variables import Count, Kind, Occupancy, Total, Unplaced, Variable
from markovseries._symbolic.algebra.positivity import is_nonzero
from markovseries._symbolic.algebra.regions import Undecided, match, when, with_when
from markovseries._symbolic.claims.provable_formulas import guarded, leading_divisors
from markovseries._symbolic.claims.setting import Setting

MOST_ENVIRONMENTS = 16
Counts = tuple[int, ...]
Particles = Sequence[Occupancy]
Guess = Callable[[Particles, Counts], Expression]  # a closed form for the coefficients of some states
Occupation = Callable[[Kind, Expression], Expression]  # of a site, by a kind of particle


class Event(NamedTuple):
    """A rule at symbolic sites. It fires for each value of the `free` indices, if `test` holds."""

    takes: list[Occupancy]
    puts: list[Occupancy]
    rates: dict[int, Expression]  # by power of the small parameter
    free: list[sympy.Symbol]
    test: Condition = sympy.true

    def placed(self, own: Particles, targets: Particles) -> Event | None:
        """The event with its `own` particles at the sites of `targets`, or None if their kinds differ."""
        if [each.kind_of for each in own] != [each.kind_of for each in targets]:
            return None
        solved, test = match([a.site - b.site for a, b in zip(own, targets, strict=True)], self.free)
        takes, puts = ([particle.xreplace(solved) for particle in side] for side in (self.takes, self.puts))
        rates = {power: rate.xreplace(solved) for power, rate in self.rates.items()}
        return Event(takes, puts, rates, [index for index in self.free if index not in solved], test)


class Flow(NamedTuple):
    """A move to or from the state (`other`, `counts`), for each value of the indices in `loops`."""

    power: int
    rate: Expression  # 0 where the move is impossible
    other: Particles
    counts: Counts
    loops: list[Span]

    def total(self, factor: Expression) -> Expression:
        term = self.rate * factor
        return sympy.Sum(term, *self.loops) if self.loops and factor != 0 else term


class Balance:
    """The equations of a model up to `order`. `initial` is the environment in which it starts."""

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
        """The series of `plain` in the small parameter, which must have one form at all sites and sizes."""
        small = sympy.Symbol(self.model.structure.expansion_parameter())
        series, _ = taylor(plain, small, self.order)
        for divisor in leading_divisors(plain, small):
            counts = {each: sympy.Dummy(nonnegative=True) for each in divisor.atoms(Variable)}
            indices = [each for each in divisor.free_symbols if each.name not in self.setting.rates]
            anywhere = self.region.within(variables=set(indices) - set(self.region.variables))
            if not is_nonzero(divisor.xreplace(counts), anywhere):
                raise Undecided(f"the series of {plain} changes where {divisor} is 0")
        return {power: guarded(value, self.setting.rates) for power, value in series.items() if value != 0}

    def _checked_rates(self, rule: Rule) -> dict[int, Expression]:
        """The rate of `rule` by power, and 0 where its guard fails."""
        if any(isinstance(variable, Total) for _, variable in rule.reactants + rule.products):
            raise Undecided(f"rule '{rule.name}' acts on the whole lattice")
        if rule.over:
            raise Undecided(f"rule '{rule.name}' has a range of its own")
        rates, guard = self.powers(self.plain(rule.rate)), self.plain(rule.when)
        added = len(self.particles_in(rule.products)) - len(self.particles_in(rule.reactants))
        if rates and added > min(rates):
            raise Undecided(f"rule '{rule.name}' adds more particles than its power of the small parameter")
        return {power: when(with_when(guard), rate) for power, rate in rates.items()}

    def particles_in(self, side: list[tuple[Expression, Variable]]) -> list[Occupancy]:
        return [self.plain(variable) for _, variable in side if isinstance(variable, Occupancy)]

    def _amounts(self, side: list[tuple[Expression, Variable]]) -> Counts:
        amounts = self.setting.amounts(side)
        if not all(amount.is_Integer for amount in amounts):
            raise Undecided("a rule changes a counter by a symbolic amount")
        return tuple(map(int, amounts))

    def counts_after(self, rule: Rule, counts: Counts) -> Counts | None:
        """The environment after `rule` fires in `counts`, or None if it cannot fire there."""
        needs, gains = self._amounts(rule.reactants), self._amounts(rule.products)
        after = tuple(n - a + b for n, a, b in zip(counts, needs, gains, strict=True))
        maxima = [self.plain(kind.size) for kind in self.counters]
        if not all(most.is_number for most in maxima):
            raise Undecided("a counter has a symbolic maximum")
        fits = all(n >= a and m <= most for n, a, m, most in zip(counts, needs, after, maxima, strict=True))
        guard = self.plain(rule.when).xreplace(dict(zip(map(Count, self.counters), counts, strict=True)))
        return after if fits and guard != sympy.false else None

    def _environments(self) -> list[Counts]:
        """The values of the counters that the rules can reach, with the initial ones first."""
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

    def on_lattice(self, particles: Particles) -> Condition:
        ends = [(p.site, *self.ends(p.kind_of)) for p in particles]
        return sympy.And(*(sympy.And(site >= first, site <= last) for site, first, last in ends))

    def in_order(self, particles: Particles) -> Condition:
        """The condition that `particles` are on their lattices, and on each follow one another."""
        lanes = ([p for p in particles if p.kind_of.lattice == lattice] for lattice in self.lattices)
        gaps = (self._apart(a, b) for lane in lanes for a, b in itertools.pairwise(lane))
        return sympy.And(self.on_lattice(particles), *gaps)

    def has_room(self, new: Particles, others: Particles = ()) -> Condition:
        """The condition that `new` particles lie on their lattices, clear of each other and of `others`."""
        pairs = (*itertools.combinations(new, 2), *itertools.product(new, others))
        rivals = ((a, b) for a, b in pairs if a.kind_of.lattice == b.kind_of.lattice)
        return sympy.And(self.on_lattice(new), *(self._apart(a, b) | self._apart(b, a) for a, b in rivals))

    def symbol(self, order: int, particles: Particles, counts: Counts) -> Expression:
        """The coefficient of a state whose particles are known to be in order."""
        if len(particles) > order or counts not in self.environments:
            return sympy.S.Zero
        if order == 0 and len(self.environments) == 1:
            return sympy.S.One
        by_lattice = sorted(particles, key=lambda p: self.lattices.index(p.kind_of.lattice))
        held = [n * Count(kind) for kind, n in zip(self.counters, counts, strict=True) if n]
        return Coefficient(sympy.Integer(order), *by_lattice, *held)

    def unordered(self, particles: Particles, symbol: Callable[[Particles], Expression]) -> Expression:
        """The `symbol` of particles in any order, and 0 where they overlap or are off the lattice."""
        by_symbol = {symbol(each): each for each in itertools.permutations(particles)}
        return sympy.Add(*(when(self.in_order(each), own) for own, each in by_symbol.items() if own != 0))

    def at(
        self, expr: Expression, particles: Particles, counts: Counts, occupation: Occupation | None = None
    ) -> Expression:
        """The value of `expr` in a state. An `occupation` says what is where, in place of `particles`."""

        def present(kind: Kind, site: Expression) -> Expression:
            return sympy.Add(*(when(sympy.Eq(site, p.site), 1) for p in particles if p.kind_of == kind))

        held = {Count(kind): sympy.Integer(n) for kind, n in zip(self.counters, counts, strict=True)}
        return expr.xreplace(held).replace(Occupancy, occupation or present)

    def event(self, rule: Rule) -> Event:
        fresh = {index: sympy.Dummy("k") for index in self.setting.indices(rule)}
        takes = [particle.xreplace(fresh) for particle in self.particles_in(rule.reactants)]
        puts = [particle.xreplace(fresh) for particle in self.particles_in(rule.products)]
        rates = {power: rate.xreplace(fresh) for power, rate in self.rates[rule.name].items()}
        return Event(takes, puts, rates, list(fresh.values()))

    def flows(
        self, particles: Particles, counts: Counts, inward: bool, occupation: Occupation | None = None
    ) -> Iterator[Flow]:
        """Every way in which a rule leaves the state, or with `inward` arrives in it."""
        for rule in self.model.rules:
            event = self.event(rule)
            if inward:
                partners = [e for e in self.environments if self.counts_after(rule, e) == counts]
            else:
                partners = [e for e in [self.counts_after(rule, counts)] if e is not None]
            own = event.puts if inward else event.takes
            for chosen, partner in itertools.product(itertools.permutations(particles, len(own)), partners):
                if (placed := event.placed(own, chosen)) is None:
                    continue
                spectators = [each for each in particles if each not in chosen]
                other = spectators + (placed.takes if inward else placed.puts)
                loops = [self.loop(index, other) for index in placed.free]
                source = (other, partner) if inward else (particles, counts)
                for power, rate in placed.rates.items():
                    rate = when(placed.test & self.has_room(other), self.at(rate, *source, occupation))
                    yield Flow(power, rate, other, partner, loops)

    def loop(self, index: sympy.Symbol, particles: Particles) -> Span:
        """The range of a rule's `index` that keeps one of its `particles` on the lattice."""
        for p in particles:
            if not (offset := p.site - index).has(sympy.Dummy):
                first, last = self.ends(p.kind_of)
                return index, first - offset, last - offset
        raise Undecided("a rule has sites that are not an index plus a constant")

    def sides(self, order: int, particles: Particles, counts: Counts) -> tuple[Expression, Expression]:
        """The equation of a valid state, as (exit rate, rest) with exit rate * c_order(state) = rest."""
        exits, rest = [], []
        for flow in self.flows(particles, counts, inward=False):
            if not flow.power:
                exits.append(flow.total(1))
            elif flow.power <= order:
                rest.append(-flow.total(1) * self.symbol(order - flow.power, particles, counts))
        for flow in self.flows(particles, counts, inward=True):
            if len(flow.other) <= order - flow.power:
                symbol = partial(self.symbol, order - flow.power, counts=flow.counts)
                rest.append(flow.total(self.unordered(flow.other, symbol)))
        return sympy.Add(*exits), sympy.Add(*rest)

    def residual(self, order: int, particles: Particles, counts: Counts) -> Expression:
        exits, rest = self.sides(order, particles, counts)
        return exits * self.symbol(order, particles, counts) - rest

    def arrangements(self, sites: Sequence[Expression]) -> Iterator[tuple[Occupancy, ...]]:
        """Each choice of kinds for particles at `sites`, lattice by lattice."""
        for kinds in itertools.product(self.kinds, repeat=len(sites)):
            if (lanes := [self.lattices.index(kind.lattice) for kind in kinds]) == sorted(lanes):
                yield tuple(map(Occupancy, kinds, sites))

    def states(self, sites: Sequence[Expression]) -> Iterator[tuple[tuple[Occupancy, ...], Counts]]:
        return itertools.product(self.arrangements(sites), self.environments)

    def over_sites(self, term: Expression, particles: Particles) -> Expression:
        loops = [(each.site, *self.ends(each.kind_of)) for each in particles]
        return sympy.Sum(term, *loops) if loops and term != 0 else term

    def normalisation(self, order: int) -> Expression:
        """c_order of the initial state, from all the others, since probabilities add up to 1."""
        others = []
        for count in range(order + 1):
            for particles, counts in self.states([sympy.Dummy("k") for _ in range(count)]):
                if particles or counts != self.initial:
                    weight = when(self.in_order(particles), self.symbol(order, particles, counts))
                    others.append(self.over_sites(weight, particles))
        return int(order == 0) - sympy.Add(*others)

    def state_of(self, symbol: Coefficient) -> tuple[list[Occupancy], Counts]:
        amounts = [symbol.counts.get(kind, sympy.S.Zero) for kind in self.counters]
        if not all(amount.is_Integer for amount in amounts):
            raise Undecided("a state has a symbolic counter")
        return symbol.particles, tuple(map(int, amounts))

    def exists(self, symbol: Coefficient) -> Condition:
        """The condition that a coefficient names a state, or an entry of its observable."""
        if not symbol.observable:
            return self.in_order(symbol.particles)
        observable, at = self.model.structure.observables[symbol.observable], symbol.places
        if isinstance(observable, Flux):
            rules = (rule for rule in self.model.rules if rule.name in observable.rules)
            return sympy.Or(*(self._fires_at(rule, at[0]) for rule in rules)) if at else sympy.true
        quantity = self.plain(observable.quantity)
        loops = quantity.atoms(sympy.Sum, sympy.Product)
        outside = [each for each in quantity.atoms(Occupancy) if not any(loop.has(each) for loop in loops)]
        tests = [self.on_lattice(outside)]
        if observable.over:
            index, low, high = map(self.plain, observable.over)
            tests += [index >= low, index <= high]
        return sympy.And(*tests).xreplace(dict(zip(self.setting.indices(observable), at, strict=True)))

    def _fires_at(self, rule: Rule, site: Expression) -> Condition:
        """The condition that `rule` can fire with its rearmost particle at `site`."""
        own = self.particles_in(rule.reactants) or self.particles_in(rule.products)
        rearmost = ((a, sympy.And(*(p.site >= a.site for p in own))) for a in own)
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
        fresh = {index: sympy.Dummy("k") for index in self.setting.indices(rule)}
        solved, matches = match([own.xreplace(fresh) - site], fresh.values())
        fits = self.on_lattice(self.particles_in(rule.reactants + rule.products))
        whole = test & fits & self.plain(rule.when)
        parts = sympy.And.make_args(matches & whole.xreplace(fresh).xreplace(solved))
        return sympy.And(*(p for p in parts if not p.has(Occupancy, Count, sympy.Indexed, *fresh.values())))
