"""Global balance of a model that has only counters, for symbolic counts and sizes.

If rule r changes the counts n by s_r at the rate w_r(n), a weight p is in global balance if

    sum over r of  w_r(n - s_r) p(n - s_r) - w_r(n) p(n)  =  0.

If every state leads to the empty one, there is one closed class. In a finite chain p is then a multiple of
the steady state. In an infinite one it is so if p has one sign and a steady state exists.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import sympy

from markovseries._base.types import Expression
from markovseries._model.rules import Rule
from markovseries._model.variables import Count
from markovseries._symbolic.algebra.identities import Power, factored, is_zero, normal_form, vanishes
from markovseries._symbolic.algebra.positivity import is_positive
from markovseries._symbolic.algebra.regions import Region, Undecided, cases, when, with_when
from markovseries._symbolic.claims.setting import Setting

_MOST_COUNTERS = 5
_FAR = 10**6  # A partial sum up to this many times the sizes is past every case.


class _Move(NamedTuple):
    rate: Expression  # in the counts, and 0 where the rule cannot fire
    steps: list[Expression]


class CounterBalance:
    def __init__(self, setting: Setting) -> None:
        self._setting, kinds = setting, setting.model.structure.kinds
        if len(kinds) > _MOST_COUNTERS:
            raise Undecided(f"the model has more than {_MOST_COUNTERS} counters")
        self._counts = {Count(kind): sympy.Dummy(kind.name) for kind in kinds}
        self._maxima = {self._counts[Count(kind)]: setting.plain(kind.size) for kind in kinds}
        self._is_finite = sympy.oo not in self._maxima.values()
        self.sizes = setting.region.within(*(most for most in self._maxima.values() if most != sympy.oo))
        self._moves = [self._move(rule) for rule in setting.model.rules]

    def _move(self, rule: Rule) -> _Move:
        if rule.over:
            raise Undecided(f"rule '{rule.name}' has a range of its own")
        plain, counts = self._setting.plain, self._counts.values()
        taken, put = self._setting.amounts(rule.reactants), self._setting.amounts(rule.products)
        steps = [b - a for a, b in zip(taken, put, strict=True)]
        tests = [n >= a for n, a in zip(counts, taken, strict=True)]
        for (n, most), step in zip(self._maxima.items(), steps, strict=True):
            if most != sympy.oo:
                tests.append(sympy.Max(n, n + step) <= most)
        rate = when(sympy.And(*tests), when(with_when(plain(rule.when)), with_when(plain(rule.rate))))
        return _Move(rate.xreplace(self._counts), steps)

    def _states(self, size: Region) -> Region:
        tops = (most - n for n, most in self._maxima.items() if most != sympy.oo)
        return size.within(*self._maxima, *tops, variables=self._maxima)

    def prove(self, weight: Expression, is_relative: bool, size: Region) -> list[str]:
        """Prove that `weight` is P(n), or P(n) / P(empty), and return the assumptions. Raises Undecided."""
        weight, states = weight.xreplace(self._counts), self._states(size)
        at_zero = weight.xreplace(dict.fromkeys(self._maxima, sympy.S.Zero))
        if not vanishes(self._net_inflow(weight), states):
            raise Undecided("it was not shown to be in global balance")
        if not any(self._descends(ranks, states) for ranks in self._rankings()):
            raise Undecided("not every state is sure to lead to the empty one")
        if not self._is_finite and not self._has_one_sign(weight, at_zero, states):
            raise Undecided("it was not shown to be positive")
        assumed = [] if self._is_finite else ["a steady state exists"]
        if not is_relative:
            return assumed + self._normalisation(weight, size)
        if not vanishes(at_zero - 1, size):
            raise Undecided("it does not give the empty state its own probability")
        return assumed

    def _net_inflow(self, weight: Expression) -> Expression:
        terms = []
        for rate, steps in self._moves:
            source = {n: n - step for n, step in zip(self._maxima, steps, strict=True)}
            terms += [(rate * weight).xreplace(source), -rate * weight]
        return sympy.Add(*terms)

    def _rankings(self) -> list[Sequence[int]]:
        """Weights for the counts. Each makes their sum a candidate for a Lyapunov function."""
        return [[1] * len(self._maxima), *itertools.permutations(2**k for k in range(len(self._maxima)))]

    def _descends(self, ranks: Sequence[int], states: Region) -> bool:
        """Whether in every state but the empty one, some rule lowers the sum of the counts times `ranks`."""
        lowering = []
        for rate, steps in self._moves:
            change = sum(rank * step for rank, step in zip(ranks, steps, strict=True))
            lowering.append(when(change < 0, rate))
        found = cases(sympy.Tuple(*lowering), states.within(sum(self._maxima) - 1))
        return all(any(is_positive(rate, part) for rate in rates) for part, rates in found)

    def _has_one_sign(self, weight: Expression, at_zero: Expression, states: Region) -> bool:
        found = cases(sympy.Tuple(weight, at_zero), states)
        ratios = ((part, factored(own / first)) for part, (own, first) in found)
        return all(ratio == 0 or is_positive(ratio, part) for part, ratio in ratios)

    def _normalisation(self, weight: Expression, size: Region) -> list[str]:
        """Show that the partial sums are 1 plus terms in r ** end. Returns each r < 1 that is assumed."""
        ends = {n: sympy.Dummy("end") for n, most in self._maxima.items() if most == sympy.oo}
        total = sympy.Sum(weight, *((n, 0, ends.get(n, most)) for n, most in self._maxima.items()))
        least_end = _FAR * (1 + sum(size.variables))
        far = size.within(*(end - least_end for end in ends.values()), variables=ends.values())
        ratios = set()
        for part, form in cases(total - 1, far):
            terms = _by_tail(normal_form(form.xreplace(part.equalities())), list(ends.values()))
            if not is_zero(terms.pop(sympy.S.One, sympy.S.Zero)):
                raise Undecided("its probabilities were not shown to add up to 1")
            ratios |= {_ratio(tail) for tail in terms if len(tail.free_symbols & set(ends.values())) == 1}
        if any(is_positive(factored(ratio - 1), size) for ratio in ratios):
            raise Undecided("its sum over all states diverges, so there is no steady state")
        return sorted(f"{ratio} < 1" for ratio in ratios if not is_positive(factored(1 - ratio), size))


def _by_tail(expr: Expression, ends: list[sympy.Symbol]) -> dict[Expression, Expression]:
    """The factor of each product of powers that has the `ends` in its exponents."""
    if is_zero(expr):
        return {}
    top, bottom = sympy.fraction(factored(expr))
    found: dict[Expression, Expression] = {}
    powers = [power for power in top.atoms(Power) if power.has(*ends)]
    for term in sympy.Add.make_args(sympy.Poly(top, *powers).as_expr() if powers else top):
        term /= bottom
        factor, tail = term.as_independent(*ends, as_Add=False) if ends else (term, sympy.S.One)
        bases = (each.as_base_exp()[0] for each in sympy.Mul.make_args(tail))
        if tail != 1 and (not all(isinstance(base, Power) for base in bases) or _ratio(tail) == 1):
            raise Undecided("its sum over all states is no geometric series; state it relative to P(empty)")
        found[tail] = found.get(tail, sympy.S.Zero) + factor
    return found


def _ratio(tail: Expression) -> Expression:
    """The ratio r of a geometric term r ** end."""
    return factored(tail.replace(Power, lambda base, _: base))
