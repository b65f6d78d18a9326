"""The closure at one window: its unknowns, the weights that couple distant sites, and its observables."""

from __future__ import annotations

import itertools
from collections import defaultdict
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..._types import Floats, Integers
from .equations import Equations, Ratio, offsets_within_reach
from .kernel import Scratch, Unknowns, evaluate, sweep
from .moves import LocalModel, NotLocal, Placed, Shape, parts_of
from .tables import tables_for
from .window import Terms, Window

_MOST_NEGATIVE = 0.02
_MOST_RARE = 4  # sites of a move that is left out elsewhere


class Jump(NamedTuple):
    """One part of a move whose parts lie too far apart for the window. They count as independent."""

    shape: Shape
    origins: Integers
    weights: Floats
    others: list[tuple[Shape, Integers]]


class System:
    def __init__(self, model: LocalModel, length: int) -> None:
        self.model, self.length = model, length
        parts = [(placed, parts_of(placed.shape, model.cells, length)) for placed in model.moves]
        self.switches = [placed for placed in model.moves if placed.shape.before != placed.shape.after]
        sites: dict[Shape, list[Integers]] = defaultdict(list)
        for placed, split in parts:
            if len(split) > 1 and placed.shape.before != placed.shape.after:
                raise NotLocal(f"{placed.label} changes a counter, and joins sites that are far apart")
            for part, at in split if placed.shape.cells else ():
                if part.takes or part.puts or len(split) == 1:
                    sites[part].append(placed.origins + at)
        # A change of the counters by a move out of reach is a move with no cells, at the anchor's own site.
        sites |= {_bare(placed.shape): [np.arange(model.sites)] for placed in self.switches}
        self.moves = {shape: n for n, shape in enumerate(sorted(sites))}
        is_rare = tuple(sum(map(len, sites[shape])) <= _MOST_RARE for shape in self.moves)
        self.window, self.tables = tables_for(
            model.cells, length, tuple(self.moves), is_rare, len(model.environments)
        )
        self._margin, rows = self.tables.margin, model.sites + 2 * self.tables.margin
        self._levels = np.zeros(model.sites, np.int64)
        rare = [sites[shape] for shape in itertools.compress(self.moves, is_rare)]
        for level, (least, greatest) in enumerate(self.tables.reaches.tolist()):
            for origin in (origin for placed in rare for origins in placed for origin in origins.tolist()):
                self._levels[max(origin - greatest, 0) : max(origin - least + 1, 0)] = level
        self._fixed_weights = np.zeros((rows, len(self.moves)))
        self.jumps: list[Jump] = []
        for placed, split in parts:
            self._add(placed, split)
        self._weights = self._fixed_weights.copy()
        widths = self.window.columns, len(self.tables.defaults), 2 * len(self.tables.defaults)
        self.vector = np.zeros(rows * sum(widths))  # all unknowns, for an iteration to extrapolate
        self._unknowns = Unknowns(*np.split(self.vector, rows * np.cumsum(widths[:-1])))
        self.values = self._unknowns.values.reshape(rows, -1)
        self._scratch = Scratch(np.empty(len(self.tables.rates)), *np.empty((4, self.tables.states)))
        self._no_inertia = np.zeros(model.sites)
        self.reset()

    def _add(self, placed: Placed, split: list[tuple[Shape, int]]) -> None:
        for k, (part, at) in enumerate(split):
            if len(split) == 1 and part.cells:
                np.add.at(
                    self._fixed_weights[:, self.moves[part]], self._margin + placed.origins, placed.weights
                )
            elif part.takes or part.puts:
                others = [(other, placed.origins + start) for other, start in split[:k] + split[k + 1 :]]
                self.jumps.append(Jump(part, placed.origins + at, placed.weights, others))

    def reset(self) -> None:
        """To an empty lattice."""
        self.vector[:] = 0
        self._unknowns.ratios.reshape(len(self.values), -1)[:] = self.tables.defaults
        self._unknowns.shares[:] = 1
        self._environments[:] = np.eye(len(self.model.environments))[0]

    @property
    def _environments(self) -> Floats:
        return self.values[:, self.window.environment_column(0) :]

    def is_physical(self) -> bool:
        """Whether no window is empty with a negative probability. An iteration can settle where one is."""
        empty = self.model.cells.between(0, self.length - 1)
        origins = np.arange(self.model.sites) - self.length + 1
        chances = sum(
            self._signed(Shape(0, empty, 0, 0, e, e), origins) for e in range(len(self.model.environments))
        )
        return bool(np.min(chances) > -_MOST_NEGATIVE)

    @cached_property
    def _inertia(self) -> Floats:
        """A time step is stable if it is at most half the wait for any nearby move."""
        is_moving = [
            shape.takes.bit_count() != shape.puts.bit_count()
            or self.model.cells.span(shape.takes | shape.puts) > 1
            for shape in self.moves
        ]
        rates = self._fixed_weights[:, is_moving].sum(axis=1)
        for jump in self.jumps:
            np.add.at(rates, self._margin + jump.origins, jump.weights)
        return ndimage.maximum_filter1d(2 * rates, 4 * self.model.cells.footprint + 1)[
            self._margin : -self._margin
        ].copy()

    def probability(self, shape: Shape, origins: Integers) -> Floats:
        """Of a pattern that fits into the window, together with its environment."""
        return np.maximum(self._signed(shape, origins), 0)

    def _signed(self, shape: Shape, origins: Integers) -> Floats:
        return self._evaluated(self.window.terms(shape.present, shape.absent, shape.before), origins)[:, 0]

    def _evaluated(self, terms: Terms, sites: Integers) -> Floats:
        """[site, form], with the forms' anchor at each of these sites."""
        found = np.empty((len(sites), len(terms.starts) - 1))
        evaluate(terms, self.values, self._margin + sites, found)
        return found

    def density(self) -> Floats:
        return self.values[self._margin : -self._margin, : self.tables.states].sum(axis=1)

    def flows(self, shape: Shape) -> Floats:
        """Of one of its `moves`, by the site of the first particle that the move takes."""
        first = self.model.cells.first_site(shape.takes)
        origins = np.arange(self.model.sites) - first
        return self._weights[self._margin + origins, self.moves[shape]] * self.probability(shape, origins)

    def conditional(self, shape: Shape, origins: Integers) -> Floats:
        """Given its environment. One that has not been reached yet has an empty lattice."""
        if (chance := self._environments[0, shape.before]) > 0:
            return np.minimum(self.probability(shape, origins) / chance, 1)
        return np.full(len(origins), float(not shape.present))

    def sweep(self, in_time: bool, step: float, solves: bool = True) -> float:
        """Returns the relative change of the unknowns."""
        if self.jumps or self.switches:
            self._couple()
        weights, inertia = self._weights.ravel(), self._inertia if in_time else self._no_inertia
        return sweep(self.tables, self._unknowns, weights, self._levels, self._scratch, inertia, step, solves)

    def _couple(self) -> None:
        self._weights[:] = self._fixed_weights
        for shape, origins, weights, others in self.jumps:
            chances = np.prod([self.conditional(*other) for other in others], axis=0)
            np.add.at(self._weights[:, self.moves[shape]], self._margin + origins, weights * chances)
        if self.switches:
            self._switch()

    def _switch(self) -> None:
        """Find the probabilities of the environments, and how fast they change out of each anchor's reach."""
        sites, rates = self.model.sites, np.zeros((len(self.model.environments),) * 2)
        for shape, origins, weights, *_ in self.switches:
            each = weights * self.conditional(shape, origins)
            rates[shape.before, shape.after] += each.sum()
            far = np.full(sites, each.sum())
            if shape.cells:
                by_origin = np.bincount(self._margin + origins, each, len(self.values))
                for offset in offsets_within_reach(shape, self.window):
                    far -= by_origin[self._margin + offset :][:sites]
            self._weights[self._margin : self._margin + sites, self.moves[_bare(shape)]] += np.maximum(far, 0)
        self._environments[:] = _stationary(rates)

    def observables(self) -> Floats:
        found = np.zeros(self.model.width)
        for placed, entries, _ in self.model.observed:
            (first, _), *others = parts_of(placed.shape, self.model.cells, self.length)
            chances = self.probability(first, placed.origins)
            for part, at in others:
                chances = chances * self.conditional(part, placed.origins + at)
            found += np.bincount(entries, placed.weights * chances, len(found))
        return found

    def start_from(self, narrower: System) -> None:
        """With what the narrower closure implies for the sites that it does not see."""
        sources, ratio_of, terms, defaults = _extension(narrower.window, self.window)
        forms = narrower._evaluated(terms, np.arange(self.model.sites))
        joint, given = np.maximum(forms[:, ::2], 0), forms[:, 1::2]
        ratios = np.divide(
            joint,
            np.maximum(given, joint),
            out=np.tile(defaults, (len(joint), 1)),
            where=(given > 0) | (joint > 0),
        )
        known = narrower.values[narrower._margin : -narrower._margin]
        own = self.values[self._margin : -self._margin]
        own[:, : len(sources)] = known[:, sources] * ratios[:, ratio_of]
        self._environments[:] = narrower._environments[0]
        self.sweep(in_time=False, step=1.0, solves=False)


