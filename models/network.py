"""TASEP on a directed network. `model` is on the network of Braess's paradox, and `on` takes any other."""

import networkx as nx
import sympy

import markovseries as ms

alpha, beta, i, j = sympy.symbols("alpha beta i j")


def on(graph: nx.DiGraph) -> ms.Model:
    """TASEP with a site for each node.

    Particles enter at alpha where no edge leads in, and leave at beta where none leads out. They hop along
    an edge at its attribute `rate`, or by default at 1 over the number of edges that leave its node.
    """
    graph = graph.to_directed()
    for node, data in graph.nodes(data=True):
        data.update(source=not graph.in_degree(node), sink=not graph.out_degree(node))
    for node, _, data in graph.edges(data=True):
        data.setdefault("rate", sympy.Rational(1, graph.out_degree(node)))
    lattice = ms.Lattice.from_graph(graph)
    P = lattice.particle("particle")
    if not all(any(flag for _, flag in graph.nodes(data=end)) for end in ("source", "sink")):
        raise ms.InputError("The network needs a node with no edge in, and one with no edge out. Add them.")
    return ms.Model(
        name="network",
        rules=[
            ms.Rule("entry", ms.nothing >> P[i], alpha * lattice.node(i, "source")),
            ms.Rule("hop", P[i] >> P[j], lattice.edge(i, j, "rate")),
            ms.Rule("exit", P[i] >> ms.nothing, beta * lattice.node(i, "sink")),
        ],
        small=alpha,
        observables={
            "density": ms.mean(lattice[i]),
            "mean_density": ms.mean(lattice.all / len(graph)),
            "current": ms.flux("exit"),
        },
    )


model = on(nx.DiGraph([(1, 2), (2, 3), (2, 4), (3, 4), (3, 5), (4, 5), (5, 6)]))
