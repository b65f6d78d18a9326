"""A model bound to values: a layout with its rates. Every engine starts from these."""

import math
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from types import NoneType, UnionType
from typing import Any

import numpy as np

from markovseries._base.errors import InputError, unknown
from markovseries._base.limits import Limit
from markovseries._base.types import Scalar, State, Values
from markovseries._model.chain import Chain
from markovseries._model.model import Model
from .derived_observables import derived_observable
from .formulas.trees import Scope, StateFactor, StateFunction, as_function, walk
from .layout import Instances, Layout, Output, layout_for, places_of
from .preparation import PowerCoefficient, prepare
from .sizing import check_lattice
from .values import is_negative, named, resolve


@dataclass
class Rates:
    """The coefficient of `small ** power`: for each instance a weight, times its factor if there are any."""

    power: int
    weights: np.ndarray
    factors: list[StateFactor] | None
    _functions: dict[int, StateFunction] = field(default_factory=dict)

    def factor(self, instance: int, cells: Container[int], counts: Sequence[int]) -> Scalar:
        """An instance's factor in the state with these occupied cells and counts, in the model's numbers."""
        if instance not in self._functions:
            self._functions[instance] = as_function(self.factors[instance] if self.factors else 1)
        return self._functions[instance](cells, counts)

    @np.errstate(all="ignore")
    def float_factor(self, instance: int, cells: Container[int], counts: Sequence[int]) -> float:
        """The factor as a float, and NaN where it is undefined. That state may never be reached."""
        try:
            return float(self.factor(instance, cells, counts))
        except (ArithmeticError, TypeError):
            return math.nan

    def watched(self, instance: int) -> list[int]:
        """The cells that an instance's factor reads."""
        nodes = walk(self.factors[instance]) if self.factors else ()
        return sorted({node.args[0] for node in nodes if node.op == "cell"})


@dataclass
class RateTable:
    instances: Instances
    rates: list[Rates]
    is_signed: bool = False  # as the derivative of a rate is

    @property
    def is_density(self) -> bool:
        """Whether it is a term of an observable that only asks if one cell is occupied."""
        plain = not self.instances.template.is_rule and not any(rates.factors for rates in self.rates)
        return plain and self.instances.takes.shape[1] == 1


