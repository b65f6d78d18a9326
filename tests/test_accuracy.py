import math

import numpy as np
import pytest
import sympy
from references import GENES, dehp_current, distance

import markovseries as ms
from markovseries.models import batch_queue, tasep, telegraph, translation

quiet = pytest.mark.filterwarnings("ignore::markovseries.AccuracyWarning")
QUEUE = {"batch": 2, "servers": 1, "mu": 1}


@quiet
@pytest.mark.parametrize("name, rate", [("asep", "q"), ("collision", "rescue")])
def test_errors_are_honest_up_to_and_past_the_radius(name, rate):
    model, random, pairs = ms.load_model(name), np.random.default_rng(0), []
    for _ in range(5):
        values = {
            "L": 6,
            "omega": random.uniform(0.5, 2, 5),
            "beta": random.uniform(0.3, 2),
            rate: random.random(),
        }
        series = ms.solve(model, 12, values)
        for alpha in series["density"].radius * np.array([0.2, 0.5, 1, 2, 4]):
            exact = ms.steady_state(model, values | {"alpha": alpha})
            for order in (2, 3, 5, 12):
                found = series.estimate(alpha, order)
                pairs += [(distance(found[n].value, exact[n].value), found[n].relative_error) for n in exact]
    true, reported = np.array(pairs).T
    assert np.mean(true <= 2 * reported) > 0.95 and reported[true > 0.05].min() > 0.02
    assert np.mean(reported < 0.01) > 0.2


def test_a_pole_is_resummed_exactly_and_sets_the_radius():
    series = ms.solve(batch_queue.model, 12, QUEUE)
    assert series["mean"].radius == pytest.approx(0.5)
    assert series.estimate(0.35)["mean"].value == pytest.approx(3 * 0.35 / (1 - 2 * 0.35), rel=1e-9)
    assert ms.solve(batch_queue.model, 2, QUEUE)["mean"].radius is None


@pytest.mark.parametrize("order", [2, 3, 8])
@pytest.mark.parametrize("values", [QUEUE | {"lam": 0.8}, {"batch": 1, "servers": 4, "mu": 1, "lam": 5}])
def test_an_unstable_queue_is_not_trusted(order, values):
    with pytest.warns(ms.AccuracyWarning) as caught:
        found = ms.solve(batch_queue.model, order, values).estimate()
    assert any("cannot be trusted" in str(each.message) for each in caught)
    assert found["mean"].relative_error > 0.1 and 0 <= found["empty"].value <= 1


def test_a_series_that_seems_to_end_is_not_trusted_past_a_phase_transition():
    series = ms.solve(tasep.model, 5, {"L": 30, "beta": 0.3}, observables=["current"])
    assert series.estimate(0.02)["current"].relative_error < 1e-4
    with pytest.warns(ms.AccuracyWarning, match="cannot be trusted"):
        found = series.estimate(0.45)["current"]
    assert abs(found.value - dehp_current(30, 0.45, 0.3)) < found.error


@quiet
def test_vanishing_leading_coefficients():
    values = {"n": 4, "k": 3, "weight": 1, "mu": 1, "common": 0, "lam": 0.01}
    model = ms.load_model("repairable")
    truth = ms.steady_state(model, values)["unavailability"].value
    for order, accuracy in ((2, math.inf), (3, 1.01), (6, 1e-3)):
        found = ms.solve(model, order, values).estimate()["unavailability"]
        assert abs(found.value - truth) <= found.error and found.relative_error <= accuracy


@quiet
@pytest.mark.parametrize("order", range(3, 14))
def test_gaps_between_orders_are_not_taken_for_the_end(order):
    model = tasep.model.variant(replace=[ms.Rule("entry", ms.nothing >> tasep.P[1], tasep.alpha**3)])
    found = ms.solve(model, order, {"L": 1, "beta": 1, "alpha": 0.6}).estimate()["current"]
    assert abs(found.value - 0.6**3 / (1 + 0.6**3)) <= 2 * found.error


@quiet
def test_the_error_covers_rounding():
    """With the gene always on, m is Poisson, and the terms of P(0) cancel to exp(-rho)."""
    series = ms.solve(telegraph.model, 100, {"k_on": 1, "k_off": 0, "delta": 1}, observables=["empty"])
    for order in (12, 36, 100):
        for rho in (0.1, 3, 9, 14, 40):
            found = series.estimate(rho, order)["empty"]
            assert abs(found.value - math.exp(-rho)) <= 2 * found.error, (order, rho)


def test_a_flux_at_rate_zero_is_exactly_zero():
    model = translation.model.variant(observables={"lost": ms.flux("drop_off")})
    for length, method in ((5, "steady_state"), (80, "closure")):
        found = ms.estimate(model, {"L": length, "omega": 1, "mu": 0, "alpha": 0.001}, tol=1e-3)
        assert (found.method, found["lost"].value, found["lost"].error) == (method, 0, 0)


