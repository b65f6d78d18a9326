"""Rates at which to try a claim: random ones on both sides of 1, and those at which something is equal."""

from __future__ import annotations

import itertools
import random
from dataclasses import dataclass
from fractions import Fraction

import sympy

from markovseries._base.types import Expression
from markovseries._model.variables import Variable, names_in
from markovseries._symbolic.algebra.regions import compared_differences
from markovseries._symbolic.claims.claim import Claim
from markovseries._symbolic.claims.evaluation import Bindings, Evaluator, Undefined

_PRIME = 10_007
_BELOW, _ABOVE, _FAR_BELOW = (1000, _PRIME), (_PRIME + 1, 4 * _PRIME), (500, 2500)  # numerators
_MOST_PAIRS = 6
_AROUND = (Fraction(1), Fraction(9, 10), Fraction(11, 10))
_NEAR = (1 - Fraction(1, 10**6), 1 + Fraction(1, 10**6))


@dataclass(frozen=True)
class Draw:
    """How to draw the rates of a Point."""

    spans: tuple[tuple[int, int], ...] = (_BELOW, _ABOVE)  # Each rate is from one of them.
    slow: frozenset[str] = frozenset()  # rates that are far below 1
    gap: Expression | None = None  # One of its rates is set to make it 0, and then multiplied by `factor`.
    factor: Fraction = Fraction(1)
    all_equal: bool = False

    @property
    def is_generic(self) -> bool:
        return self.gap is None and not self.all_equal


class Point(dict[Expression, Fraction]):
    """A value for each rate, drawn when first read. They all differ, unless the draw says otherwise."""

    def __init__(self, draw: Draw, size: Bindings, seed: int = 0) -> None:
        self._draw, self._random = draw, random.Random(f"{size} {seed} {draw.spans} {draw.gap}")
        self._used: set[int] = set()
        self._shared = self._drawn("")
        if draw.gap is not None:
            self._close(draw.gap.xreplace(size))

    def _drawn(self, name: str) -> Fraction:
        span = _FAR_BELOW if name in self._draw.slow else self._random.choice(self._draw.spans)
        numerators = (self._random.randrange(*span) for _ in range(20))
        self._used.add(numerator := next((n for n in numerators if n not in self._used), span[0]))
        return Fraction(numerator, _PRIME)

    def _close(self, gap: Expression) -> None:
        """Set one rate to the value at which `gap` is 0, times the draw's factor."""
        evaluate = Evaluator(self.__getitem__)
        for symbol in sorted(gap.free_symbols, key=str):
            if not (slope := gap.diff(symbol)).has(symbol) and slope != 0:
                try:
                    root = evaluate(sympy.expand(symbol - gap / slope), {})
                except Undefined:
                    continue
                if root > 0:
                    self[symbol] = Fraction(root) * self._draw.factor
                    return

    def __missing__(self, rate: Expression) -> Fraction:
        symbol = rate.base.label if rate.is_Indexed else rate
        if self._draw.all_equal:
            self[rate] = self._shared
        elif rate.is_Indexed and self._draw.gap is not None and self._draw.gap.has(symbol):
            self[rate] = self[symbol]
        else:
            self[rate] = self._drawn(symbol.name)
        return self[rate]


def draws_for(claim: Claim) -> tuple[list[Draw], list[Draw]]:
    """The generic draws, and the special ones: around each comparison of rates, and with rates equal."""
    setting, rates = claim.setting, claim.setting.rates
    generic = [Draw(), Draw((_BELOW,)), Draw((_ABOVE,))]
    if claim.order is None:
        arrivals = (rule for rule in setting.model.rules if len(rule.products) > len(rule.reactants))
        slow = names_in(*(setting.plain(rule.rate) for rule in arrivals))
        generic.insert(0, Draw((_ABOVE,), slow=frozenset(slow)))  # so that a queue is stable
    else:
        rates -= {setting.model.small}
    asked = sympy.Tuple(claim.everything, *setting.conditions)
    gaps = {_in_rates(gap, claim) for gap in compared_differences(asked) if names_in(gap) & rates}
    parts = {part.as_base_exp()[0] for gap in gaps for part in sympy.Mul.make_args(sympy.factor(gap))}
    varying = sorted((part for part in parts if part.free_symbols), key=str)
    # So near to the end of its stability, a queue would be too long to solve.
    factors = _AROUND if claim.order is None else _AROUND + _NEAR
    special = [Draw(gap=gap, factor=factor) for gap in varying for factor in factors]
    symbols = sorted(map(sympy.Symbol, rates), key=lambda each: (not claim.rhs.has(each), each.name))
    special += [Draw(gap=a - b) for a, b in itertools.islice(itertools.combinations(symbols, 2), _MOST_PAIRS)]
    return generic, [*special, Draw(all_equal=True)] if rates else []


def _in_rates(gap: Expression, claim: Claim) -> Expression:
    """`gap` with one symbol for all entries of a per-site rate, and 1 for every index and count."""
    gap = gap.replace(sympy.Indexed, lambda base, *_: base.label)
    indices = [x for x in gap.free_symbols - set(claim.setting.wholes) if x.name not in claim.setting.rates]
    return gap.xreplace(dict.fromkeys([*indices, *gap.atoms(Variable), *claim.symbols], sympy.S.One))
