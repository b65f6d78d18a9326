"""Rings, graphs, bursts and initial states, against the master equation written out in plain Python."""

import pickle
from fractions import Fraction

import networkx as nx
import numpy as np
import pytest
import sympy
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import markovseries as ms
from markovseries.models import network
from support.random_models import RATES, stationary

eps, i, j, k = sympy.symbols("eps i j k")
TINY = Fraction(1, 10**15)


def assert_agrees(model, start, transitions, read):
    """`transitions(state, small)` yields (state, rate), and `read(state, small)` gives the observables."""

    def truth(small):
        weights = stationary(start, lambda state: transitions(state, small))
        return {
            name: sum(p * np.array(read(s, small)[name], object) for s, p in weights.items())
            for name in model.observables
        }

    exact, rounded = ms.solve(model, 2, exact=True), ms.solve(model, 2)
    for name, value in truth(TINY).items():
        scale = 1 + np.abs(exact[name].coefficients).max()
        assert np.max(np.abs(value - exact[name](TINY))) < 10**6 * scale**2 * TINY**3
        np.testing.assert_allclose(
            rounded[name].coefficients, exact[name].coefficients.astype(float), atol=1e-10 * float(scale)
        )
    steady, simulated = ms.steady_state(model, {eps: 0.5}), ms.simulate(model, {eps: 0.5}, events=50_000)
    for name, value in truth(Fraction(1, 2)).items():
        np.testing.assert_allclose(
            steady[name].value, value := np.array(value, float), rtol=1e-10, atol=1e-14
        )
        assert np.all(np.abs(simulated[name].value - value) <= 6 * simulated[name].error + 1e-3)


