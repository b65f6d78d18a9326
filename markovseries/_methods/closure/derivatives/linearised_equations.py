"""The equations of a solved closure, to first order in its unknowns and in the model's parameters.

With the sums, ratios and weights as further unknowns, every equation is a sparse polynomial. Each has the
number of the unknown that it fixes.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from markovseries._base.types import Floats, Integers
from markovseries._compile.layout import runs
from markovseries._methods.closure.system import System
from markovseries._methods.closure.windows.flow_tables import Flows
from markovseries._methods.closure.windows.local_model import Placed, parts_of
from markovseries._methods.closure.windows.patterns import Shape
from markovseries._methods.closure.windows.weights import bare, jumps_of
from markovseries._methods.closure.windows.window_balance import offsets_within_reach
from .polynomials import Polynomials

_ROUNDING = 1e-12  # of a difference of probabilities
_BEHIND, _ANCHORS, _AHEAD = range(3)  # the steps of a sweep at one site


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
        rows = len(system.weights.table)
        self._point = np.concatenate([values, ratios, system.weights.table.ravel()])
        self._columns, self._ratios, self._moves = (
            len(values) // rows,
            len(ratios) // rows,
            system.weights.table.shape[1],
        )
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
        size, unknown = (
            len(self._point),
            np.argsort(self._turns, kind="stable")[: np.isfinite(self._turns).sum()],
        )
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
        self,
        rows: Integers,
        coefficients: ArrayLike,
        *factors: Integers,
        parameters: Integers | None = None,
    ) -> None:
        self._equations.add(self._point, rows, coefficients, *factors, parameters=parameters)

    def _new(self, values: Floats) -> Integers:
        """Further unknowns, which a sweep finds last."""
        self._point = np.append(self._point, values)
        self._turns = np.append(self._turns, np.full(len(values), len(self._sites) + _AHEAD))
        return np.arange(len(self._point) - len(values), len(self._point))

    def _value(self, sites: Integers, places: Integers) -> Integers:
        """From a place as in `Tables`. All sites share the environments of the first row."""
        found = sites * self._columns + places
        column = found % self._columns
        return np.where(column >= self._system.window.environment_column(0), column, found)

    def _own(self, sites: Integers, columns: Integers) -> Integers:
        return (self._tables.margin + sites) * self._columns + columns

    def _weight(self, shape: Shape, origins: Integers) -> Integers:
        return (
            self._first_weight
            + (self._tables.margin + origins) * self._moves
            + self._system.weights.moves[shape]
        )

    def _add_ratios(self) -> None:
        """given * ratio = joint, where the kernel does not clip it."""
        tables = self._tables
        for is_ahead, bounds in enumerate(tables.ratio_bounds):
            sites, ratios = runs(np.full(len(self._sites), bounds[0]), bounds[1 + self._levels] - bounds[0])
            starts = tables.term_starts.astype(np.int64)
            forms = (4 * ratios[:, None] + np.arange(4)).ravel()
            form, terms = runs(starts[forms], starts[forms + 1] - starts[forms])
            owner, is_given, sign = form // 4, form % 4 >= 2, 1.0 - 2 * (form % 2)
            places = self._value(sites[owner], tables.terms[terms].astype(np.int64))
            sums = np.bincount(form, self._point[places], len(forms)).reshape(-1, 4).T
            joint, given, slack = sums[0] - sums[1], sums[2] - sums[3], _ROUNDING * sums[2]
            is_free = (given > slack + 1e-290) & (-slack <= joint) & (joint <= given + slack)
            given = np.where(is_free, given, np.inf)
            rows = self._first_ratio + (tables.margin + sites) * self._ratios + ratios
            self._point[rows[is_free]] = (joint / given)[is_free]
            self._turns[rows[is_free]] = len(self._sites) + _ANCHORS if is_ahead else sites[is_free]
            self._add(
                rows[owner], sign * np.where(is_given, -self._point[rows[owner]], 1) / given[owner], places
            )
            self._add(rows, -1.0, rows)

    def _add_sums(self) -> None:
        sites = self._sites[:, None]
        whole, *parts = (self._own(sites, column) for column in self._tables.sums.T.astype(np.int64))
        self._turns[whole] = sites + 0.5 + np.arange(whole.shape[1]) / (2 * whole.shape[1] + 1)
        self._add(whole, -1.0, whole)
        for part in parts:
            self._add(whole, 1.0, part)

    def _add_balances(self) -> None:
        tables = self._tables
        self._turns[self._own(self._sites[:, None], np.arange(tables.states))] = self._sites[:, None] + 0.25
        counts = np.diff(tables.advance_starts).astype(np.int64)  # [state, level]
        by_level = np.argsort(np.repeat(np.indices(counts.shape)[1], counts.ravel()), kind="stable")
        target, rate, source = (column[by_level] for column in tables.advances[:3])
        advances = Flows(target, rate, source, tables.advances.counts)
        for flows, sign in (
            (tables.losses, -1.0),
            (tables.arrivals, 1.0),
            (tables.returns, 1.0),
            (advances, 1.0),
        ):
            sites, k = runs(np.zeros(len(self._sites), np.int64), flows.counts[self._levels])
            weight, *ratios = tables.rates[flows.rate[k]].T.astype(np.int64)
            self._add(
                self._own(sites, flows.target[k].astype(np.int64)),
                sign,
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
        rows, (signs, places) = (
            self._new(self._system.conditional(shape, origins)),
            self._form(shape, origins),
        )
        self._add(rows, signs, places)
        self._add(rows, -1.0, rows, np.array(self._system.window.environment_column(shape.before)))
        return rows

    def _switches(self) -> Iterator[Placed]:
        return (placed for placed in self._all_moves() if placed.shape.before != placed.shape.after)

    def _all_moves(self) -> Iterator[Placed]:
        yield from (placed for placed in self._model.moves if placed.weights.any())
        yield from self._model.move_derivatives

    def _add_environments(self) -> None:
        """Each but the first is entered as often as it is left, and all add up to 1."""
        if (count := len(self._model.environments)) == 1:
            return
        rows = self._system.window.environment_column(0) + np.arange(count)
        self._turns[rows] = len(self._sites) + _AHEAD + 1
        self._add(rows[:1], -1.0, rows)
        for placed in self._switches():
            signs, places = self._form(placed.shape, placed.origins)
            for environment, sign in ((placed.shape.before, -1), (placed.shape.after, 1)):
                if environment:
                    self._add(
                        rows[environment], sign * signs * placed.weights, places, parameters=placed.parameters
                    )

    def _add_weights(self) -> None:
        """As `Weights` finds them."""
        system, found = self._system, [np.zeros(0, np.int64)]
        for placed in self._all_moves():
            if (
                placed.parameters is not None
                and 0 < self._model.cells.span(placed.shape.cells) <= system.length
            ):
                self._add(
                    self._weight(placed.shape, placed.origins), placed.weights, parameters=placed.parameters
                )
            for jump in jumps_of(placed, self._model, system.length):
                found.append(rows := self._weight(jump.shape, jump.origins))
                self._add(rows, jump.weights, self._conditional(*jump.other), parameters=placed.parameters)
        found += map(self._add_switch, self._switches())
        rows = np.unique(np.concatenate(found))
        self._turns[rows] = len(self._sites) + _AHEAD + 0.5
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
            self._add(
                rows[(origins - offset) * is_inside], -weights * is_inside, chances, parameters=parameters
            )
        return rows

    def _add_observables(self) -> None:
        for placed, entries, _ in (*self._model.observed, *self._model.observed_derivatives):
            (first, _), *others = parts_of(placed.shape, self._model.cells, self._system.length)
            factors = [self._conditional(part, placed.origins + at) for part, at in others]
            signs, places = self._form(first, placed.origins)
            self._observable_matrix.add(
                self._point, entries, signs * placed.weights, places, *factors, parameters=placed.parameters
            )
