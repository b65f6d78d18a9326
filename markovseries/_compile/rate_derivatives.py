"""The derivatives of a bound model's rates and observables, as further rate tables.

A formula is evaluated with each number in question left in it as a `seed`. What remains is differentiated.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from markovseries._base.errors import InputError, unknown
from markovseries._base.types import Floats, Integers, Scalars
from .binding import BoundModel, Rates, RateTable
from .formulas.differentiation import partial_derivatives
from .formulas.trees import Node, Scope, StateFactor, names_read, walk
from .layout import Instances, is_straight
from .preparation import PowerCoefficient


class DerivativeTable(NamedTuple):
    """Each instance of `table` is the derivative of one of the model's, by the number in its column."""

    table: RateTable
    instances: Integers
    columns: Integers


_Entries = tuple[Integers, Integers, Scalars]  # instances, columns and derivatives


class Derivatives:
    """The parameters' numbers are the columns, one parameter after another. `sites` labels their axes."""

    def __init__(self, bound: BoundModel, parameters: Sequence[str]) -> None:
        self._model, self._bound = bound.model, bound
        self.sites = {name: self._sites_of(name) for name in parameters}
        ends = np.cumsum([0, *(math.prod(map(len, sites)) for sites in self.sites.values())]).tolist()
        self._starts, self.width = dict(zip(parameters, ends, strict=False)), ends[-1]
        seeded = {name: self._seeded(name) for name in bound.values}
        self._seeds = {name: value for name, value in seeded.items() if isinstance(value, Node)}
        for name in self._seeds.keys() & bound.layout.prepared.structural:
            raise InputError(
                f"'{name}' sets a size, a site or a condition, so it has no derivative. Choose a rate."
            )
        per_site = self._model.structure.per_site & self._seeds.keys()
        lists = {**bound.scope.lists, **{name: self._reader(name) for name in per_site}}
        self._scope = replace(bound.scope.given(self._seeds), lists=lists)
        self._known: dict[Instances, list[DerivativeTable]] = {}
        self.rules = [derivative for table in bound.rules for derivative in self._tables_of(table.instances)]

    @property
    def numbers(self) -> Floats:
        """The value of each column."""
        shapes = {name: tuple(map(len, sites)) for name, sites in self.sites.items()}
        return np.concatenate(
            [np.broadcast_to(self._bound.values[name], shape).ravel() for name, shape in shapes.items()]
        )

    def observed(self) -> Iterator[tuple[DerivativeTable, Integers]]:
        """The derivatives of the observables' terms, with the entry that each instance adds to."""
        for table, entries in self._bound.observed():
            for derivative in self._tables_of(table.instances):
                yield derivative, entries[derivative.instances]

    def _sites_of(self, name: str) -> tuple[Integers, ...]:
        if name not in self._model.parameters:
            raise unknown("parameter", name, self._model.parameters)
        if name not in self._bound.values:
            raise InputError(f"'{name}' only sets a default that is not in use. Choose what it would set.")
        if name not in self._model.structure.per_site:
            return ()
        low, high = self._bound.layout.spans.get(name, np.array([[1], [0]]))
        return tuple(np.arange(first, last + 1) for first, last in zip(low, high, strict=True))

    def _seeded(self, name: str) -> Any:
        """A parameter's value with its seeds left in. A default that is a formula follows those in it."""
        if name in self._starts:
            return Node("seed", (self._starts[name], self._bound.values[name]))
        default = self._bound.layout.prepared.defaults.get(name)
        if name in self._bound.given or not isinstance(default, Node):
            return self._bound.values[name]
        sources = set(names_read(default))
        return Scope({each: self._seeded(each) for each in sources}, self._bound.exact).evaluate(default)

    def _reader(self, name: str) -> Callable[..., StateFactor]:
        if name not in self.sites:
            return lambda *index: self._seeds[name]
        sites, read = self.sites[name], self._bound.scope.lists[name]

        def seed(*index: Any) -> Node:
            places = tuple(number - axis[0] for number, axis in zip(index, sites, strict=True))
            column = self._starts[name] + np.ravel_multi_index(places, tuple(map(len, sites)))
            return Node("seed", (column, read(*index)))

        return seed

    def _tables_of(self, instances: Instances) -> list[DerivativeTable]:
        if instances not in self._known:
            self._known[instances] = []
            for coefficient in instances.template.coefficients if len(instances) else ():
                nodes = coefficient.nodes()
                if any(node.op in ("name", "item") and node.args[0] in self._seeds for node in nodes):
                    self._known[instances] += self._of_coefficient(instances, coefficient)
        return self._known[instances]

    @np.errstate(all="ignore")
    def _of_coefficient(self, instances: Instances, coefficient: PowerCoefficient) -> list[DerivativeTable]:
        trees = (coefficient.weight, *self._seeds.values())
        has_kink = any(node.op in ("min", "max") for tree in trees for node in walk(tree))
        is_plain = coefficient.factor is None and is_straight(coefficient.weight) and not has_kink
        differentiate = self._all_at_once if is_plain else self._one_by_one
        try:
            rows, columns, derivatives = differentiate(instances, coefficient)
        except ZeroDivisionError:
            raise no_derivative(instances.template.label) from None
        if not len(rows):
            return []
        dtype, factors = object if self._bound.exact else float, None
        if not is_plain and any(isinstance(derivative, Node) for derivative in derivatives):
            derivatives, factors = np.ones(len(rows), int), list(derivatives)
        weights = np.array(derivatives, dtype)
        if dtype is float and not np.isfinite(weights).all():
            raise no_derivative(instances.where(rows[np.argmin(np.isfinite(weights))]))
        table = RateTable(instances.taken(rows), [Rates(coefficient.power, weights, factors)], is_signed=True)
        return [DerivativeTable(table, rows, columns)]

    def _all_at_once(self, instances: Instances, coefficient: PowerCoefficient) -> _Entries:
        count = len(instances)
        partials = list(partial_derivatives(instances.evaluate(coefficient.weight, self._scope), self._scope))
        columns = [np.broadcast_to(column, count) for column, _ in partials]
        derivatives = [np.broadcast_to(np.asarray(derivative), count) for _, derivative in partials]
        rows = np.tile(np.arange(count), len(partials))
        return rows, np.ravel(columns).astype(np.int64), np.ravel(derivatives)

    def _one_by_one(self, instances: Instances, coefficient: PowerCoefficient) -> _Entries:
        weight, factor = coefficient.weight, coefficient.factor
        whole = Node("*", (weight, factor)) if factor else weight
        found: dict[tuple[int, int], list[StateFactor]] = defaultdict(list)
        for row, scope in enumerate(instances.scopes(self._scope)):
            for column, derivative in partial_derivatives(scope.evaluate(whole), scope):
                found[row, int(column)].append(derivative)
        rows, columns = np.array(list(found), np.int64).reshape(-1, 2).T
        derivatives = [
            each[0] if len(each) == 1 else self._scope.combine("+", each) for each in found.values()
        ]
        return rows, columns, np.array(derivatives, object)


def no_derivative(where: str) -> InputError:
    return InputError(f"{where} has no finite derivative at these values. Move the parameter away from 0.")
