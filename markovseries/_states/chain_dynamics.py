"""The `Dynamics` of a `Chain`. Its function is Python, so it is explored one state at a time."""

from __future__ import annotations

import functools
import math
from array import array
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, MutableSequence, Sequence
from typing import Any

import numpy as np
import sympy
from scipy import sparse

from markovseries._base import costs
from markovseries._base.errors import InputError, unknown
from markovseries._base.types import Expression, Integers, Scalar, Scalars, State, Values
from markovseries._compile.binding import chosen
from markovseries._compile.derived_observables import DerivedObservable
from markovseries._compile.formulas.differentiation import derivative_by
from markovseries._compile.formulas.trees import Scope, parse
from markovseries._compile.layout import Output
from markovseries._compile.preparation import taylor
from markovseries._compile.rate_derivatives import no_derivative
from markovseries._compile.values import is_negative, named, number
from markovseries._linalg.edges import Transitions
from markovseries._model.chain import Chain
from markovseries._model.variables import by_name, names_in
from .packed.state_kernels import BEYOND, WAITING
from .statespace import MaxPowers, ObservableRows, StateSpace

Move = tuple[Any, int, Any]  # next state, power, coefficient; a plain tuple, since there are millions
_ENTRIES_PER_CHUNK = 100_000


def _is_broken(value: object, exact: bool) -> bool:
    return isinstance(value, complex) or (isinstance(value, float) and (exact or not math.isfinite(value)))


