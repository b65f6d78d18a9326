"""Polynomials in non-commuting symbols, and what they reduce to under given relations.

A word is a product of matrices. If r = 0 is a relation, then u r v = 0 for all words u and v. So a polynomial
in the linear span of these, up to some degree, is 0 in every representation of the algebra.
"""

import itertools
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from fractions import Fraction
from typing import Any, Generic, TypeVar

import sympy

from markovseries._base.errors import InputError, LimitError
from markovseries._base.types import Expression
from markovseries._model.variables import Kind

LocalState = Kind | None  # None is an empty site
Word = tuple[sympy.Symbol, ...]
Key = TypeVar("Key", bound=Hashable)
_MOST_WORDS = 600


def words_of(expr: Expression) -> dict[Word, Expression]:
    """The coefficient of each word in `expr`."""
    found: dict[Word, Expression] = {}
    for term in sympy.Add.make_args(sympy.expand(expr) if not expr.is_commutative else expr):
        factors, matrices = term.args_cnc()
        powers = [each.as_base_exp() for each in matrices]
        if not all(base.is_Symbol and n.is_Integer and n > 0 for base, n in powers):
            raise InputError(
                f"{term} is no product of matrices. Use sums, products and positive whole powers."
            )
        word = tuple(base for base, n in powers for _ in range(n))
        found[word] = found.get(word, sympy.S.Zero) + sympy.Mul(*factors)
    return found


class Echelon(Generic[Key]):
    """The span of sparse vectors, in row echelon form. A row's pivot is its entry of least `rank`."""

    def __init__(self, vectors: Iterable[Mapping[Key, Any]], rank: Callable[[Key, Any], Any]) -> None:
        self._rows: dict[Key, dict[Key, Any]] = {}
        self.pivots: list[Any] = []
        for vector in vectors:
            if row := self.reduced(vector):
                key, pivot = min(row.items(), key=lambda entry: rank(*entry))
                self._rows[key] = {other: Fraction(1) * value / pivot for other, value in row.items()}
                self.pivots.append(pivot)

    def reduced(self, vector: Mapping[Key, Any]) -> dict[Key, Any]:
        """The remainder of `vector` modulo the span, which is empty if it lies in the span."""
        rest = dict(vector)
        for key, row in self._rows.items():
            if (factor := rest.get(key, 0)) != 0:
                for other, value in row.items():
                    rest[other] = rest.get(other, 0) - factor * value
        return {key: value for key, value in rest.items() if value != 0}


class Algebra:
    """A matrix for each local state, relations that are 0, and the two vectors. Numbers need no vectors."""

    def __init__(
        self,
        matrices: Mapping[LocalState, Expression],
        relations: Iterable[Expression],
        left: sympy.Symbol | None,
        right: sympy.Symbol | None,
    ) -> None:
        self.matrices, self.left, self.right = dict(matrices), left, right
        self.relations = [(relation, words_of(relation)) for relation in relations]
        in_matrices = [word for each in self.matrices.values() for word in words_of(each)]
        words = in_matrices + [word for _, terms in self.relations for word in terms]
        self.letters = sorted({letter for word in words for letter in word} - {left, right}, key=str)
        self.matrix_degree = max(map(len, in_matrices))
        self.relation_degree = max((self._degree(terms) for _, terms in self.relations), default=0)

    def _degree(self, terms: Iterable[Word]) -> int:
        return max(sum(letter in self.letters for letter in word) for word in terms)

    def ends_of(self, terms: Iterable[Word]) -> tuple[bool, bool]:
        """Whether a relation acts on the left vector, and on the right one."""
        ends = {(word[:1] == (self.left,), word[-1:] == (self.right,)) for word in terms}
        is_inside = any(self.left in word[1:] or self.right in word[:-1] for word in terms)
        if is_inside or len(ends) > 1:
            raise InputError(
                f"In a relation, {self.left} must begin every term or none, and {self.right} end every term "
                "or none. Their product cancels, and needs no relation."
            )
        return ends.pop()

    def words(self, degree: int) -> Iterator[Word]:
        if len(self.letters) ** degree > _MOST_WORDS:
            raise LimitError(f"There are too many products of {degree} matrices.")
        return (word for n in range(degree + 1) for word in itertools.product(self.letters, repeat=n))

    def consequences(
        self, degree: int, ends: tuple[bool, bool], number: Callable[[Expression], Any]
    ) -> Iterator[dict[Word, Any]]:
        """Each u r v up to `degree`, without its vectors. `ends` says which vectors r may act on."""
        for _, terms in self.relations:
            on_left, on_right = self.ends_of(terms)
            if (on_left and not ends[0]) or (on_right and not ends[1]):
                continue
            bare = {word[on_left : len(word) - on_right]: number(factor) for word, factor in terms.items()}
            room = degree - self._degree(terms)
            for before in self.words(min(room, 0) if on_left else room):
                for after in self.words(0 if on_right else room - len(before)):
                    yield {(*before, *word, *after): factor for word, factor in bare.items()}

    def product(self, states: Iterable[LocalState]) -> Expression:
        return sympy.Mul(*(self.matrices[state] for state in states))
