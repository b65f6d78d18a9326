"""Rule tables: a layout with its rates. Every engine starts from these."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from types import NoneType
from typing import Any

import numpy as np

from .._declaration.model import Model
from .._errors import InputError, unknown
from .formulas import Node, Scope, walk
from .layout import Layout, Output, Placed, layout_for
from .limits import Limit
from .sizing import check_lattice
from .terms import prepare
from .values import Values, is_negative, resolve


@dataclass
class Rates:
    """One power of the small parameter. `factors` holds a residual tree for each instance, if any."""

    power: int
    weights: np.ndarray
    factors: list[Any] | None


@dataclass
class Table:
    placed: Placed
    rates: list[Rates]


class Tables:
    """A model bound to values. With `order` None the small parameter is a number like any other.

    With a `limit`, a lattice that is too long for it or for `most_states` is refused before it is laid out.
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
        if not isinstance(model, Model):
            raise InputError(f"This needs a Model, not {type(model).__name__}. See Model and load_model.")
        prepared = prepare(model, order)
        self.exact, self.is_symbolic = exact, symbol is not None
        self.values = resolve(model, prepared, values, exact=exact, expanded=order is not None, symbol=symbol)
        if limit:
            check_lattice(prepared, self.values, order, limit, most_states)
        self.layout: Layout = layout_for(prepared, self.values)
        self.space = self.layout.space
        lists = {name: self._reader(name) for name in model._per_site if name in self.values}
        self._scope = Scope(self.values, exact, lists, self.space.cell)
        self._tables: dict[Placed, Table] = {}
        self.rules = [self.table(placed) for placed in self.layout.rules.values()]
        self.outputs: dict[str, Output] = {n: self.layout.output(n) for n in chosen(model, observables)}
        self.width = sum(math.prod(output.shape) for output in self.outputs.values())

    def probes(self) -> Iterator[tuple[Table, np.ndarray]]:
        """Each term of each observable, with its entries in one flat vector of length `width`."""
        start = 0
        for output in self.outputs.values():
            for placed, entries in output.terms:
                yield self.table(placed), start + entries
            start += math.prod(output.shape)

    def bounds(self, name: str) -> tuple[float, float]:
        """Limits on an observable. One whose weights all vanish, as a flux at rate 0 does, is 0."""
        output = self.outputs[name]
        used = any((rates.weights != 0).any() for each, _ in output.terms for rates in self.table(each).rates)
        return output.bounds if used else (0, 0)

    def rate_sizes(self) -> np.ndarray:
        """By power of the small parameter, the largest weight in any rule, times how much it adds."""
        parts = [(table.placed, rates) for table in self.rules for rates in table.rates]
        sizes = np.zeros(1 + max((rates.power for _, rates in parts), default=0))
        for placed, rates in parts:
            added = sum(placed.gains) - sum(placed.needs) + placed.puts.shape[1] - placed.takes.shape[1]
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

    def table(self, placed: Placed) -> Table:
        if placed not in self._tables:
            with np.errstate(all="ignore"):
                try:
                    rates = [self._rates(placed, part) for part in placed.term.parts] if len(placed) else []
                except (ZeroDivisionError, OverflowError):
                    raise self._bad(placed, placed.term.label, "is not finite") from None
            self._tables[placed] = Table(placed, rates)
            if placed.term.is_rule:
                self._check_signs(placed, rates)
        return self._tables[placed]

    def _rates(self, placed: Placed, part: Any) -> Rates:
        weights = np.empty(len(placed), object if self.exact else float)
        weights[:] = placed.evaluate(part.weight, self._scope)
        broken = [isinstance(w, float) for w in weights] if self.exact else ~np.isfinite(weights)
        if np.any(broken):
            raise self._bad(placed, placed.where(int(np.argmax(broken))), "is not finite")
        if part.factor is None:
            return Rates(part.power, weights, None)
        nodes = {(node.op, node.args[0]) for node in walk(part.factor) if node.op in ("name", "item")}
        used = [self.values.get(name) for _, name in sorted(nodes)]
        # Most factors read sizes and single numbers only, and then serve again while those stay.
        reusable = all(op == "name" for op, _ in nodes) and all(
            type(v) in (int, float, NoneType) for v in used
        )
        known, factors = placed.cache.get((part.factor, self.exact), (None, None))
        if not reusable or known != used:
            factors = [each.evaluate(part.factor) for each in placed.scopes(self._scope)]
            placed.cache[part.factor, self.exact] = (used if reusable else None), factors
        return Rates(part.power, weights, factors)

    def _check_signs(self, placed: Placed, rates: list[Rates]) -> None:
        """The leading coefficient of a rate cannot be negative. Engines check those with factors."""
        leading = np.ones(len(placed), bool)
        for each in rates:
            if each.factors is not None:
                return
            weights = each.weights
            negative = leading & (np.array([is_negative(w) for w in weights]) if self.exact else weights < 0)
            if negative.any():
                at = int(np.argmax(negative))
                raise self._bad(placed, placed.where(at), f"is negative ({weights[at]})")
            leading &= weights == 0

    def _bad(self, placed: Placed, where: str, fault: str) -> InputError:
        nodes = [n for part in placed.term.parts for tree in (part.weight, part.factor) for n in walk(tree)]
        names = {node.args[0] for node in nodes if node.op in ("name", "item")} & self.values.keys()
        what = "rate" if placed.term.is_rule else "value"
        return InputError(f"{where}: the {what} {fault}. Check {', '.join(sorted(names)) or 'its formula'}.")


def bad_value(placed: Placed, instance: int, state: Any, value: Any) -> InputError:
    what, rule = ("rate", "finite and not negative") if placed.term.is_rule else ("value", "finite")
    return InputError(
        f"{placed.where(instance)}: the {what} is {value} in state '{state}'. It must be {rule}: "
        "check its parameters, or exclude that state with a guard."
    )


def cells_in(residual: Node | Any) -> list[int]:
    return sorted({node.args[0] for node in walk(residual) if node.op == "cell"})


def chosen(model: Any, observables: Iterable[str] | None) -> list[str]:
    """The names of the observables to compute: those asked for, or all."""
    if observables is None:
        return list(model.observables)
    names = [observables] if isinstance(observables, str) else list(dict.fromkeys(observables))
    for name in names:
        if name not in model.observables:
            raise unknown("observable", name, model.observables)
    return names
