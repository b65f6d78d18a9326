"""List chosen rules, or the observables, over all states of a graph that has been explored."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from typing import NamedTuple

import numpy as np

from markovseries._base.types import Integers, Mask, Scalars
from .dynamics import Dynamics, RuleDynamics
from .packed.frontier import ANY_POWER, PackedFrontier
from .packed.packing import PackedStates
from .packed.terms import Terms
from .statespace import ObservableRows, StateSpace


class Links(NamedTuple):
    """From states, ascending, to states or to entries, each with `value * small ** power`."""

    source: Integers
    target: Integers  # -1 for a state that the graph lacks
    power: Integers
    value: Scalars

    def only(self, chosen: Mask | Integers) -> Links:
        return Links(*(column[chosen] for column in self))

    def with_diagonal(self) -> Links:
        """As a generator, in which what goes to a target leaves the source."""
        moves = self.only(self.source != self.target)
        targets, values = np.column_stack([moves.source, moves.target]), np.outer(moves.value, [-1, 1])
        return Links(np.repeat(moves.source, 2), targets.ravel(), np.repeat(moves.power, 2), values.ravel())


def links_of(
    terms: Terms, space: StateSpace, order: int, allowed: Mask | None = None
) -> tuple[Links, Integers]:
    """Every firing that the order needs, also one that changes nothing. Then the term of each."""
    assert isinstance(space.states, PackedStates)
    frontier = PackedFrontier(terms, space.states, is_checked=False, allowed=allowed, keeps_loops=True)
    for depth, end in enumerate(space.ends[: order + 1].tolist()):
        frontier.expand(ANY_POWER, order - depth, at_once=-1, stop_state=end)
    frontier.follow(frontier.waiting(0)[0], may_add=False)
    starts, target, term, value = frontier.finished_edges()
    source = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    return Links(source, target.astype(np.int64), terms.powers[term], value), term.astype(np.int64)


def firings(dynamics: Dynamics, space: StateSpace, order: int, rules: Collection[str]) -> Links:
    assert isinstance(dynamics, RuleDynamics)
    return links_of(dynamics.rules, space, order, np.isin(dynamics.rules.names, list(rules)))[0]


def gathered(chunks: Iterable[ObservableRows]) -> Links:
    """From the states to the entries."""
    columns = [(each.states.start + each.source, each.entry, each.power, each.value) for each in chunks]
    return Links(*map(np.concatenate, zip(*columns, strict=True)))
