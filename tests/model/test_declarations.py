"""Faulty declarations, against the messages that must name the fault."""

import networkx as nx
import pytest
import sympy

import markovseries as ms
from markovseries.models import tasep
from markovseries.models.tasep import L, P, alpha, i

j, k, N = sympy.symbols("j k N")
LINE = ms.Lattice(1, 3)
GRAPH = ms.Lattice.from_graph(nx.DiGraph([("a", "b")]))


@pytest.mark.parametrize(
    "declare, message",
    [
        (
            lambda: tasep.model.variant(add=[ms.Rule("far", P[L + 1] >> ms.nothing, 1)]),
            "'far' can never fire.*1..4",
        ),
        (lambda: tasep.model.variant(add=[ms.Rule("far", P[i] >> P[i + 9], 1)]), "'far' can never fire"),
        (
            lambda: tasep.model.variant(add=[ms.Rule("hop", P[i] >> P[i + 1], 1)]),
            "Two rules are called 'hop'",
        ),
        (lambda: tasep.model.variant(remove=["hops"]), "Did you mean 'hop'"),
        (lambda: tasep.model.variant(small="rho"), "no rate parameter"),
        (lambda: tasep.model.variant(observables={"x": ms.flux("leave")}), "no rule 'leave'"),
        (lambda: tasep.model.variant(observables={"x": ms.mean(P[9])}), "site 9"),
        (
            lambda: tasep.model.variant(add=[ms.Rule("root", P[i] >> ms.nothing, sympy.sqrt(alpha))]),
            "polynomial",
        ),
        (
            lambda: tasep.model.variant(add=[ms.Rule("pole", P[i] >> ms.nothing, 1 / alpha)]),
            "infinite at alpha = 0",
        ),
        (lambda: ms.Rule("text", P[i] >> ms.nothing, "__import__('os')"), "SymPy expression"),
        (lambda: ms.Rule("guard", P[i] >> ms.nothing, 1, when=i == 2), r"sympy\.Eq"),
        (lambda: ms.Chain.from_matrices([[[-1, 2], [1, -2]]]), "transpose"),
    ],
)
def test_faulty_declarations(declare, message):
    with pytest.raises(ms.InputError, match=message):
        ms.solve(declare(), 2, {"L": 4, "beta": 1})


@pytest.mark.parametrize(
    "declare, message",
    [
        (lambda: ms.Lattice.from_graph(nx.Graph([(1, 5)])), "no gap"),
        (lambda: ms.Lattice.from_graph(nx.Graph()), "at least one node"),
        (lambda: GRAPH.particle("P", size=2), "covers one node"),
        (lambda: GRAPH.particle("P")["c"], "no node 'c'"),
        (lambda: GRAPH.particle("P")[1], "no node '1'"),
        (lambda: GRAPH.edge(i, j, "rate"), "'a' -> 'b' has no 'rate'"),
        (lambda: GRAPH.node(i, "rate"), "no node attribute"),
        (lambda: LINE.edge(i, j), "from_graph"),
        (lambda: ms.Rule("r", ms.nothing >> 2 * LINE.particle("P"), 1), "without a site"),
        (lambda: ms.mean(N * LINE.particle("P")), "without a site"),
        (lambda: ms.Rule("r", ms.nothing >> k * ms.counter("n"), 1, over=(k, 1, sympy.oo)), "finite ends"),
        (
            lambda: ms.steady_state(ms.Model([], initial=ms.Lattice(1, 2, ring=True).particle("P", 3)[1])),
            "its ring has 2",
        ),
    ],
)
def test_bad_declarations(declare, message):
    with pytest.raises(ms.InputError, match=message):
        declare()