@pytest.mark.filterwarnings("ignore::markovseries.AccuracyWarning")
@settings(max_examples=settings().max_examples // 4)
@given(
    st.integers(1, 5),
    st.integers(-1, 2),
    st.tuples(*[st.integers(1, 3)] * 2),
    st.lists(RATES, min_size=4, max_size=4),
    st.booleans(),
)
def test_two_kinds_of_long_particle_on_a_ring(length, first, sizes, rates, refills):
    assume(max(sizes) <= length)
    hop, back, switch, wipe = rates
    lattice = ms.Lattice(first, first + length - 1, ring=True)
    A, B = lattice.particle("A", sizes[0]), lattice.particle("B", sizes[1])
    rules = [
        ms.Rule("land", ms.nothing >> A[first - 1], eps),
        ms.Rule("hop", A[i - 1] >> A[i], hop * (1 + B[i + 2])),
        ms.Rule("back", B[i] >> B[i - 1], back),
        ms.Rule("switch", A[i] >> B[i], switch),
        ms.Rule("wipe", lattice.all >> (B.all if refills else ms.nothing), wipe),
    ]
    observables = {
        "A": ms.mean(A[i]),
        "pairs": ms.mean(A[i] * B[i + 2]),
        "back": ms.flux("back", per_site=True),
    }

    def fits(state):
        covered = [(site + n) % length for site, kind in state for n in range(sizes[kind])]
        return len(covered) == len(set(covered))

    def moved(state, old, site, kind):
        after = [*(state - {old}), (site % length, kind)]
        return frozenset(after) if fits(after) else None

    def transitions(state, small):
        full = frozenset((site, 1) for site in range(0, length - sizes[1] + 1, sizes[1]))
        found = [(moved(state, None, -1, 0), small), (full if refills else frozenset(), wipe)]
        for site, kind in state:
            if kind:
                found.append((moved(state, (site, 1), site - 1, 1), back))
            else:
                watched = ((site + 3) % length, 1) in state
                found += [
                    (moved(state, (site, 0), site + 1, 0), hop * (1 + watched)),
                    (moved(state, (site, 0), site, 1), switch),
                ]
        return [(target, rate) for target, rate in found if target is not None]

    def read(state, small):
        return {
            "A": [(n, 0) in state for n in range(length)],
            "pairs": [{(n, 0), ((n + 2) % length, 1)} <= state for n in range(length)],
            "back": [
                back * ((n, 1) in state and moved(state, (n, 1), n - 1, 1) is not None) for n in range(length)
            ],
        }

    assert_agrees(ms.Model(rules, eps, observables), frozenset(), transitions, read)


@pytest.mark.filterwarnings("ignore::markovseries.AccuracyWarning")
@settings(max_examples=settings().max_examples // 4)
@given(
    st.lists(st.tuples(st.sampled_from("abcd"), st.sampled_from("abcd"), RATES), min_size=1, max_size=7),
    st.sampled_from([nx.MultiGraph, nx.MultiDiGraph]),
)
def test_particles_on_a_graph_feed_bursts(edges, kind):
    graph = kind()
    graph.add_weighted_edges_from(edges, "rate")
    source = edges[0][0]
    graph.nodes[source]["inflow"] = 2 * eps
    lattice, n = ms.Lattice.from_graph(graph), ms.counter("n", 3)
    P = lattice.particle("P")
    rules = [
        ms.Rule("in", ms.nothing >> P[i], lattice.node(i, "inflow")),
        ms.Rule("hop", P[i] >> P[j], lattice.edge(i, j, "rate")),
        ms.Rule("burst", P[i] >> k * n, sympy.Rational(1, 2) ** k, over=(k, 0, 2)),
        ms.Rule("decay", n >> ms.nothing, n),
    ]
    arcs = edges + [(b, a, rate) for a, b, rate in edges if not graph.is_directed() and a != b]

    def transitions(state, small):
        nodes, count = state
        yield (nodes | {source}, count), 2 * small
        yield from (
            ((nodes - {a} | {b}, count), rate) for a, b, rate in arcs if a in nodes and b not in nodes
        )
        yield from (
            ((nodes - {a}, count + size), Fraction(1, 2**size))
            for a in nodes
            for size in range(3)
            if count + size <= 3
        )
        yield (nodes, max(count - 1, 0)), Fraction(count)

    def read(state, small):
        return {"density": [node in state[0] for node in lattice.nodes], "n": state[1]}

    model = ms.Model(rules, eps, {"density": ms.mean(P[i]), "n": ms.mean(n)})
    assert_agrees(pickle.loads(pickle.dumps(model)), (frozenset(), 0), transitions, read)


def test_a_ring_with_no_small_parameter(tmp_path, cli, write):
    """All arrangements are equally likely, so the flow over a bond is N (L - N) / (L (L - 1))."""
    source = """
import sympy, markovseries as ms
L, N, i = sympy.symbols("L N i")
P = ms.Lattice(1, L, ring=True).particle("P")
hop = ms.Rule("hop", P[i] >> P[i + 1], 1)
model = ms.Model([hop], observables={"flow": ms.flux("hop", per_site=True)}, initial=N * P)
"""
    model, values = ms.load_model(path := write("ring.py", source)), {"L": 7, "N": 3}
    for found in (
        ms.steady_state(model, values),
        ms.estimate(model, values, tol=0.01),
        ms.simulate(model, values, tol=0.005),
    ):
        found.save(tmp_path / "saved.json")
        loaded = ms.load(tmp_path / "saved.json")
        assert (loaded.small, loaded.at) == (None, None) and "None" not in repr(loaded)
        np.testing.assert_allclose(loaded["flow"].value, 2 / 7, rtol=0.02)
        assert ms.plot(loaded).get_title() == "model"
    assert "--small" in cli("solve", path, "--order 1 --set L=7 --set N=3", status=2).err
    assert "from 0 to 7" in cli("simulate", path, "--set L=7 --set N=8", status=2).err


def test_a_pair_across_the_seam_counts_at_its_rear():
    P = ms.Lattice(1, 4, ring=True).particle("P")
    rules = [ms.Rule("touch", P[i] + P[i + 1] >> P[i] + P[i + 1], 1)]
    model = ms.Model(rules, observables={"flux": ms.flux("touch", per_site=True)}, initial=P[4] + P[1])
    assert list(ms.steady_state(model)["flux"].value) == [0, 0, 0, 1]


def test_a_path_is_the_plain_tasep_and_a_grid_has_only_its_edges():
    on_path = ms.solve(network.on(nx.path_graph(5, nx.DiGraph)), 3, {"beta": 0.5}, exact=True)
    plain = ms.solve(ms.load_model("tasep"), 3, {"L": 5, "beta": 0.5}, exact=True)
    assert all((on_path[name].coefficients == plain[name].coefficients).all() for name in plain)
    # Its 10^8 pairs of nodes would pass the limit on instances.
    torus = ms.Lattice.from_graph(nx.grid_2d_graph(100, 100, periodic=True))
    P = torus.particle("P")
    rules = [ms.Rule("hop", P[i] >> P[j], 1, when=torus.edge(i, j))]
    found = ms.steady_state(ms.Model(rules, observables={"here": ms.mean(P[3, 7])}, initial=P[0, 0]))
    assert found["here"].value == pytest.approx(1e-4, rel=1e-10)


def test_geometric_bursts_give_a_negative_binomial():
    n, half = ms.counter("n"), sympy.Rational(1, 2)
    rules = [
        ms.Rule("burst", ms.nothing >> k * n, eps * half ** (k + 1), over=(k, 1, 60)),
        ms.Rule("decay", n >> ms.nothing, n),
    ]
    model = ms.Model(rules, eps, {"empty": ms.probability(n < 1), "square": ms.mean(n**2)})
    assert list(ms.solve(model, 2)["square"].coefficients) == pytest.approx([0, 2, 1])
    assert ms.steady_state(model, {eps: 3})["empty"].value == pytest.approx(1 / 8, rel=1e-12)
    simulated = ms.simulate(model, {eps: 3}, events=200_000)
    assert not simulated.warnings and abs(simulated["empty"].value - 1 / 8) < 5 * simulated["empty"].error
