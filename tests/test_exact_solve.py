"""The exact solve against product formulas, however far apart the probabilities are."""

import math
import pickle
from decimal import Decimal, localcontext
from fractions import Fraction

import numpy as np
import pytest
import sympy
from hypothesis import example, given, settings
from hypothesis import strategies as st
from rare_cases import variant
from scipy import sparse

import markovseries as ms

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


@settings(max_examples=10)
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


@pytest.mark.parametrize("alpha", [1e-9, 0.3, 1 - 2**-20])
def test_a_wide_chain_is_iterated_to_the_accuracy_of_each_probability(alpha):
    """At alpha + beta = 1 the sites of the TASEP are independent."""
    found = ms.steady_state(ms.load_model("tasep"), {"L": 14, "alpha": alpha, "beta": 1 - alpha})
    particles = np.array(list(map(len, found.probabilities)))
    truth = alpha**particles * (1 - alpha) ** (14 - particles)
    np.testing.assert_allclose(list(found.probabilities.values()), truth, rtol=1e-10)
    assert abs(found["current"].value - alpha * (1 - alpha)) <= found["current"].error < 1e-9 * alpha
    assert type(pickle.loads(pickle.dumps(found)).probabilities) is dict


def test_the_error_grows_with_the_chain():
    small, large = (ms.steady_state(variant("binding"), {"total": n, "k": 0.1})["free"] for n in (3, 3000))
    assert 0 < 30 * small.relative_error < large.relative_error


def test_a_huge_value_makes_up_for_a_tiny_probability():
    n, e = ms.counter("n", 40), sympy.Symbol("e")
    rules = [ms.Rule("up", ms.nothing >> n, e), ms.Rule("down", n >> ms.nothing, 1)]
    top = sympy.Piecewise((1e300, sympy.Eq(n, 40)), (0, True))
    model = ms.Model(rules, e, {"huge": ms.mean(top), "full": ms.probability(sympy.Eq(n, 40))})
    with pytest.warns(ms.AccuracyWarning, match="'full' is not 0"):
        found = ms.steady_state(model, {"e": 1e-10})
    assert found["huge"].value == pytest.approx(1e-100 * (1 - 1e-10), rel=1e-12, abs=0)


def test_a_dense_generator_stays_inside_the_memory_limit():
    size = 1400
    rates = np.random.default_rng(1).random((size, size))
    np.fill_diagonal(rates, 0)
    rates -= np.diag(rates.sum(axis=1))
    truth = np.linalg.solve(np.vstack([np.ones(size), rates.T[1:]]), np.eye(size)[0]) @ np.arange(size)
    chain = ms.Chain.from_matrices([rates], observables={"state": lambda n: n})
    found = ms.steady_state(chain, {"epsilon": 0}, memory=0.1)["state"]
    assert abs(found.value - truth) <= found.error < 1e-8
    with pytest.raises(ms.Error, match="memory"):
        ms.steady_state(
            ms.Chain.from_matrices([rates * np.logspace(-9, 0, size)[:, None]]), {"epsilon": 0}, memory=0.001
        )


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


def test_matrices_of_fractions_stay_exact_and_negative_rates_are_named():
    third = Fraction(1, 3)
    chain = ms.Chain.from_matrices([[[0, 0], [third, 0]], [[0, 1], [0, 0]]], observables={"n": lambda n: n})
    assert list(ms.solve(chain, 2, exact=True)["n"].coefficients) == [0, 3, -9]
    with pytest.raises(ms.InputError, match="from 0 to 1.*negative"):
        ms.steady_state(ms.Chain.from_matrices([[[0, -1.0], [1, 0]]]), {"epsilon": 0})
