"""`estimate` and its choice of a method, against exact solves and long simulations."""

import pytest
import sympy

import markovseries as ms
from markovseries.models import batch_queue, translation
from support.references import GENES, dehp_current, distance
from support.shared_models import variant

QUEUE = {"batch": 2, "servers": 1, "mu": 1}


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


def test_a_tolerance_solves_a_small_chain_exactly():
    found = ms.estimate(variant("rare_defect"), {"alpha": 0.1}, tol=0.02)
    assert (found.method, found.series.order) == ("steady_state", 2)
    assert found["density"].value.sum() == pytest.approx(1.2176, abs=1e-4)


@pytest.mark.parametrize("case", GENES, ids=lambda case: f"{case['gene']}-{case['eta']}")
def test_the_three_genes_of_the_paper(case):
    values = ms.read_genes()[case["gene"]] | {"eta": case["eta"], "alpha": case["alpha"]}
    found = ms.estimate(translation.model, values, tol=0.01, observables="density")
    assert found.method == "closure" and found.series.order == 2
    assert (
        distance(found["density"].value, case["simulated_density"])
        < found["density"].relative_error + 2 * case["simulation_noise"]
    )
