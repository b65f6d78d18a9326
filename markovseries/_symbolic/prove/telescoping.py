"""Prove that a product of matrices is stationary for every length.

Let each local state have a matrix X, and a second one Y. If a bond changes X X at the rate X Y - Y X, the
first site X at the rate Y, and the last at the rate -Y, then all changes cancel in turn (Derrida, Evans,
Hakim and Pasquier, J. Phys. A 26, 1493, 1993; Hinrichsen, Sandow and Peschel, J. Phys. A 29, 2643, 1996).
These conditions are linear in Y, which is sought among the polynomials in the given matrices, modulo their
relations. If every state also leads to the empty one, there is no other steady state.
"""

import itertools
from collections.abc import Hashable, Iterable
from typing import Any

import sympy

from markovseries._base.errors import LimitError
from markovseries._base.types import Expression
from markovseries._symbolic.algebra.noncommutative import Algebra, Echelon, LocalState, Word, words_of
from markovseries._symbolic.algebra.positivity import factors_that_may_vanish, has_one_sign
from markovseries._symbolic.algebra.rational_functions import Field
from markovseries._symbolic.algebra.regions import Region, Undecided
from markovseries._symbolic.equations.local_generator import LocalGenerator, Rates

_BULK, _LEFT, _RIGHT = "bulk", "left boundary", "right boundary"
_ENDS = {_BULK: (False, False), _LEFT: (True, False), _RIGHT: (False, True)}


def telescope(generator: LocalGenerator, algebra: Algebra, sizes: list[Region]) -> list[str]:
    """Prove the product stationary, and return the assumptions. Raises Undecided, naming what fails."""
    try:
        pivots = Field.run(lambda field: _Cancellation(generator, algebra, field).pivots())
    except LimitError as error:
        raise Undecided(str(error).rstrip(".")) from None
    if not all(map(generator.empties, sizes)):
        raise Undecided("not every state is sure to lead to the empty one")
    return [f"{factor} != 0" for factor in factors_that_may_vanish(pivots, generator.setting.region)]


class _Cancellation:
    def __init__(self, generator: LocalGenerator, algebra: Algebra, field: Field) -> None:
        self._generator, self._algebra, self._field = generator, algebra, field
        degree = max(2 * algebra.matrix_degree, algebra.relation_degree)
        self._zero = {
            part: Echelon(algebra.consequences(degree, ends, field), self._rank)
            for part, ends in _ENDS.items()
        }
        self._choices = list(itertools.product(generator.states, algebra.words(algebra.matrix_degree)))

    def _rank(self, key: Hashable, value: Any) -> bool:
        """Pivots of one sign come first, since one that can vanish is one more assumption."""
        return not has_one_sign(self._field.formula(value))

    def pivots(self) -> list[Expression]:
        if (span := self._solved(_ENDS)) is None:
            raise Undecided(self._failure())
        pivots = itertools.chain(span.pivots, *(each.pivots for each in self._zero.values()))
        return list(map(self._field.formula, pivots))

    def _failure(self) -> str:
        """The one part without which the others fit together, or else the first that does not fit."""
        parts = list(_ENDS)
        alone = [part for part in parts if self._solved(each for each in parts if each != part)]
        first = next(part for k, part in enumerate(parts) if not self._solved(parts[: k + 1]))
        if len(alone) > 1 and first != _BULK:
            return f"the {' and '.join(alone)} relations do not fit together"
        failing = alone[0] if len(alone) == 1 else first
        algebra = self._algebra
        own = (relation for relation, terms in algebra.relations if algebra.ends_of(terms) == _ENDS[failing])
        listed = ", ".join(f"{relation} = 0" for relation in own)
        return f"the {failing} relation fails" + (f" ({listed})" if listed else "")

    def _solved(self, parts: Iterable[str]) -> Echelon[Hashable] | None:
        """The span of what the choices of Y can cancel, if the changes in these parts are in it."""
        generator, parts = self._generator, list(parts)
        rates = {_BULK: generator.bulk, _LEFT: generator.left, _RIGHT: generator.right}
        sites = {_BULK: 2, _LEFT: 1, _RIGHT: 1}
        cases = [(part, s) for part in parts for s in itertools.product(generator.states, repeat=sites[part])]

        def vector(polynomials: Iterable[Expression]) -> dict[Hashable, Any]:
            found: dict[Hashable, Any] = {}
            for (part, states), polynomial in zip(cases, polynomials, strict=True):
                terms = {word: self._field(factor) for word, factor in words_of(polynomial).items()}
                for word, value in self._zero[part].reduced(terms).items():
                    found[part, states, word] = value
            return found

        by_choice = (vector(self._cancelled(*case, *choice) for case in cases) for choice in self._choices)
        span = Echelon(by_choice, self._rank)
        changes = vector(self._change(rates[part], states) for part, states in cases)
        return None if span.reduced(changes) else span

    def _change(self, rates: Rates, states: tuple[LocalState, ...]) -> Expression:
        """Inflow minus outflow of the product of matrices for these local `states`."""
        flows = (
            ((after == states) - (before == states)) * rate * self._algebra.product(before)
            for (before, after), rate in rates.items()
        )
        return sympy.Add(*flows)

    def _cancelled(
        self, part: str, states: tuple[LocalState, ...], owner: LocalState, word: Word
    ) -> Expression:
        """X Y - Y X, Y or -Y, if Y is `word` for the state `owner` and 0 for the others."""
        x = [self._algebra.matrices[each] for each in states]
        y = [sympy.Mul(*word) * int(each == owner) for each in states]
        if part == _BULK:
            return x[0] * y[1] - y[0] * x[1]
        return y[0] if part == _LEFT else -y[0]
