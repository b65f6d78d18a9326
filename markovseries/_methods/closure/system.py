"""The closure at one window: its unknowns, a sweep over them, and what is read off them."""

from __future__ import annotations

from functools import cached_property, lru_cache, partial

import numpy as np

from markovseries._base.types import Floats, Integers
from .closure_kernel import Scratch, Unknowns, evaluate, sweep
from .windows.flow_tables import margin_for, tables_for
from .windows.local_model import LocalModel, parts_of
from .windows.patterns import Shape
from .windows.weights import Weights
from .windows.window import FlatForms, Window
from .windows.window_balance import Ratio, WindowBalance

_MOST_NEGATIVE = 0.02  # of a probability that is a difference


class System:
    def __init__(self, model: LocalModel, length: int) -> None:
        self.model, self.length, self._margin = model, length, margin_for(length)
        self.weights = weights = Weights(model, length, self._margin)
        shapes, environments = tuple(weights.moves), len(model.environments)
        self.window, self.tables = tables_for(model.cells, length, shapes, weights.is_rare, environments)
        self.levels = weights.levels(self.tables.reaches)
        rows, states, ratios = len(weights.table), self.tables.states, len(self.tables.defaults)
        widths = self.window.columns, ratios, 2 * ratios
        self.vector = np.zeros(rows * sum(widths))  # all unknowns, for an iteration to extrapolate
        self.unknowns = Unknowns(*np.split(self.vector, rows * np.cumsum(widths[:-1])))
        self._values = self.unknowns.values.reshape(rows, -1)
        self._anchors = self._values[self._margin : -self._margin, :states]
        self._environments = self._values[:, self.window.environment_column(0) :]
        self._scratch = Scratch(np.empty(len(self.tables.rates)), *np.empty((4, states)))
        self._sites, self._no_inertia = np.arange(model.sites), np.zeros(model.sites)

    def start_from(self, narrower: System | None) -> None:
        """Start from what a narrower closure implies for the sites that it does not see, or else empty.

        One that is as wide, at other rates, is taken as it is.
        """
        if narrower and narrower.tables is self.tables:
            self.vector[:] = narrower.vector
            self.weights.update(self.conditional, self.window)
            return
        self._values[:] = 0
        self.unknowns.ratios.reshape(len(self._values), -1)[:] = self.tables.defaults
        self.unknowns.shares[:] = 1
        self._environments[:] = self.weights.update(self.conditional, self.window)
        if narrower:
            self._extend(narrower)

    def restrict_from(self, wider: System) -> None:
        """Start from the probabilities of a solved closure that is at least as wide."""
        self.start_from(None)
        self._take(wider._evaluated(_restriction(wider.window, self.window), self._sites), wider)
        self.weights.update(self.conditional, self.window)

    def _extend(self, narrower: System) -> None:
        sources, ratio_of, terms, defaults = _extension(narrower.window, self.window)
        forms = narrower._evaluated(terms, self._sites)
        joint = np.maximum(forms[:, ::2], 0)
        given = np.maximum(forms[:, 1::2], joint)
        ratios = np.divide(joint, given, out=np.tile(defaults, (len(joint), 1)), where=given > 0)
        self._take(narrower._anchors[:, sources] * ratios[:, ratio_of], narrower)

    def _take(self, anchors: Floats, other: System) -> None:
        """Set the unknowns, with another closure's environments, and fill in their sums and ratios."""
        self._anchors[:], self._environments[:] = anchors, other._environments[0]
        self._sweep(self._no_inertia, step=1.0, solves=False)

    @cached_property
    def _inertia(self) -> Floats:
        return self.weights.inertia()

    def sweep(self, in_time: bool, step: float) -> float:
        """Sweep once, and return the relative change of the unknowns."""
        if not self.weights.are_fixed:
            self._environments[:] = self.weights.update(self.conditional, self.window)
        return self._sweep(self._inertia if in_time else self._no_inertia, step, solves=True)

    def _sweep(self, inertia: Floats, step: float, solves: bool) -> float:
        weights = self.weights.table.ravel()
        return sweep(self.tables, self.unknowns, weights, self.levels, self._scratch, inertia, step, solves)

    def _evaluated(self, terms: FlatForms, sites: Integers) -> Floats:
        """The forms' values as [site, form], with their anchor at each of these sites."""
        found = np.empty((len(sites), len(terms.starts) - 1))
        evaluate(terms, self._values, self._margin + sites, found)
        return found

    def _signed(self, shape: Shape, origins: Integers) -> Floats:
        return self._evaluated(self.window.terms(shape.present, shape.absent, shape.before), origins)[:, 0]

    def probability(self, shape: Shape, origins: Integers) -> Floats:
        """The probability of a pattern that fits into the window, together with its environment."""
        return np.maximum(self._signed(shape, origins), 0)

    def conditional(self, shape: Shape, origins: Integers) -> Floats:
        """The probability of a pattern given its environment. One not yet reached has an empty lattice."""
        if (chance := self._environments[0, shape.before]) > 0:
            return np.minimum(self.probability(shape, origins) / chance, 1)
        return np.full(len(origins), float(not shape.present))

    def negativity(self) -> Floats:
        """How far below 0 the probability of an empty window or site is, by site. It is a difference."""
        empty = self.model.cells.between(0, self.length - 1)
        origins = self._sites - self.length + 1
        shapes = (Shape(0, empty, 0, 0, each, each) for each in range(len(self.model.environments)))
        vacancy = np.sum([self._signed(shape, origins) for shape in shapes], axis=0)
        return np.maximum(-np.minimum(vacancy, 1 - self.density()), 0)

    def is_physical(self) -> bool:
        """Whether no probability is clearly negative. An iteration can settle where one is."""
        return bool(self.negativity().max() < _MOST_NEGATIVE)

    def density(self) -> Floats:
        return self._anchors.sum(axis=1)

    def occupancy(self) -> Floats:
        """The density as [kind, site]."""
        kinds = self.model.cells.kinds
        anchors = [(particles.bit_length() - 1) % kinds for particles, _ in self.window.states]
        return np.eye(kinds)[anchors].T @ self._anchors.T

    def outflow(self) -> Floats:
        """The flow of all moves, by the site of the rearmost particle that they take."""
        total = np.zeros(self.model.sites)
        for shape, column in self.weights.moves.items():
            if shape.takes:
                origins = self._sites - self.model.cells.first_site(shape.takes)
                total += self.weights.table[self._margin + origins, column] * self.probability(shape, origins)
        return total

    def joint(self, shape: Shape, origins: Integers) -> Floats:
        """The probability of any pattern. The ends of a far jump count as independent."""
        (first, _), *others = parts_of(shape, self.model.cells, self.length)
        chances = self.probability(first, origins)
        for part, at in others:
            chances = chances * self.conditional(part, origins + at)
        return chances

    def observables(self) -> Floats:
        found = np.zeros(self.model.width)
        for placed, entries, _ in self.model.observed:
            means = placed.weights * self.joint(placed.shape, placed.origins)
            found += np.bincount(entries, means, len(found))
        return found


