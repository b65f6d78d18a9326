"""Test a claim at given sizes, against the graph engine in exact arithmetic.

The rates are random fractions. One mismatch refutes a claim for certain; matches only support it.
"""

from __future__ import annotations

import itertools
import random
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import sympy

from .._compilation.binding import BoundModel
from .._compilation.formulas import Node, Scope, parse
from .._compilation.limits import Limit
from .._compilation.preparation import prepare
from .._declaration.coefficients import Coefficient
from .._declaration.variables import names_in
from .._engines.graph import Solution
from .._errors import InputError
from .._inspection import Expansion, expansion_of
from .._states.dynamics import RuleDynamics
from .._types import Expression, Scalar
from .claims import Claim
from .ratios import Field

_MOST_SYMBOLS = 12  # beyond this a residual is given as a number only
_WHOLE_FUNCTIONS = (sympy.binomial, sympy.factorial, sympy.harmonic, sympy.catalan)


@dataclass
class Mismatch:
    state: Expression
    residual: Expression
    point: dict[Expression, Fraction]


def free_sizes(claim: Claim) -> list[str]:
    """The parameters that shape the state space and have no value. The length of the lattice is first."""
    model = claim.model
    lengths = names_in(*(kind.lattice.last for kind in model.structure.kinds if kind.lattice))
    names = prepare(model, claim.order).structural - claim.values.keys()
    return sorted(names, key=lambda name: (name not in lengths, name))


