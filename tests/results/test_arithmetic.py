"""Arithmetic on observables, against the formulas of a queue and of exact profiles."""

import math

import numpy as np
import pytest
import sympy

import markovseries as ms
from markovseries.models import tasep
from support.shared_models import NOISY

e, mu, i, j = sympy.symbols("e mu i j")
pytestmark = pytest.mark.filterwarnings("ignore::markovseries.AccuracyWarning")
n, P = ms.counter("n"), tasep.P
VARIANCE = ms.mean(n**2) - ms.mean(n) ** 2


def queue(**observables):
    return ms.Model([ms.Rule("in", ms.nothing >> n, e), ms.Rule("out", n >> ms.nothing, mu)], e, observables)


@pytest.mark.parametrize(
    "observable, formula",
    [
        (VARIANCE, e * mu / (mu - e) ** 2),
        (VARIANCE / ms.mean(n), mu / (mu - e)),
        (ms.mean(n**2) / ms.mean(n) ** 2 - 1 / ms.mean(n), sympy.Integer(2)),
        (1 - np.float64(0.5) * ms.flux("out") / mu, 1 - e / mu / 2),
        (ms.probability(n >= 3) / e**3, mu**-3),
        (sympy.sqrt(VARIANCE / ms.mean(n)), sympy.sqrt(mu / (mu - e))),
    ],
    ids=str,
)
def test_arithmetic_on_every_solver(observable, formula, tmp_path):
    model, values, formula = queue(x=observable), {e: 0.1, mu: 2}, formula.subs(mu, 2)
    series, truth = ms.solve(model, 6, values), float(formula.subs(e, 0.1))
    taylor = [float(formula.diff(e, k).subs(e, 0)) / math.factorial(k) for k in range(7)]
    assert list(series) == ["x"] and series["x"].coefficients == pytest.approx(taylor, abs=1e-11)
    series.save(tmp_path / "s.json")
    for found in (ms.load(tmp_path / "s.json").estimate(), ms.steady_state(model, values)):
        assert abs(found["x"].value - truth) <= found["x"].error < 0.01 * truth
    simulated = ms.simulate(model, values, events=200_000)["x"]
    assert abs(simulated.value - truth) <= 4 * simulated.error


def test_profiles_meet_at_their_common_sites():
    covariance = ms.mean(P[i] * P[j]) - ms.mean(P[i]) * ms.mean(P[j])
    extra = {
        "cov": covariance,
        "pairs": ms.mean(P[i] * P[j]),
        "speed": ms.flux("hop", per_site=True) / ms.mean(P[i]),
    }
    model, values = tasep.model.variant(observables=extra), {"L": 5, "alpha": 0.3, "beta": 0.6}
    found = ms.steady_state(model, values)
    density = found["density"].value
    assert found["cov"].value == pytest.approx(found["pairs"].value - np.outer(density, density))
    speed = ms.closure(model, values, window=5, observables="speed")["speed"]
    assert list(speed.sites[0]) == [1, 2, 3, 4] and speed.value == pytest.approx(
        found["current"].value / density[:4]
    )
    assert "speed" not in model.variant(remove="hop").observables


def test_a_part_that_the_order_misses_shows_in_the_error():
    found = ms.solve(queue(x=ms.mean(n) + 10**6 * ms.probability(n > 5)), 4, {mu: 1}).estimate(0.1)["x"]
    assert found.error >= abs(found.value - (1 / 9 + 1))


def test_a_division_by_zero_is_named():
    model = queue(x=ms.mean(n) / ms.probability(n < 0))
    found = ms.steady_state(model, {e: 0.1, mu: 1})
    assert math.isnan(found["x"].value) and "divides by 0" in found.warnings[0]
    assert "divides by" in ms.steady_state(queue(x=ms.mean(n) / (mu - 3)), {e: 0.1, mu: 3}).warnings[0]


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: ms.solve(queue(x=1 / ms.mean(n)), 2, {mu: 1}), "infinite where the small parameter is 0"),
        (lambda: ms.solve(queue(x=VARIANCE**0.5), 2, {mu: 1}), "root of something"),
        (
            lambda: ms.solve(queue(x=ms.probability(n < 0) / ms.probability(n < -1)), 1, {mu: 1}),
            "0 at every order",
        ),
        (lambda: ms.mean(n - ms.mean(n)), "outside mean"),
        (lambda: queue(x=n * ms.mean(n)), "inside one"),
        (lambda: queue(x=sympy.log(ms.mean(n))), "fixed powers"),
        (lambda: queue(x=2 * ms.flux("exit")), "no rule 'exit'"),
        (lambda: ms.flux("out", cumulant=0), "from 1 to"),
        (lambda: ms.flux("hop", per_site=True, cumulant=2), "all sites together"),
        (lambda: ms.closure(NOISY, {"L": 9, "alpha": 1, "beta": 1}), "'c2' is a cumulant"),
        (lambda: ms.verify(NOISY, sympy.Eq(ms.coefficient(1, "c2"), 1)), "means and fluxes"),
    ],
)
def test_what_has_no_answer(call, message):
    with pytest.raises(ms.InputError, match=message):
        call()


def test_edge_cases():
    tiny = ms.steady_state(queue(x=ms.mean(n) ** 2 / ms.flux("out")), {e: 1e-170, mu: 1})["x"]
    assert abs(tiny.value - 1e-170) <= tiny.error
    ticking = ms.Model(
        [ms.Rule("tick", ms.nothing >> ms.nothing, 2)], observables={"c": ms.flux("tick", cumulant=2)}
    )
    assert ms.simulate(ticking, events=100_000)["c"].value == pytest.approx(2, rel=0.15)
    hops = tasep.model.variant(observables={"hops": ms.flux("hop", per_site=True)})
    with pytest.raises(ms.InputError, match="no entries"):
        ms.plot(ms.steady_state(hops, {"L": 1, "alpha": 1, "beta": 1}), "hops")
