"""Elimination, against product formulas, however far apart the probabilities are."""

import math
from decimal import Decimal, localcontext
from fractions import Fraction

import networkx as nx
import numpy as np
import pytest
import sympy
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import sparse

import markovseries as ms
from support.shared_models import variant

WIDE = {"prec": 30, "Emin": -(10**9), "Emax": 10**9}


def product_formula(up, down):
    """The probabilities of a birth-death chain, as decimals of unlimited range."""
    with localcontext(**WIDE):
        weights = [Decimal(1)]
        for birth, death in zip(up.tolist(), down.tolist(), strict=True):
            weights.append(weights[-1] * Decimal(birth) / Decimal(death))
        total = sum(weights)
        return [weight / total for weight in weights]


def wells(random, size, count):
    """Rates up and down on a rough landscape whose wells are about equally deep."""
    height = random.choice([1, 30, 700, 25_000]) * min(1, size / count / 2000) ** 0.5
    energy = height * np.sin(np.linspace(0, count * math.pi, size) + random.random()) ** 2
    step = np.clip(np.diff(energy + random.normal(size=size)), -200, 200)
    speed = 10 ** random.uniform(-3, 3, size - 1)
    return speed * np.exp(-step / 2), speed * np.exp(step / 2)


@settings(max_examples=settings().max_examples // 3)
@given(st.integers(0, 10**6), st.sampled_from([2, 3, 50, 192, 193, 1000, 7000]), st.integers(1, 6))
@example(1, 100_000, 5)
@example(4, 100_000, 2)
def test_birth_death_chains_with_several_wells(seed, size, count):
    random = np.random.default_rng(seed)
    up, down = wells(random, size, count)
    truth = product_formula(up, down)

    def moves(n):
        return ([(n - 1, down[n - 1])] if n else []) + ([(n + 1, up[n])] if n < size - 1 else [])

    chain = ms.Chain(moves, int(random.integers(size)), observables={"mean": lambda n: n})
    found = ms.steady_state(chain, {"epsilon": 0})
    mean = float(sum(n * p for n, p in enumerate(truth)))
    assert abs(found["mean"].value - mean) <= found["mean"].error < 1e-9 * mean + 1e-300
    probabilities = [found.probabilities[n] for n in range(size)]
    np.testing.assert_allclose(probabilities, np.array(truth, float), rtol=1e-10, atol=1e-305)


@settings(max_examples=2 * settings().max_examples // 7)
@given(st.integers(0, 10**6), st.sampled_from([1, 40, 150]))
def test_wells_in_two_dimensions(seed, slope):
    """Metropolis rates on a grid, where elimination makes rates far below the range of floats."""
    random, side = np.random.default_rng(seed), 40
    x, y = np.divmod(np.arange(side**2), side)
    centres = random.integers(0, side, (3, 2))
    energy = slope * np.min([abs(x - a) + abs(y - b) for a, b in centres], axis=0) + random.random(side**2)
    line = sparse.diags_array([np.ones(side - 1)] * 2, offsets=[-1, 1])
    links = sparse.coo_array(sparse.kronsum(line, line))
    links.data *= np.exp(-np.maximum(energy[links.col] - energy[links.row], 0))
    found = ms.steady_state(ms.Chain.from_matrices([links]), {"epsilon": 0}).probabilities
    np.testing.assert_allclose(list(found.values()), np.exp(-energy) / np.exp(-energy).sum(), 1e-10, 1e-305)


@pytest.mark.parametrize(
    "name, values, truth",
    [
        ("two_wells", {"N": 120, "ridge": 55, "eps": 1e-6}, 119.999999),
        ("binding", {"total": 500, "k": 0.1}, 65.67081090887974),
        ("two_queues", {"c": 90, "lam": 360}, 90.82480677684097),
    ],
)
def test_published_chains_whose_weights_underflow(name, values, truth):
    (found,) = ms.steady_state(variant(name), values).values()
    assert found.value == pytest.approx(truth, rel=1e-12) and found.relative_error < 1e-10


def test_a_series_around_two_wells_at_depth_zero():
    """Powers of two leave no rounding error that could give the underflow on the ridge away."""
    n, m, e, slow = ms.counter("n", 240), ms.counter("m", 1), sympy.Symbol("e"), Fraction(1, 1024)
    rules = [
        ms.Rule("up", ms.nothing >> n, sympy.Piecewise((slow, n < 115), (1, True))),
        ms.Rule("down", n >> ms.nothing, sympy.Piecewise((1, n <= 115), (slow, True))),
        ms.Rule("on", ms.nothing >> m, e),
        ms.Rule("off", m >> ms.nothing, 1),
    ]
    series = ms.solve(ms.Model(rules, e, {"n": ms.mean(n)}), 0)
    assert series["n"].coefficients[0] == pytest.approx(240 - 1 / 1023, rel=1e-12)


@given(st.integers(0, 1000))
def test_probabilities_stay_accurate_over_14_decades(seed):
    random = np.random.default_rng(seed)
    heights, graph = 10 ** random.uniform(-7, 7, 40), nx.DiGraph()
    for a, b in nx.connected_watts_strogatz_graph(40, 4, 0.3, seed=seed).edges:
        barrier = 10 ** random.uniform(-3, 3)  # Detailed balance gives the answer.
        graph.add_edges_from([(a, b, {"rate": barrier / heights[a]}), (b, a, {"rate": barrier / heights[b]})])
    found = ms.steady_state(ms.Chain.from_graph(graph), {"epsilon": 0}).probabilities
    np.testing.assert_allclose([found[k] for k in range(40)], heights / heights.sum(), rtol=1e-10)
