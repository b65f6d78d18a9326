"""The equations of a solved closure, to first order in its unknowns and in the model's parameters.

With the sums, ratios and weights as further unknowns, every equation is a sparse polynomial. Each has the
number of the unknown that it fixes.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from markovseries._base.types import Floats, Integers
from markovseries._compile.layout import runs
from markovseries._methods.closure.system import System
from markovseries._methods.closure.windows.flow_tables import GIVEN, JOINT, LISTS_PER_RATIO, Flows
from markovseries._methods.closure.windows.local_model import Placed, parts_of
from markovseries._methods.closure.windows.patterns import Shape
from markovseries._methods.closure.windows.weights import bare, jumps_of
from markovseries._methods.closure.windows.window_balance import offsets_within_reach
from .polynomials import Polynomials

_ROUNDING = 1e-12  # of a difference of probabilities
# The turns in which a sweep finds the unknowns. At each site its ratios behind come first, then these:
_ANCHORS, _SUMS = 0.25, 0.5
_RATIOS_AHEAD, _CONDITIONALS, _WEIGHTS, _ENVIRONMENTS = 1, 2, 2.5, 3  # and these come after all sites


class Linearised(NamedTuple):
    """A change p of the parameters moves the unknowns by the x with `equations @ x + forcing @ p = 0`.

    It moves the observables by `observable_matrix @ x + direct @ p`. Unknowns are in the order of a sweep.
    """

    equations: sparse.csr_array
    forcing: sparse.csr_array
    observable_matrix: sparse.csr_array
    direct: sparse.csr_array


class Linearisation:
    def __init__(self, system: System) -> None:
        self._system, self._tables, self._model = system, system.tables, system.model
        values, ratios, _ = system.unknowns
        rows, self._moves = system.weights.table.shape
        self._point = np.concatenate([values, ratios, system.weights.table.ravel()])
        self._columns, self._ratios = len(values) // rows, len(ratios) // rows
        self._first_ratio, self._first_weight = len(values), len(values) + len(ratios)
        self._turns = np.full(len(self._point), np.nan)  # when a sweep finds each unknown; NaN if it is fixed
        self._equations, self._observable_matrix = Polynomials(), Polynomials()
        self._sites, self._levels = np.arange(self._model.sites), system.levels

    def run(self, parameters: int) -> Linearised:
        self._add_ratios()
        self._add_sums()
        self._add_balances()
        self._add_environments()
        self._add_weights()
        self._add_observables()
        size = len(self._point)
        unknown = np.argsort(self._turns, kind="stable")[: np.isfinite(self._turns).sum()]
        equations = self._equations.by_unknown.matrix(size, size)[unknown]
        forcing = self._equations.by_parameter.matrix(size, parameters)
        # A weight that is no unknown is the parameters' own.
        forcing = forcing[unknown] + equations @ (sparse.diags_array(np.isnan(self._turns) * 1.0) @ forcing)
        equations = equations[:, unknown]
        is_idle = equations.diagonal() == 0  # as a state that is never reached, and never left
        return Linearised(
            sparse.csr_array(equations - sparse.diags_array(is_idle * 1.0)),
            sparse.csr_array(forcing),
            self._observable_matrix.by_unknown.matrix(self._model.width, size)[:, unknown],
            self._observable_matrix.by_parameter.matrix(self._model.width, parameters),
        )

    def _add(
        self, rows: Integers, coefficients: ArrayLike, *factors: Integers, parameters: Integers | None = None
    ) -> None:
        self._equations.add(self._point, rows, coefficients, *factors, parameters=parameters)

    def _new(self, values: Floats) -> Integers:
        """Further unknowns, which a sweep finds last."""
        self._point = np.append(self._point, values)
        self._turns = np.append(self._turns, np.full(len(values), len(self._sites) + _CONDITIONALS))
        return np.arange(len(self._point) - len(values), len(self._point))

    def _value(self, sites: Integers, places: Integers) -> Integers:
        """The unknowns at places as in `Tables`. All sites share the environments of the first row."""
        found = sites * self._columns + places
        column = found % self._columns
        return np.where(column >= self._system.window.environment_column(0), column, found)

    def _own(self, sites: Integers, columns: Integers) -> Integers:
        return (self._tables.margin + sites) * self._columns + columns

    def _weight(self, shape: Shape, origins: Integers) -> Integers:
        column = self._system.weights.moves[shape]
        return self._first_weight + (self._tables.margin + origins) * self._moves + column

    def _add_ratios(self) -> None:
        """Add the equations given * ratio = joint, where the kernel does not clip it."""
        tables = self._tables
        for is_ahead, bounds in enumerate(tables.ratio_bounds):
            sites, ratios = runs(np.full(len(self._sites), bounds[0]), bounds[1 + self._levels] - bounds[0])
            starts = tables.term_starts.astype(np.int64)
            forms = (LISTS_PER_RATIO * ratios[:, None] + np.arange(LISTS_PER_RATIO)).ravel()
            form, terms = runs(starts[forms], starts[forms + 1] - starts[forms])
            owner, which = np.divmod(form, LISTS_PER_RATIO)
            is_given, sign = which >= GIVEN, 1.0 - 2 * (which % 2)
            places = self._value(sites[owner], tables.terms[terms].astype(np.int64))
            sums = np.bincount(form, self._point[places], len(forms)).reshape(-1, LISTS_PER_RATIO).T
            joint, given = sums[JOINT] - sums[JOINT + 1], sums[GIVEN] - sums[GIVEN + 1]
            slack = _ROUNDING * sums[GIVEN]
            is_free = (given > slack + 1e-290) & (-slack <= joint) & (joint <= given + slack)
            given = np.where(is_free, given, np.inf)
            rows = self._first_ratio + (tables.margin + sites) * self._ratios + ratios
            self._point[rows[is_free]] = (joint / given)[is_free]
            self._turns[rows[is_free]] = len(self._sites) + _RATIOS_AHEAD if is_ahead else sites[is_free]
            factors = np.where(is_given, -self._point[rows[owner]], 1)
            self._add(rows[owner], sign * factors / given[owner], places)
            self._add(rows, -1.0, rows)

    def _add_sums(self) -> None:
        sites = self._sites[:, None]
        whole, *parts = (self._own(sites, column) for column in self._tables.sums.T.astype(np.int64))
        self._turns[whole] = sites + _SUMS + np.arange(whole.shape[1]) / (2 * whole.shape[1] + 1)
        self._add(whole, -1.0, whole)
        for part in parts:
            self._add(whole, 1.0, part)

    def _add_balances(self) -> None:
        tables = self._tables
        sites = self._sites[:, None]
        self._turns[self._own(sites, np.arange(tables.states))] = sites + _ANCHORS
        counts = np.diff(tables.advance_starts).astype(np.int64)  # [state, level]
        by_level = np.argsort(np.repeat(np.indices(counts.shape)[1], counts.ravel()), kind="stable")
        target, rate, source, ends = tables.advances
        advances = Flows(target[by_level], rate[by_level], source[by_level], ends)
        for flows in (tables.losses, tables.arrivals, tables.returns, advances):
            sites, k = runs(np.zeros(len(self._sites), np.int64), flows.counts[self._levels])
            weight, *ratios = tables.rates[flows.rate[k]].T.astype(np.int64)
            self._add(
                self._own(sites, flows.target[k].astype(np.int64)),
                -1.0 if flows is tables.losses else 1.0,
                self._value(sites, flows.source[k].astype(np.int64)),
                self._first_weight + sites * self._moves + weight,
                *(self._first_ratio + sites * self._ratios + ratio for ratio in ratios),
            )

    def _form(self, shape: Shape, origins: Integers) -> tuple[Integers, Integers]:
        """The probability of a pattern: the signs of its terms, and their unknowns as [term, origin]."""
        _, offsets, columns, signs = self._system.window.terms(shape.present, shape.absent, shape.before)
        return signs[:, None], self._value(self._tables.margin + origins + offsets[:, None], columns[:, None])

    def _conditional(self, shape: Shape, origins: Integers) -> Integers:
        """New unknowns: the probabilities of a pattern, given its environment."""
        rows = self._new(self._system.conditional(shape, origins))
        signs, places = self._form(shape, origins)
        self._add(rows, signs, places)
        self._add(rows, -1.0, rows, np.array(self._system.window.environment_column(shape.before)))
        return rows

    def _switches(self) -> Iterator[Placed]:
        return (placed for placed in self._all_moves() if placed.shape.before != placed.shape.after)

    def _all_moves(self) -> Iterator[Placed]:
        yield from (placed for placed in self._model.moves if placed.weights.any())
        yield from self._model.move_derivatives

    def _add_environments(self) -> None:
        """Each environment but the first is entered as often as it is left, and all add up to 1."""
        if (count := len(self._model.environments)) == 1:
            return
        rows = self._system.window.environment_column(0) + np.arange(count)
        self._turns[rows] = len(self._sites) + _ENVIRONMENTS
        self._add(rows[:1], -1.0, rows)
        for placed in self._switches():
            signs, places = self._form(placed.shape, placed.origins)
            for environment, sign in ((placed.shape.before, -1), (placed.shape.after, 1)):
                if environment:
                    rates = sign * signs * placed.weights
                    self._add(rows[environment], rates, places, parameters=placed.parameters)

    def _add_weights(self) -> None:
        """Add the equations by which `Weights` finds the weights."""
        system, found = self._system, [np.zeros(0, np.int64)]
        for placed in self._all_moves():
            shape, parameters = placed.shape, placed.parameters
            if parameters is not None and 0 < self._model.cells.span(shape.cells) <= system.length:
                self._add(self._weight(shape, placed.origins), placed.weights, parameters=parameters)
            for jump in jumps_of(placed, self._model, system.length):
                found.append(rows := self._weight(jump.shape, jump.origins))
                self._add(rows, jump.weights, self._conditional(*jump.other), parameters=parameters)
        found += map(self._add_switch, self._switches())
        rows = np.unique(np.concatenate(found))
        self._turns[rows] = len(self._sites) + _WEIGHTS
        self._add(rows, -1.0, rows)

    def _add_switch(self, placed: Placed) -> Integers:
        """An anchor sees the switches out of its reach as one move. Returns the weights of that."""
        shape, origins, weights, parameters = placed.shape, placed.origins, placed.weights, placed.parameters
        chances, rows = self._conditional(shape, origins), self._weight(bare(shape), self._sites)
        whole = self._new(np.zeros(1))  # It enters linearly, so its value does not matter.
        self._add(whole, -1.0, whole)
        self._add(whole, weights, chances, parameters=parameters)
        self._add(rows, 1.0, whole)
        for offset in offsets_within_reach(shape, self._system.window) if shape.cells else ():
            is_inside = (offset <= origins) & (origins < offset + len(rows))
            anchors = rows[(origins - offset) * is_inside]
            self._add(anchors, -weights * is_inside, chances, parameters=parameters)
        return rows

    def _add_observables(self) -> None:
        for placed, entries, _ in (*self._model.observed, *self._model.observed_derivatives):
            (first, _), *others = parts_of(placed.shape, self._model.cells, self._system.length)
            factors = [self._conditional(part, placed.origins + at) for part, at in others]
            signs, places = self._form(first, placed.origins)
            self._observable_matrix.add(
                self._point, entries, signs * placed.weights, places, *factors, parameters=placed.parameters
            )
