"""The closure's unknowns at a site, and the probability of any pattern as a sum and difference of them.

An unknown is the probability of a particle at a site, the anchor, together with all that stands on the
window's other sites behind it, and with an environment. A pattern that ends in a particle is a sum of them.
One that ends in empty cells is a difference, by the first of those cells that would be filled:

    P(pattern) = P(its part up to its last particle) - sum(P(its part before x, and a particle in x))
"""

from __future__ import annotations

import functools
from bisect import bisect_left, insort
from typing import NamedTuple

import numpy as np

from markovseries._base.types import Integers
from .cell_sets import Cells, bits

Term = tuple[int, int]  # how many sites ahead of the anchor, and the column there


class Form(NamedTuple):
    """A probability, as sum(plus) - sum(minus)."""

    plus: tuple[Term, ...]
    minus: tuple[Term, ...]


class FlatForms(NamedTuple):
    """Several forms as arrays."""

    starts: Integers
    offsets: Integers
    columns: Integers
    signs: Integers

    @classmethod
    def of(cls, forms: list[Form]) -> FlatForms:
        lists = [[*((*term, 1) for term in plus), *((*term, -1) for term in minus)] for plus, minus in forms]
        rows = np.array([term for terms in lists for term in terms], int).reshape(-1, 3)
        offsets, columns, signs = rows.T.copy()
        return cls(np.cumsum([0, *map(len, lists)]), offsets, columns, signs)


class Window:
    """A site's columns are its unknowns, as many partial sums of them, and the environments' probabilities.

    All sets of cells have the anchor at the site `anchor`, which leaves room behind it.
    """

    def __init__(self, cells: Cells, length: int, ranks: tuple[int, ...], environments: int) -> None:
        """Kinds change in place from lower `ranks` to higher ones, as far as they have a direction."""
        self.cells, self.length, self.anchor = cells, length, 3 * length + cells.footprint
        self.inside = cells.between(self.anchor - length + 1, self.anchor)
        anchors = [1 << cell for cell in bits(cells.between(self.anchor, self.anchor))]
        found = [
            own | behind
            for own in anchors
            for behind in cells.arrangements(self.inside & ~cells.excluded(own))
        ]

        def along_the_flow(particles: int) -> tuple[int, int]:
            places = [divmod(cell, cells.kinds) for cell in bits(particles)]
            return sum(1 << site for site, _ in places), sum(ranks[kind] for _, kind in places)

        self.states = [(each, e) for each in sorted(found, key=along_the_flow) for e in range(environments)]
        self.number = {state: n for n, state in enumerate(self.states)}
        self.columns = 2 * len(self.states) + environments
        # The children of a state have one more particle behind all of its own. The farthest comes first.
        self._children: list[list[int]] = [[] for _ in self.states]
        for particles, environment in self.states:
            if parent := particles & (particles - 1):  # all but the rearmost
                insort(self._children[self.number[parent, environment]], particles - parent)
        self.probability = functools.cache(self._probability)
        self.terms = functools.cache(self._terms)

    def environment_column(self, environment: int) -> int:
        return 2 * len(self.states) + environment

    def _with_children(self, state: int, count: int) -> int:
        """The column that sums a state, and its first `count` children with all their own."""
        if not count:
            return state
        particles, environment = self.states[state]
        return len(self.states) + self.number[particles | self._children[state][count - 1], environment]

    def partial_sums(self) -> list[tuple[int, int, int]]:
        """Each column of a sum, and the two columns that it adds, in an order in which they can be filled."""
        sums = []
        sizes = [particles.bit_count() for particles, _ in self.states]
        for state in sorted(range(len(sizes)), key=lambda state: -sizes[state]):
            for count in range(len(self._children[state])):
                column = self._with_children(state, count + 1)
                child = column - len(self.states)
                descendants = self._with_children(child, len(self._children[child]))
                sums.append((column, self._with_children(state, count), descendants))
        return sums

    def _terms(self, present: int, absent: int, environment: int) -> FlatForms:
        """The probability of a pattern whose site 0 is at the anchor, for a kernel."""
        present, absent = (self.cells.shifted(each, self.anchor) for each in (present, absent))
        return FlatForms.of([self.probability(present, absent, environment)])

    def _probability(self, present: int, absent: int, environment: int) -> Form:
        """The probability of a pattern that fits into a window."""
        cells = self.cells
        absent &= ~cells.excluded(present)
        ahead = absent & ~cells.between(0, cells.last_site(present)) if present else absent
        plus = [(0, self.environment_column(environment))]
        if present:
            plus = self._ending_in(present, absent & ~ahead, environment)
        minus = []
        for cell in bits(ahead):
            behind = absent & cells.between(0, cell // cells.kinds - 1)
            minus += self._ending_in(present | 1 << cell, behind, environment)
        return Form(tuple(plus), tuple(minus))

    def _ending_in(self, present: int, absent: int, environment: int) -> list[Term]:
        """The terms that add up to a pattern whose last site has a particle."""
        cells = self.cells
        offset, first = cells.last_site(present) - self.anchor, cells.first_site(present | absent)
        free = cells.between(first, self.anchor + offset) & ~absent & ~cells.excluded(present)
        unknown = 1 << (first - offset) * cells.kinds  # the cells below this one
        terms = []
        for more in cells.arrangements(free):
            state = self.number.get((cells.shifted(present | more, -offset), environment))
            if state is not None:
                unseen = bisect_left(self._children[state], unknown)
                terms.append((offset, self._with_children(state, unseen)))
        return terms
