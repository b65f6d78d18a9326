"""Means in terms of correlations, and the equations that say that no mean changes.

The correlation of some particles is the probability that they are there, whatever else is. Its equations
are local, where those of states sum over the whole lattice.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import sympy
from sympy.printing.printer import Printer

from markovseries._base.types import Condition, Expression
from markovseries._compile.preparation import summands
from markovseries._model.coefficients import Coefficient
from markovseries._model.rules import Flux, Mean, Rule
from markovseries._model.variables import Occupancy
from markovseries._symbolic.algebra.regions import match, when
from .lattice_balance import Balance, Counts

Particles = Sequence[Occupancy]


class Correlation(Coefficient):
    """Of fewer particles than its order. With as many, it is the coefficient of their state."""

    def _sympystr(self, printer: Printer) -> str:
        return f"m{super()._sympystr(printer)[1:]}"


class _Event(NamedTuple):
    """A rule with indices of its own, some of which may be solved for."""

    takes: list[Occupancy]
    puts: list[Occupancy]
    rates: dict[int, Expression]
    free: list[sympy.Symbol]
    test: Condition = sympy.true

    def closing(self, gaps: list[Expression]) -> _Event:
        solved, test = match(gaps, self.free)
        takes, puts = ([particle.xreplace(solved) for particle in side] for side in (self.takes, self.puts))
        rates = {power: rate.xreplace(solved) for power, rate in self.rates.items()}
        return _Event(takes, puts, rates, [index for index in self.free if index not in solved], test)


class Correlations:
    def __init__(self, balance: Balance) -> None:
        self.balance = balance

    def symbol(self, order: int, particles: Particles, counts: Counts) -> Expression:
        """For particles that are known to be in order."""
        balance = self.balance
        own = balance.symbol(order, particles, counts)
        if len(particles) >= order or own == 0:
            return own
        if not particles and counts == balance.initial:
            return -sympy.Add(*(self.symbol(order, (), other) for other in balance.environments[1:]))
        return Correlation(*own.args)

    def _mean(
        self, order: int, needed: Particles, counts: Counts, value: Callable[[Particles], Expression]
    ) -> Expression:
        """Of a value that is 0 unless the `needed` are there, and depends on which other particles are.

        By Moebius inversion, each set of others adds what none of its subsets has.
        """
        balance, terms = self.balance, []
        for count in range(order - len(needed) + 1):
            for others in balance.arrangements([sympy.Dummy("k") for _ in range(count)]):
                subsets = (s for n in range(count + 1) for s in itertools.combinations(others, n))
                if (weight := sympy.Add(*((-1) ** (count - len(s)) * value(s) for s in subsets))) == 0:
                    continue
                joint = balance.unordered(order, (*needed, *others), counts, self.symbol)
                term = when(balance.in_order(others), weight * joint)
                loops = [(other.site, *balance.ends(other.kind_of)) for other in others]
                terms.append(sympy.Sum(term, *loops) if loops and term != 0 else term)
        return sympy.Add(*terms)

    def of(self, symbol: Coefficient) -> Expression:
        """A coefficient of a state or of an observable that exists."""
        if not symbol.observable:
            particles, counts = self.balance.state_of(symbol)
            if len(particles) >= symbol.order:
                return self.symbol(symbol.order, particles, counts)
            return self._mean(symbol.order, particles, counts, lambda others: sympy.Integer(not others))
        observable = self.balance.model.structure.observables[symbol.observable]
        if isinstance(observable, Mean):
            return self._of_mean(observable, symbol)
        return sympy.Add(*self._of_flux(observable, symbol))

    def _of_mean(self, observable: Mean, symbol: Coefficient) -> Expression:
        balance, terms = self.balance, []
        names = balance.model.structure.indices(observable)
        at = dict(zip(map(sympy.Symbol, names), symbol.places, strict=True))
        for summand, limits in summands(balance.plain(observable.quantity).xreplace(at)):
            factors = sympy.Mul.make_args(summand)
            # Particles that may be one and the same stay in the value.
            needed = [each for each in factors if isinstance(each, Occupancy)][:1]
            rest = balance.powers(sympy.Mul(*(each for each in factors if each not in needed)))
            for (power, formula), counts in itertools.product(rest.items(), balance.environments):

                def value(
                    others: Particles,
                    formula: Expression = formula,
                    counts: Counts = counts,
                    needed: Particles = needed,
                ) -> Expression:
                    return balance.at(formula, (*needed, *others), counts)

                term = self._mean(symbol.order - power, needed, counts, value)
                terms.append(sympy.Sum(term, *limits[::-1]) if limits and term != 0 else term)
        return sympy.Add(*terms)

    def _of_flux(self, observable: Flux, symbol: Coefficient) -> Iterator[Expression]:
        for rule, counts, _ in self._rules():
            if rule.name not in observable.rules:
                continue
            event = self._event(rule)
            sites = [particle.site for particle in event.takes or event.puts]
            if not symbol.places:
                yield self._flux(symbol.order, event, (), counts)
            elif sites:
                at_anchor = when(sympy.Eq(sympy.Min(*sites), symbol.places[0]), 1)
                yield self._flux(symbol.order, event, (), counts, at_anchor)

    def _rules(self) -> Iterator[tuple[Rule, Counts, Counts]]:
        """Each rule, with the counters before and after it."""
        for rule, before in itertools.product(self.balance.model.rules, self.balance.environments):
            if (after := self.balance.counts_after(rule, before)) is not None:
                yield rule, before, after

    def _event(self, rule: Rule) -> _Event:
        balance = self.balance
        fresh = {sympy.Symbol(name): sympy.Dummy("k") for name in balance.model.structure.indices(rule)}
        takes, puts = (
            [p.xreplace(fresh) for p in balance.particles_in(side)]
            for side in (rule.reactants, rule.products)
        )
        rates = {power: rate.xreplace(fresh) for power, rate in balance.rates[rule.name].items()}
        return _Event(takes, puts, rates, list(fresh.values()))

    def _flux(
        self,
        order: int,
        event: _Event,
        spectators: Particles,
        counts: Counts,
        weight: Expression = sympy.S.One,
    ) -> Expression:
        """Over all free indices, while the `spectators` particles are there and take no part."""
        balance, needed = self.balance, (*event.takes, *spectators)

        def at_rate(rate: Expression) -> Callable[[Particles], Expression]:
            return lambda others: when(
                balance.has_room(event.puts, (*spectators, *others)),
                balance.at(rate, (*needed, *others), counts),
            )

        means = (
            self._mean(order - power, needed, counts, at_rate(rate)) for power, rate in event.rates.items()
        )
        if (total := weight * sympy.Add(*means)) == 0:
            return total
        loops = [balance.loop(index, (*event.takes, *event.puts)) for index in event.free]
        return sympy.Sum(when(event.test, total), *loops) if loops else when(event.test, total)

    def change(self, order: int, particles: Particles, counts: Counts) -> Expression:
        """How fast the correlation of particles that are in order changes, which is 0."""
        terms = []
        for rule, before, after in self._rules():
            event = self._event(rule)
            for sign, side, own in ((1, event.puts, after), (-1, event.takes, before)):
                # An event that touches none of them matters only by its change of the counters.
                for count in range(before == after, len(side) + 1) if own == counts else ():
                    pairs = itertools.product(
                        itertools.combinations(side, count), itertools.permutations(particles, count)
                    )
                    for mine, theirs in pairs:
                        if [each.kind_of for each in mine] == [each.kind_of for each in theirs]:
                            closed = event.closing(
                                [a.site - b.site for a, b in zip(mine, theirs, strict=True)]
                            )
                            spectators = [each for each in particles if each not in theirs]
                            terms.append(sign * self._flux(order, closed, spectators, before))
        return sympy.Add(*terms)

    def net_inflow(self, order: int, last: Expression | None = None) -> Expression:
        """Of particles into the sites up to `last`, or into all, which is 0."""

        def number(particles: Particles) -> Expression:
            return sympy.Add(
                *(sympy.S.One if last is None else when(each.site <= last, 1) for each in particles)
            )

        events = ((self._event(rule), counts) for rule, counts, _ in self._rules())
        return sympy.Add(
            *(
                self._flux(order, event, (), counts, number(event.puts) - number(event.takes))
                for event, counts in events
            )
        )
