"""Resummed series and their errors, against exact solves and closed forms."""

import math

import numpy as np
import pytest

import markovseries as ms
from markovseries.models import batch_queue, tasep, telegraph
from support.references import dehp_current, distance
from support.shared_models import variant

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


def test_every_view_of_a_failed_series_says_so():
    series = ms.solve(tasep.model, 4, {"L": 30, "beta": 0.1, "alpha": 0.4}, observables=["mean_density"])
    assert "not to be trusted" in repr(series)
    with pytest.warns(ms.AccuracyWarning):
        assert series.table()["estimate"][0] <= 1


def test_a_chain_that_fills_for_good_has_a_constant_series():
    found = ms.solve(tasep.model, 6, {"L": 2, "beta": 0, "alpha": 0.001}).estimate()["mean_density"]
    assert found.value == 1 and found.error < 1e-12


def test_a_higher_order_reports_no_more_than_a_lower_one_that_agrees():
    model, values = variant("repair_shop"), {"N": 128, "eps": 1}
    series = ms.solve(model, 20, values)
    found = [series.estimate(order=order)["degraded"] for order in range(12, 21)]
    assert all(later.error <= earlier.error for earlier, later in zip(found, found[1:], strict=False))
    # Storm's bounds for the QVBS model `cluster`.
    assert abs(found[-1].value - 0.0020621089) <= found[-1].error and found[-1].relative_error < 1e-4
    assert ms.estimate(model, values, tol=1e-3)["degraded"].value == pytest.approx(0.0020621089, rel=1e-3)


def test_an_order_that_fills_the_lattice_reports_no_more_than_a_lower_one():
    model = ms.load_model("asep")
    values = {"L": 7, "omega": [1, 7, 15, 10, 2.5, 18], "beta": 15, "q": 17, "alpha": 0.02}
    exact = ms.steady_state(model, values)["current"].value
    found = [ms.solve(model, order, values).estimate()["current"] for order in range(5, 10)]
    assert all(abs(each.value - exact) <= each.error <= found[0].error < 0.05 * exact for each in found)