@lru_cache(maxsize=16)
def _restriction(wider: Window, narrower: Window) -> FlatForms:
    """The probability of each narrower state."""
    shifted = partial(wider.cells.shifted, sites=wider.anchor - narrower.anchor)
    forms = [
        wider.probability(shifted(particles), shifted(narrower.inside & ~particles), environment)
        for particles, environment in narrower.states
    ]
    return FlatForms.of(forms)


@lru_cache(maxsize=16)
def _extension(narrower: Window, wider: Window) -> tuple[list[int], list[int], FlatForms, list[float]]:
    """Each wider state as a narrower one times a ratio: their numbers, the ratios' forms and defaults."""
    cells, equations, shift = wider.cells, WindowBalance(narrower), narrower.anchor - wider.anchor
    unseen = cells.shifted(wider.inside, shift) & ~narrower.inside
    certain = narrower.probability(0, 0, 0)
    sources, ratio_of, numbers = [], [], {Ratio(certain, certain, 1.0, False): 0}
    for particles, environment in wider.states:
        particles = cells.shifted(particles, shift)
        seen = particles & narrower.inside
        sources.append(narrower.number[seen, environment])
        ratios = equations.outside(particles & unseen, unseen & ~particles, seen, environment)
        ratio_of.append(numbers.setdefault(ratios[0], len(numbers)) if ratios else 0)
    terms = FlatForms.of([form for ratio in numbers for form in (ratio.joint, ratio.given)])
    return sources, ratio_of, terms, [ratio.default for ratio in numbers]
