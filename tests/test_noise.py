"""Arithmetic on observables, and cumulants of a count, against dense solves and published formulas."""

import math
from fractions import Fraction

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from random_models import specs

import markovseries as ms
from markovseries.models import tasep

pytestmark = pytest.mark.filterwarnings("ignore::markovseries.AccuracyWarning")
e, mu, i, j = sympy.symbols("e mu i j")
n, gate, P = ms.counter("n"), ms.counter("gate", 1), tasep.P
VARIANCE = ms.mean(n**2) - ms.mean(n) ** 2
NOISY = tasep.model.variant(observables={f"c{k}": ms.flux("exit", cumulant=k) for k in (2, 3)})


def queue(**observables):
    return ms.Model([ms.Rule("in", ms.nothing >> n, e), ms.Rule("out", n >> ms.nothing, mu)], e, observables)


def counting(spec):
    model = spec.model()
    return model.variant(
        observables={f"c{k}": ms.flux("r0", model.rules[-1].name, cumulant=k) for k in (2, 3, 4)}
    )


@settings(max_examples=settings().max_examples // 5)
@given(specs())
def test_cumulants_match_a_dense_tilted_generator(spec):
    model, names, tiny = counting(spec), ["c2", "c3", "c4"], Fraction(1, 10**30)
    exact, found = ms.solve(model, 3, exact=True, observables=names), ms.solve(model, 3, observables=names)
    at_one = ms.steady_state(model, {"eps": 1}, observables=names)
    for name, near_zero, whole in zip(
        names, spec.cumulants(tiny, 4)[1:], spec.cumulants(1, 4)[1:], strict=True
    ):
        assert abs(exact[name](tiny) - near_zero) < 10**15 * tiny**4
        assert (
            np.abs(found[name].coefficients - exact[name].coefficients.astype(float)) <= found[name].rounding
        ).all()
        assert abs(at_one[name].value - whole) <= at_one[name].error < 1e-7


def test_the_noise_of_a_long_tasep():
    found, alpha = ms.solve(NOISY, 4, {"L": 12, "beta": 1}, exact=True), tasep.alpha
    assert sympy.expand(found["c2"](alpha) - alpha * (1 - alpha) * (1 - 2 * alpha)) == 0
    assert sympy.expand(found["c3"](alpha) - alpha * (1 - alpha) * (1 - 6 * alpha + 6 * alpha**2)) == 0


def test_formulas_for_one_site():
    """A renewal process of two steps."""
    model, a, b = (
        NOISY.variant(observables={"fano": NOISY.observables["c2"] / ms.flux("exit")}),
        tasep.alpha,
        tasep.beta,
    )
    fano = (a**2 + b**2) / (a + b) ** 2
    assert sympy.cancel(ms.derive_steady_state(model, {"L": 1})["fano"] - fano) == 0
    assert sympy.cancel(ms.derive(model, 3, {"L": 1})["fano"](a) - fano.series(a, 0, 4).removeO()) == 0


def switching(rate):
    rules = [ms.Rule("on", ms.nothing >> gate, e), ms.Rule("off", gate >> ms.nothing, 2 * e)]
    return ms.Model([*rules, ms.Rule("tick", gate >> gate, rate)], e, {"c": ms.flux("tick", cumulant=2)})


def test_several_closed_classes_and_firings_that_change_nothing():
    """A Poisson process of rate r, on for a third of the time: r / 3 + 4 r^2 / (27 e)."""
    assert list(ms.solve(switching(e**2), 3, exact=True)["c"].coefficients) == [
        0,
        0,
        Fraction(1, 3),
        Fraction(4, 27),
    ]
    assert ms.solve(switching(e), 2)["c"].coefficients == pytest.approx([0, 13 / 27, 0], abs=1e-14)
    with pytest.raises(ms.InputError, match="'c' has no power series"):
        ms.solve(switching(1), 2)
    assert ms.estimate(switching(1), {e: 1e-9}, tol=0.01)["c"].value == pytest.approx(
        1 / 3 + 4e9 / 27, rel=1e-9
    )


def test_a_counter_with_no_maximum():
    """Departures from M/M/1 are Poisson, by Burke's theorem."""
    model = queue(noise=ms.flux("out", cumulant=3), fano=VARIANCE / ms.mean(n))
    found = ms.steady_state(model, {e: 0.5, mu: 1})
    assert [found["noise"].value, found["fano"].value] == pytest.approx([0.5, 2], rel=1e-9)


def test_simulated_cumulants_and_ratios_have_true_errors():
    model = NOISY.variant(
        observables={
            "fano": NOISY.observables["c2"] / ms.flux("exit"),
            "var": ms.mean(P.all**2) - ms.mean(P.all) ** 2,
        }
    )
    values, names = {"L": 4, "alpha": 0.4, "beta": 0.7}, ["c2", "c3", "fano", "var"]
    runs = [ms.simulate(model, values, events=100_000, seed=seed, observables=names) for seed in range(24)]
    for name, exact in ms.steady_state(model, values, observables=names).items():
        scores = np.array([(run[name].value - exact.value) / run[name].error for run in runs])
        assert 0.5 < np.sqrt(np.mean(scores**2)) < 1.4 and abs(scores.mean()) < 0.7, name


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


def test_the_export_has_means_only():
    program = ms.to_prism(NOISY, {"L": 2, "alpha": 1, "beta": 1})
    assert 'rewards "current"' in program and "c2" not in program


@pytest.mark.parametrize("tick, back", [(1000, 3), (0, 0.001)])
def test_a_state_past_the_order_shows_in_the_error_of_a_cumulant(tick, back):
    level = ms.counter("level", 3)
    rules = [
        ms.Rule("up", ms.nothing >> level, e),
        ms.Rule("down", level >> ms.nothing, sympy.Piecewise((1, level < 3), (back, True))),
        ms.Rule("tick", ms.nothing >> ms.nothing, sympy.Piecewise((1, level < 3), (tick, True))),
    ]
    model = ms.Model(rules, e, {"c": ms.flux("tick", cumulant=2)})
    found, truth = ms.solve(model, 2).estimate(0.005)["c"], ms.steady_state(model, {e: 0.005})["c"].value
    assert 0.01 < abs(found.value - truth) <= 2 * found.error


def test_a_simulation_that_saw_no_contact_allows_for_one():
    model = tasep.model.variant(observables={"speed": ms.flux("hop", per_site=True) / ms.mean(P[i])})
    found = ms.simulate(model, {"L": 10, "alpha": 1e-6, "beta": 1}, events=100_000, observables="speed")[
        "speed"
    ]
    assert (np.abs(found.value - (1 - 1e-6)) < 3 * found.error).all()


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


def test_counting_that_stops_past_the_order(tmp_path):
    level = ms.counter("level", 3)
    changes = [(ms.nothing >> level, e), (level >> ms.nothing, 1), (gate >> ms.nothing, 600)]
    rules = [ms.Rule(f"r{k}", *each) for k, each in enumerate(changes)]
    model = ms.Model(
        [*rules, ms.Rule("on", ms.nothing >> gate, 600, level < 3)], e, {"c": ms.flux("on", cumulant=3)}
    )
    ms.solve(model, 2).save(tmp_path / "s.json")
    found, truth = (
        ms.load(tmp_path / "s.json").estimate(0.004)["c"],
        ms.steady_state(model, {e: 0.004})["c"].value,
    )
    assert 1 < abs(found.value - truth) <= found.error