@pytest.mark.parametrize("case", GENES, ids=lambda case: f"{case['gene']}-{case['eta']}")
def test_a_tolerance_is_met_on_real_genes(case):
    values = ms.read_genes()[case["gene"]] | {"eta": case["eta"]}
    found = ms.estimate(translation.model, values, tol=0.02, observables=["density"])
    assert distance(found["density"].value, case["simulated_density"]) < 0.02


def test_a_tolerance_takes_another_method_where_the_series_fails(cli):
    for alpha, method in ((0.8, "closure"), (0.3, "simulation")):
        (found,) = cli(f"solve tasep --tol 0.02 --set L=40 --set beta=0.3 --set alpha={alpha} --json").json()
        current = found["observables"]["current"]["estimate"]
        assert (found["method"], current) == (method, pytest.approx(dehp_current(40, alpha, 0.3), rel=0.02))
    with pytest.raises(ms.ConvergenceError, match="out of reach"):
        ms.estimate(batch_queue.model, QUEUE | {"lam": 0.8}, tol=0.01)


def test_inversion_recovers_the_published_alpha():
    values = ms.read_genes()["YAL008W"] | {"ell": 9, "mu": 0}
    series = ms.solve(translation.model, 3, values)
    found = series.invert("mean_density", 0.023226)
    assert found.value == pytest.approx(0.1505, rel=0.04) and found.relative_error < 0.05
    for target in (0.2, -0.01):
        with pytest.raises(ms.InputError, match="No alpha .* is in reach"):
            series.invert("mean_density", target)


def test_inversion_on_the_command_line(cli):
    target = dehp_current(4, 0.07, 1)
    (found,) = cli(f"solve tasep --order 10 --set L=4 --set beta=1 --match current={target} --json").json()
    assert found["at"] == pytest.approx(0.07, rel=1e-6)


def test_plots_show_orders_estimate_band_and_check():
    values = {"L": 6, "beta": 1, "alpha": 0.2}
    model = tasep.model.variant(observables={"pairs": ms.mean(tasep.P[tasep.i] * tasep.P[sympy.Symbol("j")])})
    series, check = ms.solve(model, 3, values), ms.simulate(model, values, events=200_000)
    for name in ("density", "current"):
        labels = [text.get_text() for text in ms.plot(series, name, check=check).get_legend().get_texts()]
        assert labels == ["order 1", "order 2", "order 3", "estimate", "error", "simulation"]
    np.testing.assert_array_equal(ms.plot(series).lines[3].get_ydata(), series.estimate()["density"].value)
    assert ms.plot(series, "pairs").collections[0].get_array().shape == (6, 6)


@pytest.mark.parametrize("power", [3, 6, 14])
def test_a_tolerance_waits_for_the_highest_power_in_a_rate(power):
    n, e = ms.counter("n"), sympy.Symbol("e")
    for rate in (e / 10 + e**power, e / 10 + e**power / (1 + e**power)):
        model = ms.Model(
            [ms.Rule("in", ms.nothing >> n, rate), ms.Rule("out", n >> ms.nothing, n)], e, {"n": ms.mean(n)}
        )
        assert ms.estimate(model, {"e": 0.8}, tol=0.01)["n"].value == pytest.approx(
            float(rate.subs(e, 0.8)), rel=0.01
        )


@pytest.mark.parametrize(
    "name, values, observable, tol",
    [
        ("bursty_entry", {"L": 5, "beta": 0.13, "alpha": 0.15, "k_on": 1, "k_off": 0.15}, "current", 0.01),
        ("tasep", {"L": 5, "beta": 0.11, "alpha": 0.03}, "mean_density", 0.001),
        (
            "repairable",
            {"n": 3, "k": 2, "weight": 1, "common": 3.8, "mu": 1, "lam": 0.071},
            "unavailability",
            0.01,
        ),
    ],
)
def test_a_tolerance_holds_for_one_observable_that_stalls(name, values, observable, tol):
    found = ms.estimate(model := ms.load_model(name), values, tol=tol, observables=[observable])
    assert found[observable].value == pytest.approx(ms.steady_state(model, values)[observable].value, rel=tol)


def test_every_view_of_a_failed_series_says_so():
    series = ms.solve(tasep.model, 4, {"L": 30, "beta": 0.1, "alpha": 0.4}, observables=["mean_density"])
    assert "not to be trusted" in repr(series)
    with pytest.warns(ms.AccuracyWarning):
        assert series.table()["estimate"][0] <= 1


def test_a_chain_that_fills_for_good_has_a_constant_series():
    found = ms.solve(tasep.model, 6, {"L": 2, "beta": 0, "alpha": 0.001}).estimate()["mean_density"]
    assert found.value == 1 and found.error < 1e-12
