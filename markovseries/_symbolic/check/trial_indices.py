"""The indices, or the states, for which a claim is made at one size."""

import itertools
from collections.abc import Iterator, Sequence

import sympy

from markovseries._base.errors import LimitError
from markovseries._base.types import Expression
from markovseries._model.coefficients import Coefficient
from markovseries._model.variables import Count, Kind, Occupancy
from markovseries._symbolic.claims.claim import Claim
from markovseries._symbolic.claims.evaluation import Bindings
from .solved_model import Solved

_MARGIN = 3
_LOW_COUNTS = 12  # of a counter that the engine truncates
_LONG, _HIGHEST_COUNT, _MOST_INSTANCES = 100, 10_000, 20_000


class Instances:
    """The cases of a claim. Not `is_complete` if they are endless, and `is_sample` on a long lattice."""

    def __init__(self, claim: Claim, size: Bindings, solved: Solved) -> None:
        self._claim, self._size, self._solved = claim, size, solved
        self._near = {n + k for n in (*claim.numbers, *size.values()) for k in range(-_MARGIN, _MARGIN + 1)}
        self.is_complete, self.is_sample = True, False
        self._places = [
            (place.xreplace(size), values)
            for subject in claim.subjects
            for place, values in zip(subject.places, self._ranges(subject), strict=True)
            if place.has(*claim.indices)
        ]

    def all(self) -> list[Bindings]:
        states = self._states() if self._claim.is_about_every_state else [{}]
        pairs = itertools.product(self._assignments({}), itertools.islice(states, _MOST_INSTANCES + 1))
        first_pairs = itertools.islice(pairs, _MOST_INSTANCES + 1)
        found: list[Bindings] = [{**self._size, **indices, **state} for indices, state in first_pairs]
        if len(found) > _MOST_INSTANCES:
            raise LimitError(f"The claim has over {_MOST_INSTANCES:,} cases at one size.")
        return found

    def _ranges(self, subject: Coefficient) -> list[Sequence[int]]:
        if subject.observable:
            return [self._sampled(axis) for axis in self._solved.axes[subject.observable]]
        sites = (self._sampled(self._sites(particle.kind_of)) for particle in subject.particles)
        indices = self._claim.indices
        counts = (self._counts(kind) if n.has(*indices) else () for kind, n in subject.counts.items())
        return [*sites, *counts]

    def _sampled(self, sites: Sequence[int]) -> Sequence[int]:
        self.is_sample |= len(sites) > _LONG
        return [site for site in sites if site in self._near] if len(sites) > _LONG else sites

    def _sites(self, kind: Kind) -> range:
        space = self._solved.space
        first, last = space.ends[space.lattice_of[space.names.index(kind.name)]]
        return range(first, last + 1)

    def _counts(self, kind: Kind) -> list[int]:
        """The counts to try: the low ones, and those near a number in the claim."""
        column = self._solved.space.counters.index(kind.name)
        reached = max(counts[column] for _, counts in self._solved.states)
        most = self._solved.space.maxima[column]
        low = range(_MARGIN + (reached if self._solved.is_exact else _LOW_COUNTS))
        self.is_complete &= most < len(low)
        return sorted(n for n in {*low, *self._near} if 0 <= n <= min(most, _HIGHEST_COUNT))

    def _assignments(self, chosen: dict[sympy.Basic, int]) -> Iterator[dict[sympy.Basic, int]]:
        if len(chosen) == len(self._claim.indices):
            yield chosen
            return
        index, values = self._next_index(chosen)
        for value in values:
            yield from self._assignments(chosen | {index: value})

    def _next_index(self, chosen: dict[sympy.Basic, int]) -> tuple[sympy.Symbol, Sequence[int]]:
        """An index and its values: all that a site or count allows, or failing that a window around 0."""
        for place, values in self._places:
            rest: Expression = sympy.sympify(place.xreplace(chosen))
            if len(rest.free_symbols) == 1 and (index := min(rest.free_symbols)) in self._claim.indices:
                offset, slope = rest.xreplace({index: sympy.S.Zero}), rest.diff(index)
                if offset.is_Rational and slope.is_Rational:
                    solutions = ((value - offset) / slope for value in values)
                    return index, sorted(int(each) for each in solutions if each.is_Integer)
        self.is_complete = False
        widest = max(abs(n) for _, values in self._places for n in (0, *values)) + _LOW_COUNTS
        reach = min(widest, _LONG)
        window = {*range(-reach, reach + 1), *self._near, *(-n for n in self._near)}
        return next(index for index in self._claim.indices if index not in chosen), sorted(window)

    def _states(self) -> Iterator[dict[sympy.Basic, int]]:
        """Every state of this size, also those that are never reached."""
        kinds, space = self._claim.setting.model.structure.kinds, self._solved.space
        counters = [kind for kind in kinds if not kind.lattice]

        def arrangements(placed: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
            yield placed
            for cell in range(placed[-1] + 1 if placed else 0, space.cells):
                if not any(space.overlap(cell, other) for other in placed):
                    yield from arrangements((*placed, cell))

        all_counts = list(itertools.product(*map(self._counts, counters)))
        for cells in arrangements(()):
            occupied = [Occupancy(kinds[space.kind[cell]], sympy.Integer(space.site[cell])) for cell in cells]
            for counts in all_counts:
                yield dict.fromkeys(occupied, 1) | dict(zip(map(Count, counters), counts, strict=True))
