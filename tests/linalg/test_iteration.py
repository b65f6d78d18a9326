"""Iterative solves, against elimination and product measures."""

import pickle

import networkx as nx
import numpy as np
import pytest
import sympy

import markovseries as ms
from markovseries._linalg.solvers import factorise

alpha, i = sympy.symbols("alpha i")


@pytest.mark.parametrize("alpha", [1e-9, 0.3, 1 - 2**-20])
def test_a_wide_chain_is_iterated_to_the_accuracy_of_each_probability(alpha):
    """At alpha + beta = 1 the sites of the TASEP are independent."""
    found = ms.steady_state(ms.load_model("tasep"), {"L": 14, "alpha": alpha, "beta": 1 - alpha})
    particles = np.array(list(map(len, found.probabilities)))
    truth = alpha**particles * (1 - alpha) ** (14 - particles)
    np.testing.assert_allclose(list(found.probabilities.values()), truth, rtol=1e-10)
    assert abs(found["current"].value - alpha * (1 - alpha)) <= found["current"].error < 1e-9 * alpha
    assert type(pickle.loads(pickle.dumps(found)).probabilities) is dict


def test_iterative_solves_match_direct_ones(monkeypatch):
    model, values = ms.load_model("asep"), {"L": 9, "beta": 0.7, "q": 0.6, "alpha": 0.4}
    direct = ms.steady_state(model, values), ms.solve(model, 4, values, engine="graph")
    monkeypatch.setattr(factorise, "WIDEST_FRONT", 1)
    np.testing.assert_allclose(
        ms.steady_state(model, values)["density"].value, direct[0]["density"].value, 1e-10
    )
    iterated = ms.solve(model, 4, values, engine="graph")
    np.testing.assert_allclose(
        iterated["density"].coefficients, direct[1]["density"].coefficients, 1e-8, 1e-9
    )


def test_an_iteration_that_does_not_converge_gives_way_to_elimination_or_is_an_error(monkeypatch):
    graph = nx.barbell_graph(8, 0).to_directed()
    nx.set_edge_attributes(
        graph, {edge: 1e-13 if set(edge) == {7, 8} else 1.0 for edge in graph.edges}, "rate"
    )
    monkeypatch.setattr(factorise, "WIDEST_FRONT", 1)
    found = ms.steady_state(ms.Chain.from_graph(graph), {"epsilon": 0}).probabilities
    np.testing.assert_allclose(list(found.values()), 1 / 16, rtol=1e-13)
    monkeypatch.setattr(factorise, "WIDEST_ELIMINATION", 1)
    with pytest.raises(ms.ConvergenceError, match="did not converge"):
        ms.steady_state(ms.Chain.from_graph(graph), {"epsilon": 0})


@pytest.mark.parametrize("slow", [1, 1e-7, 1e-13, 1e-18])
def test_a_wide_cycle_with_a_slow_switch(monkeypatch, slow):
    """The switch ignores the lattice, and is on with the chance (1 + alpha) / (3 + alpha)."""
    monkeypatch.setattr(factorise, "WIDEST_FRONT", 10)
    switch, P = ms.counter("switch", 1), ms.Lattice(1, 7).particle("P")
    rules = [
        ms.Rule("bind", ms.nothing >> P[i], 1 + 3 * switch + alpha),
        ms.Rule("unbind", P[i] >> ms.nothing, 2),
        ms.Rule("hop", P[i] >> P[i + 1], 1),
        ms.Rule("on", ms.nothing >> switch, slow * (1 + alpha)),
        ms.Rule("off", switch >> ms.nothing, 2 * slow),
    ]
    found = ms.solve(ms.Model(rules, alpha, {"on": ms.mean(switch)}), 2)["on"]
    assert (np.abs(found.coefficients - [1 / 3, 2 / 9, -2 / 27]) <= found.rounding).all()


@pytest.mark.parametrize("length, count", [(16, 8), (150, 148)])
def test_rounding_on_a_wide_ring(length, count):
    """Every arrangement is as likely as any other."""
    P = ms.Lattice(1, length, ring=True).particle("P")
    rules = [ms.Rule("hop", P[i] >> P[i + 1], 1e-3), ms.Rule("back", P[i + 1] >> P[i], alpha)]
    found = ms.solve(ms.Model(rules, alpha, {"here": ms.mean(P[3])}, initial=count * P), 2)["here"]
    assert (np.abs(found.coefficients - [count / length, 0, 0]) <= found.rounding).all()
