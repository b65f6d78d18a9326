"""`fit`, against estimates that are known in closed form, and against data from other methods."""

import numpy as np
import pytest
import sympy

import markovseries as ms
from markovseries.models import asep, tasep

lam, mu = sympy.symbols("lam mu")
n = ms.counter("n", 3)
QUEUE = ms.Model(
    [ms.Rule("in", ms.nothing >> n, lam), ms.Rule("out", n >> ms.nothing, mu)],
    lam,
    {"n": ms.mean(n), "served": ms.flux("out"), "fano": ms.flux("out", cumulant=2) / ms.flux("out")},
)
ONE_SITE = {"L": 1, "alpha": 1, "beta": 1}


@pytest.mark.parametrize("start", [1e-4, 1, 1e3])
def test_a_count_has_the_error_of_poisson(start):
    """The current is beta / (1 + beta), and 750 +- sqrt(750) per thousand."""
    found = ms.fit(tasep.model, "beta", ONE_SITE | {"beta": start}, counts={"current": (750, 1000)})
    assert [found[tasep.beta].value, found["beta"].error] == pytest.approx(
        [3, 16 * 750**0.5 / 1000], rel=1e-5
    )
    assert found.deviance < 1e-9 and found.parameters["beta"] == found["beta"].value


@pytest.mark.parametrize("options", [{}, {"order": 10}])
def test_two_rates_from_means_and_noise(options):
    truth = ms.steady_state(QUEUE, {lam: 2e-7, mu: 3e-6})
    measured = {name: (item.value, 0.01 * item.value) for name, item in truth.items()}
    found = ms.fit(QUEUE, [lam, mu], {lam: 1e-7, mu: 1e-5}, measured=measured, **options)
    assert [each.value for each in found.values()] == pytest.approx([2e-7, 3e-6], rel=1e-4)
    assert np.sqrt(found.covariance[0, 0]) == pytest.approx(0.01, rel=0.01) and found.freedom == 1


def test_errors_are_standard_errors():
    truth, draw = {"L": 4, "alpha": 0.4, "beta": 0.6}, np.random.default_rng(0)
    density = ms.steady_state(tasep.model, truth)["density"].value
    counts = (draw.poisson(2000 * density) for _ in range(20))
    fits = [
        ms.fit(tasep.model, ["alpha", "beta"], truth, counts={"density": (each, 2000)}) for each in counts
    ]
    scores = [(each[name].value - truth[name]) / each[name].error for each in fits for name in each]
    assert 0.75 < np.std(scores) < 1.25


def test_the_closure_fits_a_list_and_a_common_rate():
    truth = {"L": 30, "alpha": 0.1, "beta": 1, "q": 0.1, "omega": np.random.default_rng(0).uniform(1, 2, 29)}
    density = ms.closure(asep.model, truth)["density"].value
    found = ms.fit(asep.model, ["omega"], truth | {"omega": [1] * 29}, measured={"density": (density, 0.001)})
    assert (
        found["omega"].value == pytest.approx(truth["omega"], rel=1e-3)
        and found.predicted.method == "closure"
    )
    density = np.append(ms.closure(asep.model, truth | {"omega": 1.5})["density"].value[:-1], np.nan)
    common = ms.fit(asep.model, ["omega"], truth | {"omega": 1}, measured={"density": (density, 0.001)})
    assert common["omega"].value == pytest.approx(1.5, rel=1e-4) and common.freedom == 28


def test_a_chain():
    chain = ms.Chain(lambda k: [(1 - k, mu if k else 1)], 0, observables={"on": float})
    assert ms.fit(chain, [mu], {mu: 1}, measured={"on": (0.2, 0.01)})[mu].value == pytest.approx(4)


def test_what_the_data_cannot_fix_is_said_and_a_prior_holds_it():
    with pytest.warns(ms.AccuracyWarning, match="do not fix"):
        found = ms.fit(QUEUE, [lam, mu], {lam: 1, mu: 1}, measured={"n": (1, 0.01)})
    assert found[lam].error == found[mu].error == np.inf
    held = ms.fit(QUEUE, [lam, mu], {lam: 1, mu: 1}, measured={"n": (1.5, 1e-4)}, prior={mu: (5, 1.1)})
    assert [held[lam].value, held[lam].error] == pytest.approx([5, 5 * np.log(1.1)], rel=1e-4)


def test_data_that_the_model_cannot_give():
    with pytest.warns(ms.AccuracyWarning, match="misses the data"):
        ms.fit(
            tasep.model, ["beta"], ONE_SITE, measured={"current": (0.3, 0.001), "mean_density": (0.3, 0.001)}
        )


@pytest.mark.parametrize(
    "parameter, options, message",
    [
        ("beta", {}, "give data"),
        ("L", {"measured": {"current": (0.3, 0.1)}}, "sets a size"),
        ("beta", {"measured": {"curent": (0.3, 0.1)}}, "Did you mean"),
        ("beta", {"measured": {"current": 0.3}}, r"\(value, error\)"),
        ("beta", {"measured": {"current": (0.3, 0)}}, "above 0"),
        ("beta", {"measured": {"density": ([0.3, 0.2], 0.1)}}, "shape"),
        ("beta", {"measured": {"current": (0.3, 1e-200)}}, "below the rounding"),
        ("beta", {"measured": {"density": (np.ma.masked_all(1), 0.1)}}, "Every datum is NaN"),
        ("omega", {"measured": {"current": (0.3, 0.1)}}, "no entries"),
        ("beta", {"counts": {"current": (-1, 10)}}, "0 or more"),
        ("beta", {"counts": {"current": (1, 10)}, "prior": {"alpha": (1, 2)}}, "fitted parameter"),
        ("beta", {"counts": {"current": (1, 10)}, "prior": {"beta": (1, 0.5)}}, "factor above 1"),
    ],
)
def test_bad_input(parameter, options, message):
    with pytest.raises(ms.InputError, match=message):
        ms.fit(tasep.model, [parameter], ONE_SITE, **options)