class BoundModel:
    """A model bound to values. With `order` None the small parameter is a number like any other.

    With a `limit`, a lattice that is too long for it or for `most_states` is refused before it is laid out.
    `names` are the observables asked for. Engines find the `outputs`, and `derived` make the others of those.
    """

    def __init__(
        self,
        model: Model,
        values: Values | None,
        order: int | None,
        *,
        observables: Iterable[str] | None = None,
        exact: bool = False,
        symbol: Callable[[str], Any] | None = None,
        limit: Limit | None = None,
        most_states: float = math.inf,
    ) -> None:
        check_model(model, Model)
        prepared = prepare(model, order)
        self.model, self.given = model, named(model, values)
        self.exact, self.is_symbolic = exact, symbol is not None
        self.values = resolve(model, prepared, values, exact=exact, expanded=order is not None, symbol=symbol)
        if limit:
            check_lattice(prepared, self.values, order, limit, most_states)
        self.layout: Layout = layout_for(prepared, self.values)
        self.space = self.layout.space
        lists = {name: self._reader(name) for name in model.structure.per_site if name in self.values}
        self.scope = Scope(self.values, exact, lists, self.space.cell)
        self._tables: dict[Instances, RateTable] = {}
        self.rules = [self.table(instances) for parts in self.layout.rules.values() for instances in parts]
        self.names, structure = chosen(model, observables), model.structure
        self.derived = {
            name: derived_observable(structure, name) for name in self.names if name in structure.combinations
        }
        plain = [name for name in self.names if name not in self.derived]
        plain += [part for definition in self.derived.values() for part in definition.parts]
        self.outputs: dict[str, Output] = {name: self.layout.output(name) for name in plain}
        self.width = sum(math.prod(output.shape) for output in self.outputs.values())

    def observed(self) -> Iterator[tuple[RateTable, np.ndarray]]:
        """Each term of each observable, with its entries in one flat vector of length `width`."""
        for name, place in places_of(self.outputs).items():
            for instances, entries in self.outputs[name].templates:
                yield self.table(instances), place.start + entries

    def bounds(self, name: str) -> tuple[float, float]:
        """Limits on an observable. One whose weights all vanish, as a flux at rate 0 does, is 0."""
        output = self.outputs[name]
        weights = (rates.weights for each, _ in output.templates for rates in self.table(each).rates)
        return output.bounds if any((each != 0).any() for each in weights) else (0, 0)

    def rate_sizes(self) -> np.ndarray:
        """The largest weight in any rule, times how much it adds, by power of the small parameter."""
        parts = [(table.instances, rates) for table in self.rules for rates in table.rates]
        sizes = np.zeros(1 + max((rates.power for _, rates in parts), default=0))
        for instances, rates in parts:
            added = sum(instances.counts_put) - sum(instances.counts_taken)
            added += instances.puts.shape[1] - instances.takes.shape[1]
            sizes[rates.power] = max(sizes[rates.power], np.abs(rates.weights).max() * max(added, 1))
        return sizes

    def _reader(self, name: str) -> Callable[..., Any]:
        value = self.values[name]
        if callable(value):
            return lambda *index: np.frompyfunc(value, len(index), 1)(*index)
        if not isinstance(value, np.ndarray):
            return lambda *index: value
        low, high = self.layout.spans.get(name, np.array([[1], [0]]))
        shape = tuple((high - low + 1).tolist())
        if value.shape != shape:
            given, needed = (" x ".join(map(str, each)) for each in (value.shape, shape))
            sites = ", ".join(f"{a}..{b}" for a, b in zip(low, high, strict=True))
            raise InputError(
                f"Parameter '{name}' has {given} values, but needs {needed}, for {name}[{sites}]. "
                "Give that many, or one number for all."
            )
        return lambda *index: value[tuple(i - first for i, first in zip(index, low, strict=True))]

    def table(self, instances: Instances) -> RateTable:
        if instances not in self._tables:
            coefficients = instances.template.coefficients if len(instances) else ()
            try:
                rates = [self._rates(instances, coefficient) for coefficient in coefficients]
            except (ZeroDivisionError, OverflowError):
                raise self._bad(instances, instances.template.label, "is not finite") from None
            self._tables[instances] = RateTable(instances, rates)
            if instances.template.is_rule:
                self._check_signs(instances, rates)
        return self._tables[instances]

    @np.errstate(all="ignore")
    def _rates(self, instances: Instances, coefficient: PowerCoefficient) -> Rates:
        weights = np.empty(len(instances), object if self.exact else float)
        weights[:] = instances.evaluate(coefficient.weight, self.scope)
        broken = [isinstance(w, float) for w in weights] if self.exact else ~np.isfinite(weights)
        if np.any(broken):
            raise self._bad(instances, instances.where(int(np.argmax(broken))), "is not finite")
        if coefficient.factor is None:
            return Rates(coefficient.power, weights, None)
        nodes = {(node.op, node.args[0]) for node in walk(coefficient.factor) if node.op in ("name", "item")}
        used = [self.values.get(name) for _, name in sorted(nodes)]
        # Most factors read sizes and single numbers only, and then serve again while those stay.
        are_numbers = all(type(value) in (int, float, NoneType) for value in used)
        reusable = are_numbers and all(op == "name" for op, _ in nodes)
        known, factors = instances.cache.get((coefficient.factor, self.exact), (None, None))
        if not reusable or known != used:
            factors = [each.evaluate(coefficient.factor) for each in instances.scopes(self.scope)]
            instances.cache[coefficient.factor, self.exact] = (used if reusable else None), factors
        return Rates(coefficient.power, weights, factors)

    def _check_signs(self, instances: Instances, rates: list[Rates]) -> None:
        """The leading coefficient of a rate cannot be negative. Engines check those with factors."""
        leading = np.ones(len(instances), bool)
        for each in rates:
            if each.factors is not None:
                return
            weights = each.weights
            negative = leading & (np.array([is_negative(w) for w in weights]) if self.exact else weights < 0)
            if negative.any():
                at = int(np.argmax(negative))
                raise self._bad(instances, instances.where(at), f"is negative ({weights[at]})")
            leading &= weights == 0

    def _bad(self, instances: Instances, where: str, fault: str) -> InputError:
        nodes = instances.template.nodes()
        names = {node.args[0] for node in nodes if node.op in ("name", "item")} & self.values.keys()
        what = "rate" if instances.template.is_rule else "value"
        return InputError(f"{where}: the {what} {fault}. Check {', '.join(sorted(names)) or 'its formula'}.")


def bad_value(instances: Instances, instance: int, state: State, value: object) -> InputError:
    what, rule = ("rate", "finite and not negative") if instances.template.is_rule else ("value", "finite")
    return InputError(
        f"{instances.where(instance)}: the {what} is {value} in state '{state}'. It must be {rule}: "
        "check its parameters, or exclude that state with a guard."
    )


def check_model(model: object, kinds: type | UnionType = Model | Chain) -> None:
    if not isinstance(model, kinds):
        raise InputError(f"This needs a Model, not {type(model).__name__}. See Model and load_model.")


def chosen(model: Model | Chain, observables: Iterable[str] | None) -> list[str]:
    """The names of the observables to compute: those asked for, or all."""
    if observables is None:
        return list(model.observables)
    names = [observables] if isinstance(observables, str) else list(dict.fromkeys(observables))
    for name in names:
        if name not in model.observables:
            raise unknown("observable", name, model.observables)
    return names
