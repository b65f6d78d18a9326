"""Means in terms of correlations, and the equations that say that no mean changes.

The correlation m(A) of a set of particles is the probability that they are there, whatever else is. By
Moebius inversion, the mean of a function f of the set of particles present is

    <f> = sum over A of m(A) * sum over subsets B of A of (-1)^(|A| - |B|) f(B),

where order n needs only |A| <= n. In the steady state, the events that complete A balance those that break
it up: d m(A) / dt = 0. These equations are local, where those of states sum over the whole lattice.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from functools import partial

import sympy
from sympy.printing.printer import Printer

from markovseries._base.types import Expression, Formula
from markovseries._compile.preparation import summands
from markovseries._model.coefficients import Coefficient
from markovseries._model.rules import Flux, Mean, Rule
from markovseries._model.variables import Occupancy
from markovseries._symbolic.algebra.regions import when
from .lattice_balance import Balance, Counts, Event, Particles


class Correlation(Coefficient):
    """A coefficient of m(A), for fewer particles than its order. With as many, it is that of the state A."""

    def _sympystr(self, printer: Printer) -> str:
        return f"m{super()._sympystr(printer)[1:]}"


class Correlations:
    def __init__(self, balance: Balance) -> None:
        self.balance = balance

    def symbol(self, order: int, particles: Particles, counts: Counts) -> Expression:
        """The coefficient of the correlation of `particles`, which are known to be in order."""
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
        """The mean of a quantity that is `value(others)` if the `needed` particles are there, and else 0."""
        balance, terms = self.balance, []
        for count in range(order - len(needed) + 1):
            for others in balance.arrangements([sympy.Dummy("k") for _ in range(count)]):
                subsets = (s for n in range(count + 1) for s in itertools.combinations(others, n))
                weight = sympy.Add(*((-1) ** (count - len(s)) * value(s) for s in subsets))
                if weight != 0:
                    joint = balance.unordered((*needed, *others), partial(self.symbol, order, counts=counts))
                    terms.append(balance.over_sites(when(balance.in_order(others), weight * joint), others))
        return sympy.Add(*terms)

    def of(self, symbol: Coefficient) -> Expression:
        """The coefficient of a state or of an observable, written in correlations. It must exist."""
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
        at = dict(zip(balance.setting.indices(observable), symbol.places, strict=True))
        for summand, limits in summands(balance.plain(observable.quantity).xreplace(at)):
            factors = sympy.Mul.make_args(summand)
            # Particles that may be one and the same stay in the value.
            needed = [each for each in factors if isinstance(each, Occupancy)][:1]
            rest = balance.powers(sympy.Mul(*(each for each in factors if each not in needed)))
            for (power, formula), counts in itertools.product(rest.items(), balance.environments):
                value = partial(self._value, formula, needed, counts)
                term = self._mean(symbol.order - power, needed, counts, value)
                terms.append(sympy.Sum(term, *limits[::-1]) if limits and term != 0 else term)
        return sympy.Add(*terms)

    def _value(self, formula: Expression, needed: Particles, counts: Counts, others: Particles) -> Expression:
        return self.balance.at(formula, (*needed, *others), counts)

    def _of_flux(self, observable: Flux, symbol: Coefficient) -> Iterator[Expression]:
        """The terms of a flux, one for each rule and environment. A profile counts at the rearmost site."""
        for rule, counts, _ in self._rules():
            if rule.name not in observable.rules:
                continue
            event = self.balance.event(rule)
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

    def _flux(
        self, order: int, event: Event, spectators: Particles, counts: Counts, weight: Formula = 1
    ) -> Expression:
        """`weight` times the mean rate of `event` with `spectators` present, summed over its free indices."""
        balance, needed = self.balance, (*event.takes, *spectators)

        def if_room(rate: Expression, others: Particles) -> Expression:
            has_room = balance.has_room(event.puts, (*spectators, *others))
            return when(has_room, self._value(rate, needed, counts, others))

        means = (self._mean(order - k, needed, counts, partial(if_room, w)) for k, w in event.rates.items())
        if (total := weight * sympy.Add(*means)) == 0:
            return total
        loops = [balance.loop(index, (*event.takes, *event.puts)) for index in event.free]
        return sympy.Sum(when(event.test, total), *loops) if loops else when(event.test, total)

    def change(self, order: int, particles: Particles, counts: Counts) -> Expression:
        """The coefficient of d m(particles) / dt, which is 0. The particles must be in order."""
        terms = []
        for rule, before, after in self._rules():
            event = self.balance.event(rule)
            # An event that touches none of the particles matters only if it changes the counters.
            fewest = 1 if before == after else 0
            for sign, side, environment in ((1, event.puts, after), (-1, event.takes, before)):
                if environment != counts:
                    continue
                for count in range(fewest, len(side) + 1):
                    choices = itertools.combinations(side, count)
                    for own, touched in itertools.product(choices, itertools.permutations(particles, count)):
                        if (placed := event.placed(own, touched)) is not None:
                            spectators = [each for each in particles if each not in touched]
                            terms.append(sign * self._flux(order, placed, spectators, before))
        return sympy.Add(*terms)

    def net_inflow(self, order: int, last: Expression | None = None) -> Expression:
        """The net flow of particles into the sites up to `last`, or into all sites, which is 0."""

        def number(particles: Particles) -> Expression:
            return sympy.Add(*(when(last is None or each.site <= last, 1) for each in particles))

        terms = []
        for rule, counts, _ in self._rules():
            event = self.balance.event(rule)
            terms.append(self._flux(order, event, (), counts, number(event.puts) - number(event.takes)))
        return sympy.Add(*terms)
