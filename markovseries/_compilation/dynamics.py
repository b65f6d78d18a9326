"""A model as seen from one state at a time: its moves, and its observables there."""

from __future__ import annotations

import math
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy
from scipy import sparse

from .._declaration.chain import Chain
from .._declaration.model import Model, name_of
from .._declaration.variables import by_name, names_in
from .._errors import InputError, unknown
from .._types import Configuration, Expression, Integers, Scalar, State, Values
from .binding import BoundModel, RateTable, bad_value, chosen
from .formulas import Scope, as_function, parse
from .layout import Instances, Label, Output, Space
from .limits import Limit, placements
from .preparation import taylor
from .values import is_negative, number

Move = tuple[
    Any, int, Any, str
]  # next state, power, coefficient, rule; a plain tuple, since there are millions


class _Instance(NamedTuple):
    """One instance of a rule or of an observable's term, ready to be tested against a state."""

    monomials: list[
        tuple[int, Any, Callable[[Container[int], Sequence[int]], Any] | None]
    ]  # power, weight, factor
    needed: list[int]  # cells that must be occupied, besides the one that it is filed under
    blockers: frozenset[int]  # cells that must be empty
    ranges: list[tuple[int, int, float]]  # counter, least and greatest value
    owner: Instances
    number: int
    takes: list[int]
    puts: list[int]
    entry: int  # of the observables' flat row


def _is_broken(value: object, exact: bool) -> bool:
    return isinstance(value, complex) or (isinstance(value, float) and (exact or not math.isfinite(value)))


class _Index(dict[int, list[_Instance]]):
    """Instances filed under a cell that they need, so that a state visits only those near its particles.

    Cell -1 has those that need none. A cell's list is made when a particle first stands there.
    """

    def __init__(
        self, tables: Iterable[tuple[RateTable, Integers | None]], space: Space, exact: bool
    ) -> None:
        self._space, self._exact, self._tables = space, exact, []
        for table, entries in tables:
            anchors = table.instances.takes.max(axis=1, initial=-1)
            by_anchor = np.argsort(anchors, kind="stable")
            starts = np.searchsorted(anchors[by_anchor], np.arange(-1, space.cells + 1))
            self._tables.append((table, entries, by_anchor, starts))

    def __missing__(self, anchor: int) -> list[_Instance]:
        self[anchor] = filed = []
        for table, entries, by_anchor, starts in self._tables:
            owner = table.instances
            limits = enumerate(zip(owner.counts_taken, owner.counts_put, self._space.maxima, strict=True))
            ranges = [(k, need, most + need - gain) for k, (need, gain, most) in limits if need or gain]
            for n in by_anchor[starts[anchor + 1] : starts[anchor + 2]].tolist():
                monomials = [
                    (rates.power, weight, as_function(rates.factors[n]) if rates.factors else None)
                    for rates in table.rates
                    if (weight := rates.weights.item(n)) != 0
                ]
                if monomials:
                    takes, puts = owner.takes[n].tolist(), owner.puts[n].tolist()
                    needed = [cell for cell in takes if cell not in (-1, anchor)]
                    blockers = frozenset(owner.blockers[n].tolist()) - {-1}
                    entry = -1 if entries is None else entries.item(n)
                    filed.append(_Instance(monomials, needed, blockers, ranges, owner, n, takes, puts, entry))
        return filed

    def active(self, state: Configuration, max_power: float) -> Iterator[tuple[_Instance, int, Any]]:
        """Each instance that applies in `state`, with each power of its value and the coefficient."""
        occupied, counts = state
        cells = frozenset(occupied)
        for anchor in (-1, *occupied):
            for instance in self[anchor]:
                if not instance.blockers.isdisjoint(cells):
                    continue
                if instance.needed and not cells.issuperset(instance.needed):
                    continue
                if instance.ranges and not all(low <= counts[k] <= high for k, low, high in instance.ranges):
                    continue
                is_leading = instance.owner.family.is_rule
                for power, value, factor in instance.monomials:
                    if power > max_power:
                        break
                    if factor:
                        try:
                            value = value * factor(cells, counts)
                        except (ZeroDivisionError, OverflowError):
                            value = math.inf
                        if value == 0:
                            continue
                    # A plain weight of power 0 was checked when it was bound.
                    if (factor or power) and (
                        _is_broken(value, self._exact) or (is_leading and is_negative(value))
                    ):
                        raise bad_value(instance.owner, instance.number, self._space.label(*state), value)
                    is_leading = False
                    yield instance, power, value


