"""Guess the correlations of a uniform lattice from short ones. `correlation_forms` proves or rejects it.

At order n, a correlation is taken to depend only on the gaps between its particles and to the two ends, with
every gap above n like one of n. Each pattern of gaps is read from the short lattice that has just those.
"""

import functools
import itertools

import sympy

from markovseries._base.errors import Error
from markovseries._base.types import Expression
from markovseries._methods.series.expansion import Expansion
from markovseries._model.variables import Kind
from markovseries._symbolic.algebra.regions import Undecided, when
from markovseries._symbolic.derive import derive
from markovseries._symbolic.equations.lattice_balance import Balance, Counts, Guess, Particles

_MOST_LATTICES = 300
_OTHER_SIZES = 2
_MEMORY = 0.1  # gigabytes


def by_pattern(balance: Balance, order: int, count: int) -> Guess:
    setting, length = balance.setting, balance.setting.length
    rates = sympy.Tuple(*(setting.plain(rule.rate) for rule in balance.model.rules))
    if length is None or len(balance.lattices) > 1 or rates.has(sympy.Indexed, length):
        raise Undecided("the lattice is not uniform")
    if (order + 1) ** (count + 1) * len(balance.kinds) ** count * len(balance.environments) > _MOST_LATTICES:
        raise Undecided("there are too many patterns")
    first, last = balance.ends(balance.kinds[0])
    others = {whole: sympy.Integer(_OTHER_SIZES) for whole in setting.wholes if whole != length}

    @functools.cache
    def solved(last_site: int) -> Expansion:
        (value,) = sympy.solve(last.xreplace(others) - last_site, length)
        size = others | {length: value}
        values = {name: each.xreplace(size) for name, each in setting.values.items()}
        values |= {str(whole): n for whole, n in size.items()}
        used = {name: each for name, each in values.items() if name in balance.model.structure.used}
        try:
            return derive(balance.model, order, used, observables=[], memory=_MEMORY)
        except Error as error:
            raise Undecided(str(error)) from None

    @functools.cache
    def correlation(kinds: tuple[Kind, ...], counts: Counts, gaps: tuple[int, ...]) -> Expression:
        steps = [first, *(balance.plain(kind.size) for kind in kinds[:-1]), sympy.S.Zero]
        distances = (int(step.xreplace(others)) + gap for step, gap in zip(steps, gaps, strict=True))
        *sites, last_site = itertools.accumulate(distances)
        found = solved(last_site)
        needed = {(kind.name, site) for kind, site in zip(kinds, sites, strict=True)}
        held = {kind.name: n for kind, n in zip(balance.counters, counts, strict=True)}
        matching = []
        for state, coefficient in zip(found.states, found.coefficients[order], strict=True):
            if needed <= set(state) and all(dict(state).get(name, 0) == n for name, n in held.items()):
                matching.append(coefficient)
        return sympy.factor(sympy.Add(*matching))

    def guess(particles: Particles, counts: Counts) -> Expression:
        kinds = tuple(each.kind_of for each in particles)
        between = (b.site - a.site - balance.plain(a.kind_of.size) for a, b in itertools.pairwise(particles))
        gaps = [particles[0].site - first, *between, last - particles[-1].site]

        def branch(known: tuple[int, ...]) -> Expression:
            if len(known) == len(gaps):
                return correlation(kinds, counts, known)
            values = [branch((*known, free)) for free in range(order + 1)]
            result = values[-1]
            for free in reversed(range(order)):
                if values[free] != values[free + 1]:
                    result = when(gaps[len(known)] <= free, values[free], result)
            return result

        return branch(())

    return guess