class ChainDynamics:
    bound, cells, is_bounded = None, 0, False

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
        self.model, self.order, self.exact, self._symbol = chain, order, exact, symbol
        self.is_symbolic = symbol is not None
        self.initial, self.known_states = chain.initial, chain.states
        given = named(chain, values)
        self.values = {
            name: number(value, f"Parameter '{name}'", exact, symbol) for name, value in given.items()
        }
        if is_negative(self.values.get(chain.small)):
            raise InputError(f"The small parameter '{chain.small}' must be 0 or more.")
        self._used = {chain.small}
        self._formula = functools.cache(self._expand)
        self._largest: dict[int, float] = {0: 0}  # by power, the largest coefficient met so far
        self._functions = {name: chain.observables[name] for name in chosen(chain, observables)}
        self.outputs = {
            name: Output(tuple(map(np.arange, np.shape(function(self.initial)))), [], (-math.inf, math.inf))
            for name, function in self._functions.items()
        }
        self.names = list(self.outputs)
        self.derived: dict[str, DerivedObservable] = {}
        self.width = sum(math.prod(output.shape) for output in self.outputs.values())

    def _small(self) -> Any:
        """The small parameter's value, which only a rate that has it needs."""
        if self.model.small not in self.values:
            raise InputError(f"Parameter '{self.model.small}' has no value. Give one in `values`.")
        return self.values[self.model.small]

    def _coefficients(self, rate: object) -> list[tuple[int, Any]]:
        """A rate as (power of the small parameter, coefficient) pairs, without the zeros."""
        if isinstance(rate, sympy.Expr):
            return self._formula(rate)
        given = rate if isinstance(rate, tuple | list) else [rate]
        coefficients = [(power, self._number(value)) for power, value in enumerate(given)]
        if self.order is None and len(coefficients) > 1:
            coefficients = [(0, sum(value * self._small() ** power for power, value in coefficients))]
        return [part for part in coefficients if part[1] != 0]

    def _number(self, value: object) -> Scalar:
        if type(value) is int or (type(value) is float and not self.exact and math.isfinite(value)):
            return value
        return number(value, "it", self.exact)

    def derivative(self, rate: object, name: str) -> list[tuple[int, Scalar]]:
        """The coefficients of a rate's derivative by a parameter."""
        if isinstance(rate, tuple | list) and name == self.model.small:
            rate = sum(sympy.sympify(each) * sympy.Symbol(name) ** power for power, each in enumerate(rate))
        try:
            return self._formula(rate, name) if isinstance(rate, sympy.Expr) else []
        except ZeroDivisionError:
            raise no_derivative("A rate") from None

    def _expand(self, rate: Expression, by: str | None = None) -> list[tuple[int, Scalar]]:
        """The coefficients of a formula, or of its derivative `by` a parameter."""
        rate = by_name(rate)
        names = names_in(rate) - (set() if self.order is None else {self.model.small})
        self._used |= names
        scope = Scope(dict(self.values), self.exact)
        for name in names - self.values.keys():
            if not self._symbol:
                raise InputError(f"parameter '{name}' has no value. Give one in `values`.")
            scope = scope.given({name: self._symbol(name)})
        if rate.has(sympy.Indexed):
            raise InputError("per-site lists need rules. Use one symbol for each rate.")
        small = sympy.Symbol(self.model.small)
        series = {0: rate} if self.order is None else taylor(rate, small, self.order)[0]
        evaluate = functools.partial(derivative_by, by, scope) if by else scope.evaluate
        with np.errstate(all="ignore"):
            coefficients = [(power, evaluate(parse(series[power]))) for power in sorted(series)]
        return [part for part in coefficients if part[1] != 0]

    def pairs(self, state: State) -> Iterator[tuple[State, Any]]:
        """Each next state, with its rate as the function gives it."""
        found = self.model.transitions(state)
        for pair in found.items() if isinstance(found, Mapping) else found or ():
            try:
                target, rate = pair
                hash((target, state))
            except (TypeError, ValueError):
                raise InputError(
                    f"The transitions of {state!r} must be (next state, rate) pairs with hashable "
                    f"states, such as numbers or tuples, but one is {pair!r}."
                ) from None
            yield target, rate

    def moves(self, state: State, max_power: float) -> Iterator[Move]:
        for target, rate in self.pairs(state):
            try:
                coefficients = self._coefficients(rate)
                if any(_is_broken(value, self.exact) for _, value in coefficients):
                    raise ZeroDivisionError
                for _, leading in coefficients[:1]:
                    if is_negative(leading):
                        raise InputError(f"it is negative ({leading}), and must be 0 or more.")
            except (InputError, ZeroDivisionError) as error:
                cause = str(error).rstrip(".") if isinstance(error, InputError) else "it must be finite"
                raise InputError(f"The rate from {state!r} to {target!r}: {cause}.") from None
            for power, value in coefficients:
                if power and not self._symbol:
                    self._largest[power] = max(self._largest.get(power, 0), abs(value))
            yield from ((target, power, value) for power, value in coefficients if power <= max_power)

    def successors(self, state: State) -> Iterator[State]:
        return (target for target, _, _ in self.moves(state, 0))

    def frontier(self, roots: Sequence[State]) -> ChainFrontier:
        return ChainFrontier(self, roots)

    def runaway(self, states: Sequence[State], max_power: int) -> None:
        return None

    def least_states(self, order: int | None) -> int:
        return 0

    def matrices(self) -> list[sparse.csr_array] | None:
        if self.exact or not (given := self.model.matrices):
            return None
        if self.order is None and len(given) > 1:
            small = self._small()
            given = [sum((q * float(small) ** power for power, q in enumerate(given[1:], 1)), given[0])]
        for power, matrix in enumerate(given):
            if power:
                self._largest[power] = np.abs(matrix.data).max(initial=0)
            # Only a leading coefficient may not be negative, and `moves` tells which those are.
            for state in np.unique(np.searchsorted(matrix.indptr, np.flatnonzero(matrix.data < 0), "right")):
                list(self.moves(int(state) - 1, math.inf))
        return given

    def background(self, ground: Sequence[State]) -> Scalars:
        return np.zeros(self.width, object if self.exact else float)

    def observable_rows(
        self, states: Sequence[State], max_powers: MaxPowers = None, ground: object = None
    ) -> Iterator[ObservableRows]:
        step = 1 + _ENTRIES_PER_CHUNK // (self.width + 10)
        for first in range(0, len(states), step):
            own = slice(first, min(first + step, len(states)))
            rows = [(n, *pair) for n, state in enumerate(states[own]) for pair in self.observe(state)]
            source, entry, value = np.array(rows, object).reshape(-1, 3).T
            value = value if self.exact else value.astype(float)
            powers = np.zeros(len(rows), np.int64)
            yield own, Transitions(source.astype(np.int64), entry.astype(np.int64), powers, value)

    def observe(self, state: State) -> Iterator[tuple[int, Scalar]]:
        """Each entry of the observables that is not 0, and its value."""
        start = 0
        for name, function in self._functions.items():
            values = np.asarray(function(state))
            if values.shape != self.outputs[name].shape:
                raise InputError(f"Observable '{name}' changes shape in state {state!r}. Keep one shape.")
            for entry, value in enumerate(values.ravel().tolist(), start):
                if type(value) is float and not self.exact and 0 < abs(value) < math.inf:
                    yield entry, value
                elif value != 0:
                    yield entry, number(value, f"Observable '{name}' in {state!r}", self.exact)
            start += values.size

    def label(self, state: State) -> State:
        return state

    def rate_sizes(self) -> np.ndarray:
        return np.array([self._largest.get(power, 0) for power in range(max(self._largest) + 1)], float)

    def bounds(self, name: str) -> tuple[float, float]:
        return self.outputs[name].bounds

    def finish(self) -> None:
        for name in self.values.keys() - self._used:
            raise unknown("parameter", name, sorted(self._used))