class RuleDynamics:
    """A state is (sorted cells, counter values)."""

    known_states = None
    has_matrices = False

    def __init__(self, bound: BoundModel) -> None:
        self.exact, self.values, self.outputs = bound.exact, bound.values, bound.outputs
        self.bound = bound
        self.space, self.has_lattice = bound.space, bound.space.cells > 0
        self._moves = _Index(((table, None) for table in bound.rules), self.space, self.exact)
        self._observed = _Index(bound.observed(), self.space, self.exact)
        self.initial, self.bounds, self.rate_sizes = bound.layout.initial, bound.bounds, bound.rate_sizes
        self.is_bounded = math.inf not in self.space.maxima

    def moves(self, state: Any, max_power: float) -> Iterator[Move]:
        cells, counts = state
        for instance, power, value in self._moves.active(state, max_power):
            instances, takes, puts = instance.owner, instance.takes, instance.puts
            family = instances.family
            after = [cell for cell in cells if cell not in takes]
            if family.takes.whole_kinds or family.puts.whole_kinds:
                after = [cell for cell in after if self.space.kind[cell] not in family.takes.whole_kinds]
                after = self.space.filled(after + puts, family.puts.whole_kinds)
            else:
                after += puts
                after.sort()
            held = counts
            if instances.counts_taken != instances.counts_put:
                held = tuple(
                    n - a + b
                    for n, a, b in zip(counts, instances.counts_taken, instances.counts_put, strict=True)
                )
            yield (tuple(after), held), power, value, family.name

    def observe(self, state: Any, max_power: float) -> Iterator[tuple[int, int, Scalar]]:
        for instance, power, value in self._observed.active(state, max_power):
            yield instance.entry, power, value

    def label(self, state: Any) -> Label:
        return self.space.label(*state)

    def particles(self, state: Any) -> int:
        return len(state[0])

    def arrangements(self, most: int) -> list[int]:
        """How many ways there are to place 0..`most` particles, of whatever kinds."""
        total = np.array([1], dtype=object)
        for (first, last), kinds in zip(self.space.ends, self.space.kinds_on, strict=True):
            size = max(self.space.sizes[kind] for kind in kinds)
            ways = [placements(last - first + 1, size, n) for n in range(most + 1)]
            total = np.convolve(total, np.array(ways, dtype=object))[: most + 1]
        return total.tolist()

    def runaway(self, states: Sequence[Any], max_power: float) -> str | None:
        """The name of a counter that has spread widely, and that the rules still raise from 10^15."""
        for k, name in enumerate(self.space.counters):
            values = [counts[k] for _, counts in states]
            if self.space.maxima[k] < math.inf or max(values) - min(values) < 20:
                continue
            cells, counts = states[values.index(max(values))]
            start = (*counts[:k], 10**15, *counts[k + 1 :])
            queue = [(cells, start)]
            seen = set(queue)
            try:
                for state in queue:
                    cells_now, counts_now = state
                    gained = all(now >= before for now, before in zip(counts_now, start, strict=True))
                    if cells_now == cells and counts_now[k] > start[k] and gained:
                        return name
                    fresh = {move[0] for move in self.moves(state, max_power)} - seen
                    seen |= fresh
                    queue += sorted(fresh) if len(queue) < 5000 else []
            except InputError:
                continue  # Rates that fail out there show that the states end earlier.
        return None

    def finish(self) -> None:
        """Every name was checked when the values were bound."""


