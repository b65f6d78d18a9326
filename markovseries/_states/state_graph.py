"""`state_graph`: the states up to a depth and the moves between them, as a networkx graph."""

from collections.abc import Callable

import networkx as nx

from markovseries._base import costs, progress
from markovseries._base.arguments import checked_order
from markovseries._base.types import Expression, Scalar, Values
from markovseries._model.chain import Chain
from markovseries._model.model import Model
from .dynamics import Dynamics, Problem
from .exploration import cut
from .statespace import StateSpace


def state_graph(
    model: Model | Chain, order: int, values: Values | None = None, *, memory: float | None = None
) -> nx.MultiDiGraph:
    """Build the graph of the states up to a depth.

    The depth of a state is the least total power of the small parameter on a path to it.

    Parameters
    ----------
    model : Model or Chain
    order : int
        The greatest depth.
    values : mapping
        By parameter: a number, a fraction such as "3/4", or for a per-site parameter a list.
    memory : float, optional
        The limit in gigabytes. By default 4.

    Returns
    -------
    networkx.MultiDiGraph
        A node has a `depth`. An edge has a `rule`, and its rate is `rate * small ** power`.

    Raises
    ------
    InputError
        If a value is missing or invalid, or the steady state is not unique.
    LimitError
        If the job does not fit.

    Examples
    --------
    >>> [str(state) for state in ms.state_graph(ms.load_model("tasep"), 1, {"L": 2, "beta": 1})]
    ['empty', 'particle[1]', 'particle[2]']
    """
    order, problem = checked_order(order), Problem.of(model, values, [], memory)
    with progress.job("state_graph"):
        dynamics = problem.dynamics(order)
        return as_networkx(dynamics, cut(dynamics, order, problem.limit, False, costs.NETWORKX).space, order)


def as_networkx(
    dynamics: Dynamics,
    space: StateSpace,
    order: int,
    to_formula: Callable[[Scalar], Expression] | None = None,
) -> nx.MultiDiGraph:
    graph, states = nx.MultiDiGraph(order=order), list(map(dynamics.label, space.states))
    graph.add_nodes_from(
        (state, {"depth": d}) for state, d in zip(states, space.depths().tolist(), strict=True)
    )
    columns = (space.source.tolist(), space.target.tolist(), space.power.tolist(), space.value.tolist())
    graph.add_edges_from(
        (
            states[a],
            states[b],
            {"rule": rule, "power": power, "rate": to_formula(rate) if to_formula else rate},
        )
        for a, b, power, rate, rule in zip(*columns, space.rules[space.term], strict=True)
        if b >= 0
    )
    return graph
