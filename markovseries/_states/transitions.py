"""List chosen rules, or the observables, over all states of a graph that has been explored."""

from collections.abc import Collection, Iterable

import numpy as np

from markovseries._base.types import Integers, Mask
from markovseries._linalg.edges import Transitions
from markovseries._linalg.laurent import MatrixPolynomial
from .dynamics import Dynamics
from .packed.frontier import ANY_POWER, PackedFrontier
from .packed.terms import Terms
from .rule_dynamics import RuleDynamics
from .statespace import ObservableRows, StateSpace


def transitions_of(
    terms: Terms, space: StateSpace, order: int, allowed: Mask | None = None
) -> tuple[Transitions, Integers]:
    """Every firing that the order needs, also one that changes nothing. Then the term of each."""
    frontier = PackedFrontier(terms, space.packed, is_checked=False, allowed=allowed, keeps_loops=True)
    for depth, end in enumerate(space.ends[: order + 1].tolist()):
        frontier.expand(ANY_POWER, order - depth, at_once=-1, stop_state=end)
    frontier.follow(frontier.waiting(0)[0], may_add=False)
    starts, target, term, value = frontier.finished_edges()
    source = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    return Transitions(source, target.astype(np.int64), terms.powers[term], value), term.astype(np.int64)


def firings(dynamics: Dynamics, space: StateSpace, order: int, rules: Collection[str]) -> MatrixPolynomial:
    """The rates of these rules alone, with no diagonal but for firings that change nothing."""
    assert isinstance(dynamics, RuleDynamics)
    transitions, _ = transitions_of(dynamics.rules, space, order, np.isin(dynamics.rules.names, list(rules)))
    return MatrixPolynomial(transitions, len(space))


def gathered(chunks: Iterable[ObservableRows]) -> Transitions:
    """The whole observable matrix, from states to entries."""
    parts = [rows._replace(source=states.start + rows.source) for states, rows in chunks]
    return Transitions(*map(np.concatenate, zip(*parts, strict=True)))