@lru_cache(maxsize=16)
def _extension(narrower: Window, wider: Window) -> tuple[list[int], list[int], Terms, list[float]]:
    """For each wider state its narrower one and a ratio; then the ratios' forms and defaults."""
    cells, equations, shift = wider.cells, Equations(narrower), narrower.anchor - wider.anchor
    unseen = cells.shifted(wider.inside, shift) & ~narrower.inside
    certain = narrower.probability(0, 0, 0)
    sources, ratio_of, numbers = [], [], {Ratio(certain, certain, 1.0, False): 0}
    for particles, environment in wider.states:
        particles = cells.shifted(particles, shift)
        sources.append(narrower.number[particles & narrower.inside, environment])
        ratios = equations.outside(
            particles & unseen, unseen & ~particles, particles & narrower.inside, environment
        )
        ratio_of.append(numbers.setdefault(ratios[0], len(numbers)) if ratios else 0)
    terms = Terms.of([form for ratio in numbers for form in (ratio.joint, ratio.given)])
    return sources, ratio_of, terms, [ratio.default for ratio in numbers]


def _bare(shape: Shape) -> Shape:
    return Shape(0, 0, 0, 0, shape.before, shape.after)


def _stationary(rates: Floats) -> Floats:
    """The long-run distribution from the first state, by squaring the matrix of one step."""
    totals = rates.sum(axis=1)
    step = (
        (rates + np.diag(2 * totals.max() - totals)) / (2 * totals.max())
        if totals.any()
        else np.eye(len(rates))
    )
    for _ in range(100):
        step = step @ step
        step /= step.sum(axis=1, keepdims=True)
    return step[0]
