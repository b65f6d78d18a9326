"""The exact solve and its error, against closed forms and a dense solve."""

import numpy as np
import pytest
import sympy

import markovseries as ms
from markovseries.models import tasep
from support.references import dehp_current
from support.shared_models import variant

e, mu = sympy.symbols("e mu")
n = ms.counter("n")
VARIANCE = ms.mean(n**2) - ms.mean(n) ** 2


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


@pytest.mark.parametrize("length", [1, 2, 5, 9])
def test_exact_steady_state_has_the_dehp_current(length):
    result = ms.steady_state(tasep.model, {"L": length, "alpha": 0.7, "beta": 0.4})
    assert result["current"].value == pytest.approx(dehp_current(length, 0.7, 0.4), rel=1e-12)


def queue(**observables):
    return ms.Model([ms.Rule("in", ms.nothing >> n, e), ms.Rule("out", n >> ms.nothing, mu)], e, observables)


@pytest.mark.filterwarnings("ignore::markovseries.AccuracyWarning")
def test_a_counter_with_no_maximum():
    """Departures from M/M/1 are Poisson, by Burke's theorem."""
    model = queue(noise=ms.flux("out", cumulant=3), fano=VARIANCE / ms.mean(n))
    found = ms.steady_state(model, {e: 0.5, mu: 1})
    assert [found["noise"].value, found["fano"].value] == pytest.approx([0.5, 2], rel=1e-9)
