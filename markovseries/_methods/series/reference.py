"""The power-series method, whole, on networkx and SciPy alone. Read this first, and copy it if you like.

The generator is Q = Q0 + small * Q1 + small ** 2 * Q2 + ..., with Q[a, b] the rate from state a to state b.
Put the steady state P = c_0 + small * c_1 + small ** 2 * c_2 + ... into P Q = 0, and collect each power:

    c_n Q0 = -(c_(n-1) Q1 + c_(n-2) Q2 + ... + c_0 Q_n).

If Q0 has one closed class, these equations fix c_n but for a multiple of c_0, and any one of them follows
from the others. So the first gives way to the normalisation: sum(c_0) = 1, and sum(c_n) = 0 after that.

The *depth* of a state is the least total power of `small` on a path to it. c_n is 0 at any depth above n, so
the states up to the order's depth are enough, even if the chain is infinite. For a TASEP the depth is the
number of particles. The mean of an observable f then has the coefficients sum(c_n(C) * f(C) over states C).

The input is a graph as from `state_graph`: nodes in the order of their `depth`, and edges that each add
`rate * small ** power` to the rate between their ends. A plain LU subtracts, and so loses digits where
parts of the chain are joined only by rates many decades below the others. Nothing here tells when it has.
"""

import networkx as nx
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg


def coefficients(graph: nx.MultiDiGraph, order: int) -> np.ndarray:
    """c_n(C), with a row for each order n, and a column for each state C.

    Parameters
    ----------
    graph : networkx.MultiDiGraph
        The states up to the depth `order`, of a chain that `has_one_closed_class`.
    order : int

    Examples
    --------
    >>> import markovseries as ms
    >>> graph = ms.state_graph(ms.load_model("tasep"), 2, {"L": 1, "beta": 2})
    >>> coefficients(graph, 2).tolist()
    [[1.0, 0.0], [-0.5, 0.5], [0.25, -0.25]]
    """
    depths = np.array([depth for _, depth in graph.nodes(data="depth")])
    if graph.graph.get("order", order) < order or (np.diff(depths) < 0).any():
        raise ValueError(f"This needs the state graph of order {order}, with its nodes by depth.")
    if not has_one_closed_class(graph):
        raise ValueError("This needs Q0 to have one closed class.")
    generator = generator_by_power(graph)
    found = np.zeros((order + 1, len(graph)))
    for n in range(order + 1):
        matrix, right_side = system(generator, found[:n])
        reached = np.count_nonzero(depths <= n)
        found[n, :reached] = solve(matrix[:reached, :reached], right_side[:reached])
    return found


def generator_by_power(graph: nx.MultiDiGraph) -> list[sparse.csr_array]:
    """Q0, Q1, ...: the rates of each power, with a diagonal that makes each row add up to 0."""
    highest = max((power for _, _, power in graph.edges(data="power")), default=0)
    generator = []
    for power in range(highest + 1):
        rates = nx.to_scipy_sparse_array(edges_of_power(graph, power), weight="rate", dtype=float)
        generator.append(rates - sparse.diags_array(rates.sum(axis=1)))
    return generator


def system(generator: list[sparse.csr_array], lower: np.ndarray) -> tuple[sparse.csc_array, np.ndarray]:
    """The A and b with A @ c_n = b, given the `lower` orders c_0 to c_(n-1)."""
    n, states = lower.shape
    balance = generator[0].T.tocsr()
    right_side = np.zeros(states)
    for k in range(1, min(n + 1, len(generator))):
        right_side -= lower[n - k] @ generator[k]
    # The normalisation takes the place of the first state's balance.
    matrix = sparse.vstack([sparse.csr_array(np.ones((1, states))), balance[1:]], format="csc")
    right_side[0] = 1 if n == 0 else 0
    return matrix, right_side


def solve(matrix: sparse.csc_array, right_side: np.ndarray) -> np.ndarray:
    """Solve the A @ c_n = b of `system`, by sparse LU. `spsolve` does too, but is slow on a large graph.

    Q0 is triangular but for its cycles, if the states are put in the order of its strongly connected
    components. Then only cycles fill in, as long as the full row of the normalisation is no pivot. So that
    row goes last, scaled to the slowest rate, and is taken early only where the diagonal has become tiny.
    """
    _, components = csgraph.connected_components(matrix[1:, 1:], connection="strong")
    permutation = np.append(1 + np.argsort(components, kind="stable"), 0)
    scales = np.ones(len(right_side))
    scales[0] = np.abs(matrix.diagonal()).min()
    scaled = sparse.csc_array(sparse.diags_array(scales) @ matrix)[permutation][:, permutation]
    factors = linalg.splu(scaled, permc_spec="NATURAL", diag_pivot_thresh=1e-3)
    return factors.solve((scales * right_side)[permutation])[np.argsort(permutation)]


def has_one_closed_class(graph: nx.MultiDiGraph) -> bool:
    """Whether the chain without the small parameter has just one set of states that it never leaves."""
    return nx.number_attracting_components(edges_of_power(graph, 0)) == 1


def edges_of_power(graph: nx.MultiDiGraph, power: int) -> nx.MultiDiGraph:
    """All the states, with only the edges that have this power of the small parameter."""
    return nx.subgraph_view(graph, filter_edge=lambda *edge: graph.edges[edge]["power"] == power)
