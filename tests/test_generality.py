from fractions import Fraction

import networkx as nx
import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st
from references import dehp_current
from scipy import sparse

import markovseries as ms
from markovseries._linalg.solvers import factorise as linear
from markovseries.models import batch_queue, tasep

e, x = sympy.symbols("e x")
n = ms.counter("n")


def taylor(formula, order):
    series = sympy.series(formula, e, 0, order + 1).removeO()
    return [series.coeff(e, k) for k in range(order + 1)]


def queue(arrival, **options):
    rules = [ms.Rule("in", ms.nothing >> n, arrival), ms.Rule("out", n >> ms.nothing, 1)]
    return ms.Model(rules, e, {"mean": ms.mean(n)}, **options)


@pytest.mark.parametrize("rate", [e, e + 2 * e**2, e / (1 + 3 * e), e**2 / (2 - e)])
def test_polynomial_and_rational_rates(rate):
    assert list(ms.solve(queue(rate), 6, exact=True)["mean"].coefficients) == taylor(rate / (1 - rate), 6)


def test_expansion_in_beta_mirrors_that_in_alpha():
    series = ms.solve(tasep.model.variant(small="beta"), 6, {"L": 4, "alpha": "1/2"}, exact=True)
    assert list(series["current"].coefficients) == taylor(sympy.cancel(dehp_current(4, sympy.S.Half, e)), 6)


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


def test_the_initial_state_picks_the_conserved_sector():
    ring = ms.Lattice(1, 4).particle("p")
    i = sympy.Symbol("i")
    rules = [ms.Rule("hop", ring[i] >> ring[i + 1], 1), ms.Rule("wrap", ring[4] >> ring[1], e)]
    series = ms.solve(
        ms.Model(rules, e, {"density": ms.mean(ring[i])}, initial=ring[1] + ring[2]), 2, exact=True
    )
    assert list(series["density"].coefficients[0]) == [0, 0, 1, 1]
    assert list(series["density"].coefficients.sum(axis=1)) == [2, 0, 0]


def test_no_unique_steady_state_shows_states():
    chain = ms.Chain({"start": [("left", 1), ("right", e)], "left": [], "right": []}.get, "start", e)
    for attempt in (lambda: ms.solve(chain, 2), lambda: ms.steady_state(chain, {"e": 1})):
        with pytest.raises(ms.InputError, match="not unique.*'(left|right)', '(left|right)'"):
            attempt()


def test_infinitely_many_states_at_one_depth_show_states():
    with pytest.raises(ms.InputError, match="Depth 0 holds infinitely many states, such as .*n=.*maximum"):
        ms.solve(queue(e + sympy.S.Half), 2, exact=True)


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


@given(st.integers(0, 1000))
def test_probabilities_stay_accurate_over_14_decades(seed):
    random = np.random.default_rng(seed)
    heights, graph = 10 ** random.uniform(-7, 7, 40), nx.DiGraph()
    for a, b in nx.connected_watts_strogatz_graph(40, 4, 0.3, seed=seed).edges:
        barrier = 10 ** random.uniform(-3, 3)  # Detailed balance gives the answer.
        graph.add_edges_from([(a, b, {"rate": barrier / heights[a]}), (b, a, {"rate": barrier / heights[b]})])
    found = ms.steady_state(ms.Chain.from_graph(graph), {"epsilon": 0}).probabilities
    np.testing.assert_allclose([found[k] for k in range(40)], heights / heights.sum(), rtol=1e-10)


def test_iterative_solves_match_direct_ones(monkeypatch):
    model, values = ms.load_model("asep"), {"L": 9, "beta": 0.7, "q": 0.6, "alpha": 0.4}
    direct = ms.steady_state(model, values), ms.solve(model, 4, values, engine="graph")
    monkeypatch.setattr(linear, "WIDEST_FRONT", 1)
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
    monkeypatch.setattr(linear, "WIDEST_FRONT", 1)
    found = ms.steady_state(ms.Chain.from_graph(graph), {"epsilon": 0}).probabilities
    np.testing.assert_allclose(list(found.values()), 1 / 16, rtol=1e-13)
    monkeypatch.setattr(linear, "WIDEST_ELIMINATION", 1)
    with pytest.raises(ms.ConvergenceError, match="did not converge"):
        ms.steady_state(ms.Chain.from_graph(graph), {"epsilon": 0})


@pytest.mark.filterwarnings("ignore:The run is too short")
def test_simulation_is_seeded_and_its_errors_are_standard_errors():
    values, truth = {"L": 6, "alpha": 0.6, "beta": 0.4}, dehp_current(6, 0.6, 0.4)
    runs = [
        ms.simulate(tasep.model, values, events=200_000, seed=seed)["current"] for seed in (0, *range(60))
    ]
    assert runs[0].value == runs[1].value != runs[2].value
    assert 0.75 < np.std([(run.value - truth) / run.error for run in runs[1:]]) < 1.25
    precise = ms.simulate(tasep.model, values, tol=0.001, burn_in=1000)
    assert max(item.relative_error for item in precise.values()) <= 0.001
    assert precise["current"].value == pytest.approx(truth, rel=0.004)


def test_simulation_admits_what_it_cannot_see():
    model, values = (
        ms.load_model("repairable"),
        {"n": 4, "k": 4, "weight": 1, "mu": 1, "common": 0, "lam": 1e-5},
    )
    with pytest.warns(ms.AccuracyWarning, match="stayed 0"):
        ms.simulate(model, values, events=10_000)
    with pytest.raises(ms.ConvergenceError, match="still 0"):
        ms.simulate(model, values, tol=0.1, events=100_000)
    with pytest.raises(ms.ConvergenceError, match="drift"):
        ms.simulate(queue(e), {"e": 2}, tol=0.1, events=1_000_000)


@pytest.mark.parametrize("exact", [False, True])
def test_rounding_does_not_move_a_site_across_a_guard(exact):
    rule = ms.Rule("loss", tasep.P[tasep.i] >> ms.nothing, 1, when=tasep.i <= 0.29 * tasep.L)
    model = tasep.model.variant(add=[rule], observables={"density": None})
    series = ms.solve(model, 1, {"L": 100, "beta": 1}, exact=exact)
    assert series["current"].coefficients[1] == 2**-29 and "density" not in series