class ChainFrontier:
    """A `Frontier`. The term of an edge is its power."""

    bytes_held = costs.BYTES_PER_PYTHON_STATE, costs.BYTES_PER_PYTHON_EDGE

    def __init__(self, dynamics: ChainDynamics, roots: Sequence[State]) -> None:
        self._dynamics = dynamics
        self.states: list[Hashable] = list(roots)
        self._numbers = {state: n for n, state in enumerate(self.states)}
        self._starts, self._target, self._power = array("q", [0]), array("i"), array("i")
        self._value: MutableSequence[Any] = [] if dynamics.exact else array("d")
        self._waiting: dict[int, State] = {}

    @property
    def found(self) -> int:
        return len(self.states)

    @property
    def expanded(self) -> int:
        return len(self._starts) - 1

    @property
    def edges(self) -> int:
        return len(self._target)

    def _look_up(self, state: State, may_add: bool) -> int:
        if may_add and self._numbers.setdefault(state, len(self.states)) == len(self.states):
            self.states.append(state)
        return self._numbers.get(state, BEYOND)

    def expand(self, stop_edge: int, max_power: int, at_once: int) -> None:
        while self.expanded < self.found and self.edges < stop_edge:
            source = self.states[self.expanded]
            for state, power, value in self._dynamics.moves(source, max_power):
                if state == source:
                    continue
                if power > at_once:
                    self._waiting[len(self._target)] = state
                self._target.append(WAITING if power > at_once else self._look_up(state, True))
                self._power.append(power)
                self._value.append(value)
            self._starts.append(len(self._target))

    def waiting(self, first_edge: int) -> tuple[Integers, Integers]:
        edges = np.flatnonzero(np.array(self._target[first_edge:]) == WAITING)
        return first_edge + edges, np.array(self._power[first_edge:], np.int64)[edges]

    def follow(self, edges: Integers, may_add: bool) -> None:
        for edge in edges.tolist():
            self._target[edge] = self._look_up(self._waiting.pop(edge), may_add)

    def expect(self, states: int) -> None:
        """Lists grow cheaply."""

    def space(self, ends: Integers) -> StateSpace:
        target, power = np.array(self._target, np.int32), np.array(self._power, np.int32)
        target[target >= ends[-1]] = BEYOND
        value = np.array(self._value, object if self._dynamics.exact else float)
        powers = np.arange(power.max(initial=0) + 1)
        names = np.full(len(powers), "", object)
        states = self.states[: ends[-1]]
        return StateSpace(states, ends, np.array(self._starts), target, power, value, powers, names)