class ChainDynamics:
    has_lattice = is_bounded = False

    def __init__(
        self,
        chain: Chain,
        values: Values | None,
        order: int | None,
        *,
        observables: Iterable[str] | None = None,
        exact: bool = False,
        symbol: Callable[[str], Any] | None = None,
    ) -> None:
        self.chain, self.order, self.exact, self._symbol = chain, order, exact, symbol
        self.initial, self.known_states = chain.initial, chain.states
        self.has_matrices = chain.matrices is not None and not exact
        given = {name_of(key): value for key, value in (values or {}).items()}
        self.values = {
            name: number(value, f"Parameter '{name}'", exact, symbol) for name, value in given.items()
        }
        if order is None and chain.small not in given:
            raise InputError(f"Parameter '{chain.small}' has no value. Give one in `values`.")
        if is_negative(self.values.get(chain.small)):
            raise InputError(f"The small parameter '{chain.small}' must be 0 or more.")
        self._used = {chain.small}
        self._formulas: dict[Expression, list[tuple[int, Scalar]]] = {}
        self._largest: dict[int, float] = {0: 0}
        self._functions = {name: chain.observables[name] for name in chosen(chain, observables)}
        self.outputs = {
            name: Output(tuple(map(np.arange, np.shape(function(self.initial)))), [], (-math.inf, math.inf))
            for name, function in self._functions.items()
        }

    def _monomials(self, rate: object) -> list[tuple[int, Any]]:
        if isinstance(rate, sympy.Expr):
            if rate not in self._formulas:
                self._formulas[rate] = self._expand(by_name(rate))
            return self._formulas[rate]
        given = rate if isinstance(rate, tuple | list) else [rate]
        monomials = [(power, self._number(value)) for power, value in enumerate(given)]
        if self.order is None:
            monomials = [
                (0, sum(value * self.values[self.chain.small] ** power for power, value in monomials))
            ]
        return [part for part in monomials if part[1] != 0]

    def _number(self, value: object) -> Scalar:
        if type(value) is int or (type(value) is float and not self.exact and math.isfinite(value)):
            return value
        return number(value, "it", self.exact)

    def _expand(self, rate: Expression) -> list[tuple[int, Scalar]]:
        names = names_in(rate) - {self.chain.small}
        self._used |= names
        scope = Scope(dict(self.values), self.exact)
        for name in names - self.values.keys():
            if not self._symbol:
                raise InputError(f"parameter '{name}' has no value. Give one in `values`.")
            scope = scope.given({name: self._symbol(name)})
        if rate.has(sympy.Indexed):
            raise InputError("per-site lists need rules. Use one symbol for each rate.")
        series = (
            {0: rate} if self.order is None else taylor(rate, sympy.Symbol(self.chain.small), self.order)[0]
        )
        with np.errstate(all="ignore"):
            monomials = [(power, scope.evaluate(parse(series[power]))) for power in sorted(series)]
        return [part for part in monomials if part[1] != 0]

    def moves(self, state: State, max_power: float) -> Iterator[Move]:
        found = self.chain.transitions(state)
        for pair in found.items() if isinstance(found, Mapping) else found or ():
            try:
                target, rate = pair
                hash((target, state))
            except (TypeError, ValueError):
                raise InputError(
                    f"The transitions of {state!r} must be (next state, rate) pairs with hashable "
                    f"states, such as numbers or tuples, but one is {pair!r}."
                ) from None
            try:
                monomials = self._monomials(rate)
                if any(_is_broken(value, self.exact) for _, value in monomials):
                    raise ZeroDivisionError
                for _, leading in monomials[:1]:
                    if is_negative(leading):
                        raise InputError(f"it is negative ({leading}), and must be 0 or more.")
            except (InputError, ZeroDivisionError) as error:
                cause = str(error).rstrip(".") if isinstance(error, InputError) else "it must be finite"
                raise InputError(f"The rate from {state!r} to {target!r}: {cause}.") from None
            for power, value in monomials:
                if power and not self._symbol:
                    self._largest[power] = max(self._largest.get(power, 0), abs(value))
            yield from ((target, power, value, "") for power, value in monomials if power <= max_power)

    def matrices(self) -> list[sparse.csr_array]:
        """The rates by power of the small parameter, for a chain that was given as matrices."""
        given = self.chain.matrices or []
        if self.order is None and len(given) > 1:
            small = self.values[self.chain.small]
            given = [sum((q * float(small) ** power for power, q in enumerate(given[1:], 1)), given[0])]
        for power, matrix in enumerate(given):
            if power:
                self._largest[power] = np.abs(matrix.data).max(initial=0)
            # Only a leading coefficient may not be negative, and `moves` tells which those are.
            for state in np.unique(np.searchsorted(matrix.indptr, np.flatnonzero(matrix.data < 0), "right")):
                list(self.moves(int(state) - 1, math.inf))
        return given

    def observe(self, state: State, max_power: float) -> Iterator[tuple[int, int, Scalar]]:
        start = 0
        for name, function in self._functions.items():
            values = np.asarray(function(state))
            if values.shape != self.outputs[name].shape:
                raise InputError(f"Observable '{name}' changes shape in state {state!r}. Keep one shape.")
            for entry, value in enumerate(values.ravel().tolist(), start):
                if value != 0:
                    yield entry, 0, number(value, f"Observable '{name}' in {state!r}", self.exact)
            start += values.size

    def label(self, state: State) -> State:
        return state

    def rate_sizes(self) -> np.ndarray:
        return np.array([self._largest.get(power, 0) for power in range(max(self._largest) + 1)], float)

    def bounds(self, name: str) -> tuple[float, float]:
        return self.outputs[name].bounds

    def runaway(self, states: Sequence[State], max_power: float) -> str | None:
        return None

    def finish(self) -> None:
        """A function reveals its parameters only as it is explored."""
        for name in self.values.keys() - self._used:
            raise unknown("parameter", name, sorted(self._used))


Dynamics = RuleDynamics | ChainDynamics


def dynamics_of(
    model: Model | Chain, values: Values | None, order: int | None, limit: Limit, **options: Any
) -> Dynamics:
    if isinstance(model, Chain):
        return ChainDynamics(model, values, order, **options)
    return RuleDynamics(
        BoundModel(model, values, order, limit=limit, most_states=limit.graph_states, **options)
    )