class Check:
    """A claim at one size."""

    def __init__(self, claim: Claim, size: dict[str, int]) -> None:
        self.claim, self.size = claim, size
        self.point: dict[Expression, Fraction] = {}
        self._random = random.Random(str(size))
        self.numeric = self._expansion(self._drawn)

    def _drawn(self, symbol: Expression) -> Fraction:
        if symbol not in self.point:
            # Below 1, to suit parameters such as an efficiency.
            self.point[symbol] = Fraction(self._random.randrange(100, 1009), 1009)
        return self.point[symbol]

    def _scope(self, value_of: Callable[[Expression], Scalar], names: set[str]) -> Scope:
        scalars = {
            name: value_of(sympy.Symbol(name))
            for name in sorted(names - self.size.keys() - self.claim.model.structure.per_site)
        }
        lists = {
            name: lambda *site, name=name: value_of(sympy.IndexedBase(name)[site])
            for name in self.claim.model.structure.per_site
        }
        return Scope(scalars | self.size, True, lists)

    def _expansion(self, value_of: Callable[[Expression], Scalar]) -> Expansion:
        claim = self.claim

        def symbol(what: str | Expression) -> Any:
            if what in claim.model.structure.per_site:
                return self._scope(value_of, set()).lists[what]
            what = sympy.Symbol(what) if isinstance(what, str) else what
            return self._scope(value_of, names_in(what)).evaluate(parse(what))

        used = {
            name: value for name, value in claim.values.items() if name in claim.model.structure.used
        } | self.size
        names = {s.observable for s in sympy.Tuple(claim.lhs, claim.rhs).atoms(Coefficient) if s.observable}
        bound = BoundModel(
            claim.model, used, claim.order, observables=sorted(names), exact=True, symbol=symbol
        )
        return expansion_of(
            claim.model, Solution(RuleDynamics(bound), claim.order, Limit.of(None)), lambda x: x
        )

    def _reader(
        self, expansion: Expansion, value_of: Callable[[Expression], Scalar]
    ) -> Callable[[dict[str, int]], Any]:
        """The claim's left side minus its right, as a function of the indices."""
        lists: dict[str, Any] = {}

        def item(function: Callable[..., Scalar], args: Sequence[Expression]) -> Expression:
            lists[name := f"#{len(lists)}"] = function
            return sympy.IndexedBase(name)[tuple(args) or (0,)]

        def lookup(symbol: Coefficient) -> Expression:
            return item(lambda *at: _value(expansion, symbol, at) or 0, _arguments(symbol))

        expr = (self.claim.lhs - self.claim.rhs).replace(lambda part: isinstance(part, Coefficient), lookup)
        expr = expr.replace(sympy.Heaviside, lambda *args: sympy.Heaviside(*args).rewrite(sympy.Piecewise))
        for function in _WHOLE_FUNCTIONS:
            expr = expr.replace(function, lambda *args, f=function: item(lambda *at: Fraction(f(*at)), args))
        tree, scope = (
            parse(expr),
            self._scope(value_of, names_in(expr) - lists.keys() - names_in(*self.claim.indices)),
        )
        scope.lists = {**scope.lists, **lists}

        def residual(indices: dict[str, int]) -> Any:
            try:
                value = scope.given(indices).evaluate(tree)
            except ZeroDivisionError:
                return None
            return None if isinstance(value, Node) else value

        return residual

    def instances(self) -> Iterator[dict[str, int]]:
        """The values of the indices for which the claim is made."""
        claim, expansion = self.claim, self.numeric
        numbers = [n for state in expansion.states for _, n in state] + [0]
        numbers += [int(n) for name in expansion for axis in expansion[name].sites for n in axis]
        assert isinstance(expansion.solution.dynamics, RuleDynamics)
        numbers += [end for ends in expansion.solution.dynamics.space.ends for end in ends]
        test, subjects = parse(claim.when), [(s, [parse(a) for a in _arguments(s)]) for s in claim.subjects]
        scope = self._scope(self._drawn, names_in(claim.when, *claim.subjects) - names_in(*claim.indices))
        span = range(min(numbers) - len(self.size) * 4, max(numbers) + 5)
        for chosen in itertools.product(span, repeat=len(claim.indices)):
            here = scope.given(
                indices := {index.name: n for index, n in zip(claim.indices, chosen, strict=True)}
            )
            named = (_value(expansion, s, [here.evaluate(a) for a in args]) for s, args in subjects)
            if here.evaluate(test) and all(value is not None for value in named):
                yield indices

    def mismatch(self, instances: list[dict[str, int]]) -> Mismatch | None:
        residual = self._reader(self.numeric, self._drawn)
        for indices in instances:
            if (value := residual(indices)) is None or value != 0:
                known = {sympy.Symbol(name): n for name, n in (self.size | indices).items()}
                state = (self.claim.subjects or [self.claim.lhs])[0].xreplace(known)
                if (
                    value is not None
                    and len(self.point) <= _MOST_SYMBOLS
                    and self.claim.order * len(self.numeric.states) <= 24
                ):
                    value = self.formula(indices)
                return Mismatch(state, sympy.nan if value is None else sympy.sympify(value), dict(self.point))
        return None

    def formula(self, indices: dict[str, int]) -> Expression:
        """The residual with every rate symbolic."""

        def job(field: Field) -> Expression:
            value = self._reader(self._expansion(field), field)(indices)
            return sympy.nan if value is None else field.formula(value)

        return Field.run(job)


def _arguments(symbol: Coefficient) -> list[Expression]:
    return (
        list(symbol.args[2:])
        if symbol.observable
        else [p.site for p in symbol.particles] + [*symbol.counts.values()]
    )


def _value(expansion: Expansion, symbol: Coefficient, at: Sequence[int]) -> Any:
    """A coefficient at given sites and counts, or None if there is no such state or entry."""
    if symbol.observable:
        series = expansion[symbol.observable]
        places = [
            list(axis).index(n) if n in axis else None for axis, n in zip(series.sites, at, strict=False)
        ]
        return None if None in places else series.coefficients[(symbol.order, *places)]
    particles = [(p.kind_of.name, site) for p, site in zip(symbol.particles, at, strict=False)]
    counts = {kind.name: n for kind, n in zip(symbol.counts, at[len(particles) :], strict=False)}
    try:
        return expansion.state_coefficient(symbol.order, particles, counts, ordered=True)
    except InputError:
        return None
