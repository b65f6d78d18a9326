"""Chains from functions, graphs and matrices, against closed forms."""

from fractions import Fraction

import networkx as nx
import pytest
import sympy
from scipy import sparse

import markovseries as ms
from support.references import taylor

e = sympy.Symbol("e")


def test_four_ways_in_give_one_answer():
    def moves(k):
        return [(k + 1, (0, 1))] * (k < 3) + [(k - 1, 2)] * (k > 0)

    graph = nx.DiGraph()
    for k in range(3):
        graph.add_edge(k, k + 1, rate=e)
        graph.add_edge(k + 1, k, rate=2)
    matrices = [
        sparse.diags_array([2.0] * 3, offsets=-1),
        sparse.diags_array([[1.0] * 3, [-1, -1, -1, 0]], offsets=[1, 0]),
    ]
    observables = {"mean": lambda k: k}
    chains = [
        ms.Chain(moves, 0, e, observables),
        ms.Chain.from_graph(graph, e, observables),
        ms.Chain.from_matrices(matrices, e, observables),
    ]
    mean = sum(k * (e / 2) ** k for k in range(4)) / sum((e / 2) ** k for k in range(4))
    for chain in chains:
        assert list(ms.solve(chain, 6, exact=True)["mean"].coefficients) == taylor(mean, 6)
        assert ms.steady_state(chain, {"e": 3})["mean"].value == pytest.approx(float(mean.subs(e, 3)))
        assert ms.estimate(chain, {"e": 30}, tol=1e-8)["mean"].value == pytest.approx(
            float(mean.subs(e, 30)), rel=1e-8
        )


def test_matrices_of_fractions_stay_exact_and_negative_rates_are_named():
    third = Fraction(1, 3)
    chain = ms.Chain.from_matrices([[[0, 0], [third, 0]], [[0, 1], [0, 0]]], observables={"n": lambda n: n})
    assert list(ms.solve(chain, 2, exact=True)["n"].coefficients) == [0, 3, -9]
    with pytest.raises(ms.InputError, match="from 0 to 1.*negative"):
        ms.steady_state(ms.Chain.from_matrices([[[0, -1.0], [1, 0]]]), {"epsilon": 0})
