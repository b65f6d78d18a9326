"""A model with its values, as every method sees it: `RuleDynamics` for a `Model`, or `ChainDynamics`."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

from scipy import sparse

from markovseries._base.limits import Limit
from markovseries._base.types import Floats, Integers, Scalars, State, Values
from markovseries._compile.binding import BoundModel, check_model, chosen
from markovseries._compile.derived_observables import DerivedObservable
from markovseries._compile.layout import Output
from markovseries._model.chain import Chain
from markovseries._model.model import Model
from .chain_dynamics import ChainDynamics
from .rule_dynamics import RuleDynamics
from .statespace import MaxPowers, ObservableRows, StateSpace


class Dynamics(Protocol):
    """The moves and the observables in any state. The plain observables' entries form one flat row."""

    values: dict[str, Any]
    exact: bool
    is_symbolic: bool
    is_bounded: bool  # whether it is known to have finitely many states
    cells: int  # 0 with no lattice
    initial: Any
    known_states: Sequence[State] | None  # all of them, if they were listed
    names: list[str]  # of the observables asked for
    outputs: dict[str, Output]  # the plain ones, with the parts of the `derived` ones
    derived: dict[str, DerivedObservable]
    width: int  # of the flat row

    @property
    def model(self) -> Model | Chain: ...

    @property
    def bound(self) -> BoundModel | None:
        """The tables of the rules, which a Chain does not have."""

    def frontier(self, roots: Sequence[State]) -> Frontier:
        """A state graph that starts from these states."""

    def successors(self, state: State) -> Iterator[State]:
        """The states that one move without the small parameter leads to."""

    def matrices(self) -> list[sparse.csr_array] | None:
        """The rates by power of the small parameter, if they were given as matrices."""

    def runaway(self, states: Sequence[State], max_power: int) -> int | None:
        """A counter that has spread widely in these states, and that the rules still raise from far out."""

    def least_states(self, order: int | None) -> int:
        """A quick lower bound on the states of an order, or with None of the whole chain."""

    def observable_rows(
        self, states: Sequence[State], max_powers: MaxPowers = None, ground: Sequence[State] | None = None
    ) -> Iterator[ObservableRows]:
        """The observable matrix of these states, in chunks. With `ground` it is less its `background`."""

    def background(self, ground: Sequence[State]) -> Scalars:
        """The share of each entry that comes from the particles which all `ground` states have."""

    def bounds(self, name: str) -> tuple[float, float]:
        """Limits that an observable cannot pass."""

    def rate_sizes(self) -> Floats:
        """By power of the small parameter, the largest coefficient in any rate."""

    def label(self, state: State) -> State:
        """A state as users see it."""

    def finish(self) -> None:
        """Refuse a value that no rate has used, once the states have been explored."""


class Frontier(Protocol):
    """A growing state graph. States are numbered as they are found, and expanded in that order."""

    @property
    def states(self) -> Sequence[Hashable]:
        """All states that have been found."""

    @property
    def found(self) -> int: ...

    @property
    def expanded(self) -> int: ...

    @property
    def edges(self) -> int: ...

    @property
    def bytes_held(self) -> tuple[float, float]:
        """The bytes for each state, and for each edge."""

    def expand(self, stop_edge: int, max_power: int, at_once: int) -> None:
        """List the edges up to `max_power` of further states. Those above `at_once` are left waiting."""

    def waiting(self, first_edge: int) -> tuple[Integers, Integers]:
        """The edges from that one on that are waiting, and their powers."""

    def follow(self, edges: Integers, may_add: bool) -> None:
        """Find the targets of waiting edges, among the known states unless it `may_add` more."""

    def expect(self, states: int) -> None:
        """A hint that there will be so many."""

    def space(self, ends: Integers) -> StateSpace:
        """The expanded states. `ends[d]` of them have a depth of at most d."""


class Problem(NamedTuple):
    """What every method is given."""

    model: Model | Chain
    values: Values | None
    names: list[str]  # of the observables to find
    limit: Limit

    @classmethod
    def of(
        cls,
        model: Model | Chain,
        values: Values | None,
        observables: Iterable[str] | None,
        memory: float | None,
    ) -> Problem:
        """Check the arguments of a public function."""
        check_model(model)
        return cls(model, values, chosen(model, observables), Limit.of(memory))

    def within(self, states: float) -> Problem:
        return self._replace(limit=self.limit.within(states))

    def dynamics(
        self,
        order: int | None,
        most_states: float | None = None,
        *,
        exact: bool = False,
        symbol: Callable[[str], Any] | None = None,
    ) -> Dynamics:
        """Bind the model to its values. By default `most_states` is what a graph holds within the limit."""
        model, values, names, limit = self
        options: dict[str, Any] = {"observables": names, "exact": exact, "symbol": symbol}
        if isinstance(model, Chain):
            return ChainDynamics(model, values, order, **options)
        most_states = most_states or limit.graph_states
        return RuleDynamics(BoundModel(model, values, order, limit=limit, most_states=most_states, **options))
