"""The graph engine, against closed forms and dense solves in fractions."""

from fractions import Fraction

import networkx as nx
import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st

import markovseries as ms
from markovseries.models import batch_queue, tasep
from support.references import assert_matches, dehp_current, taylor

e = sympy.Symbol("e")
n = ms.counter("n")


def test_expansion_in_beta_mirrors_that_in_alpha():
    series = ms.solve(tasep.model.variant(small="beta"), 6, {"L": 4, "alpha": "1/2"}, exact=True)
    assert list(series["current"].coefficients) == taylor(sympy.cancel(dehp_current(4, sympy.S.Half, e)), 6)


@given(st.data())
def test_singular_perturbations_of_random_chains(data):
    size = data.draw(st.integers(2, 6))
    state, rate = st.integers(0, size - 1), st.tuples(st.integers(1, 5), st.integers(0, 3))
    links = [(k, (k + 1) % size) for k in range(size)] + data.draw(
        st.lists(st.tuples(state, state), max_size=6)
    )
    graph, generator = nx.MultiDiGraph(), sympy.zeros(size)
    small = sympy.Rational(1, 10**20)
    for a, b in links:
        weight, power = data.draw(rate)
        graph.add_edge(a, b, rate=(0,) * power + (weight,))
        generator[b, a] += weight * small**power
        generator[a, a] -= weight * small**power
    generator[0, :] = sympy.ones(1, size)
    truth = generator.LUsolve(sympy.eye(size)[:, 0])
    chain = ms.Chain.from_graph(graph, e, {"p": lambda k: np.arange(size) == k})
    exact = ms.solve(chain, 3, exact=True)["p"]
    assert max(abs(a - b) for a, b in zip(exact(small), truth, strict=True)) < small**3 / 10**6
    rows = exact.coefficients.astype(float)
    np.testing.assert_allclose(
        ms.solve(chain, 3)["p"].coefficients, rows, rtol=1e-8, atol=1e-10 * np.abs(rows).max()
    )


def test_a_lattice_with_an_unbounded_counter():
    rules = [ms.Rule("exit", tasep.P[tasep.L] >> n, tasep.beta)]
    model = tasep.model.variant(
        replace=rules, add=[ms.Rule("decay", n >> ms.nothing, 2 * n)], observables={"n": ms.mean(n)}
    )
    series = ms.solve(model, 4, {"L": 3, "beta": 1})
    assert "Rule 'exit'" in series.fallback
    np.testing.assert_allclose(2 * series["n"].coefficients, series["current"].coefficients, atol=1e-12)


def test_graph_matrices_and_coefficients_are_open():
    values = {"L": 5, "ell": 2, "beta": 2}
    found, graph = ms.expand(tasep.model, 2, values), ms.state_graph(tasep.model, 2, values)
    assert len(graph) == 1 + 5 + 6 and set(graph) == set(found.states) == set(found.graph)
    assert all(depth == len(state) for state, depth in graph.nodes(data="depth"))
    (q0, q1), c = found.matrices, found.coefficients
    np.testing.assert_allclose([c[0] @ q0, c[1] @ q0 + c[0] @ q1, c[2] @ q0 + c[1] @ q1], 0, atol=1e-12)
    assert (
        found.coefficient(1, tasep.P[tasep.L]) == 0.5
        and found.coefficient(2, tasep.P[1], tasep.P[3], tasep.P[5]) == 0
    )
    with pytest.raises(ms.InputError, match="overlap"):
        found.coefficient(2, tasep.P[1], tasep.P[2])
    batches = ms.expand(batch_queue.model, 1, {"batch": 3, "servers": 1, "mu": 2}, exact=True)
    assert batches.coefficient(1, 3 * batch_queue.queue) == Fraction(1, 2)


def test_a_class_that_is_rarely_left_at_first_order_adds_no_pole():
    e, n = sympy.Symbol("e"), ms.counter("n", 2)
    rules = [
        ms.Rule("start", ms.nothing >> n, e / 3, when=n < 1),
        ms.Rule("rise", n >> 2 * n, sympy.Rational(1, 10**7) + e / 7),
        ms.Rule("fall", 2 * n >> n, 1),
        ms.Rule("reset", 2 * n >> ms.nothing, e**2),
    ]
    model = ms.Model(rules, e, {"empty": ms.probability(n < 1)})
    assert_matches(ms.solve(model, 4), {"empty": ms.solve(model, 4, exact=True)["empty"].coefficients})
