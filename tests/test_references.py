import os
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from references import GENES, SMALL, dehp_current, distance, floats, options_of, values_of

import markovseries as ms
from markovseries.models import tasep, translation

LATTICES = {"tasep", "translation", "two_step", "asep", "langmuir", "collision", "bursty_entry"}
cases = pytest.mark.parametrize("case", SMALL, ids=lambda case: case["model"])


@cases
def test_exact_coefficients_digit_for_digit(cli, case):
    (found,) = cli(f"solve {case['model']} --order {case['order']} --exact --json", *options_of(case)).json()
    assert {name: found["observables"][name]["coefficients"] for name in case["coefficients"]} == case[
        "coefficients"
    ]


@cases
@pytest.mark.parametrize("engine", ["", "--engine graph"])
def test_float_coefficients(cli, case, engine):
    (found,) = cli(f"solve {case['model']} --order {case['order']} --json", engine, *options_of(case)).json()
    assert found["engine"] == ("sweep" if case["model"] in LATTICES and not engine else "graph")
    for name, expected in case["coefficients"].items():
        np.testing.assert_allclose(found["observables"][name]["coefficients"], floats(expected), 1e-10, 1e-10)


@cases
def test_series_simulation_and_exact_solve_agree(case):
    model = ms.load_model(case["model"])
    values = values_of(case) | {model.small: 0.02}
    series = ms.solve(model, 8, values).estimate()
    simulated = ms.simulate(model, values, events=3_000_000, seed=1)
    for name in series:
        assert np.all(
            np.abs(simulated[name].value - series[name].value)
            <= 5 * simulated[name].error + series[name].error
        )
        assert simulated[name].relative_error < 0.2
    if case["model"] not in ("telegraph", "batch_queue", "tandem_queue"):
        for name, exact in ms.steady_state(model, values).items():
            assert distance(series[name].value, exact.value) < 1e-5


@pytest.mark.parametrize("case", GENES, ids=lambda case: f"{case['gene']}-{case['eta']}")
def test_yeast_genes(case):
    values = ms.read_genes()[case["gene"]] | {"eta": case["eta"]}
    order = len(case["mean_density_coefficients"]) - 1
    series = ms.solve(translation.model, order, values)
    np.testing.assert_allclose(series["mean_density"].coefficients, case["mean_density_coefficients"], 1e-7)
    for found, expected in zip(series["density"].coefficients, case["density_coefficients"], strict=False):
        np.testing.assert_allclose(found, expected, 1e-7, 1e-9 * np.abs(expected).max())
    density = series.estimate()["density"]
    assert (
        distance(density.value, case["simulated_density"])
        < density.relative_error + 1.5 * case["simulation_noise"]
    )


@pytest.mark.parametrize("length", [1, 2, 5, 9])
def test_exact_steady_state_has_the_dehp_current(length):
    result = ms.steady_state(tasep.model, {"L": length, "alpha": 0.7, "beta": 0.4})
    assert result["current"].value == pytest.approx(dehp_current(length, 0.7, 0.4), rel=1e-12)


@pytest.mark.parametrize(
    "gene, current, density", [("YDR233C", 0.168462, 0.020964), ("YDR223W", 0.0266636, 0.00513)]
)
def test_two_step_reproduces_ciandrini_et_al(gene, current, density):
    model = ms.load_model("two_step")
    result = ms.solve(model, 3, ms.read_genes(model=model)[gene] | {"ell": 9}).estimate()
    assert result["current"].value == pytest.approx(current, rel=0.03)
    assert result["mean_density"].value == pytest.approx(density, rel=0.03)


@pytest.mark.skipif("TASEPY_DATA" not in os.environ, reason="TASEPY_DATA names no folder of TASEPy's results")
@pytest.mark.parametrize("size", [1, 2, 3])
@pytest.mark.parametrize("engine", ["graph", "sweep"])
def test_mathematica_results_published_with_tasepy(size, engine):
    def rows(name):
        text = Path(os.environ["TASEPY_DATA"], f"exact/{name}.csv").read_text()
        return np.array([line.replace('"', "").replace("*^", "e").split(",") for line in text.split()], float)

    *hops, exit_rate = rows("rates_L4").ravel()
    density, current = rows(f"rho-coeff_L4_ll{size}").T, rows(f"current-coeff_L4_ll{size}").ravel()
    series = ms.solve(
        tasep.model, len(current), {"L": 4, "ell": size, "omega": hops, "beta": exit_rate}, engine=engine
    )
    np.testing.assert_allclose(series["density"].coefficients[: len(density)], density, 1e-12, 1e-12)
    np.testing.assert_allclose(series["current"].coefficients[1:], current, 1e-12, 1e-12)
    states = ms.expand(tasep.model, 5, {"L": 4, "ell": size, "omega": hops, "beta": exit_rate})
    for pattern, *expected in rows(f"prob-coeff_L4_ll{size}"):
        particles = [tasep.P[site] for site, bit in enumerate(f"{pattern:04.0f}", 1) if bit == "1"]
        np.testing.assert_allclose(
            [states.coefficient(n, *particles) for n in range(6)], expected, 1e-12, 1e-12
        )


def test_g2_is_one_far_apart_and_zero_where_two_do_not_fit():
    values = {"L": 80, "ell": 3, "omega": np.random.default_rng(0).uniform(1, 4, 78), "mu": 0}
    g2, states = translation.g2(values), ms.expand(translation.model, 2, values)
    R = translation.R
    contact = (
        states.coefficient(2, R[10], R[13]) / states.coefficient(1, R[10]) / states.coefficient(1, R[13])
    )
    assert g2[8, 11] == pytest.approx(contact)
    assert g2[8, 70] == pytest.approx(1, abs=1e-6)
    assert g2[8, 8] == g2[8, 10] == 0


def test_alpha_eff_tends_to_its_first_order_value():
    values = {"L": 8, "ell": 2, "omega": 3, "beta": 2, "gamma": 1, "mu": 0, "alpha": Fraction(1, 10**7)}
    assert translation.alpha_eff(ms.steady_state(translation.model, values))[0] == pytest.approx(
        1.5e-7, rel=1e-5
    )


def test_effective_model_against_exact_solves():
    values = {"L": 8, "ell": 2, "omega": 3, "beta": 2, "eta": 0.3, "alpha": 0.1}
    found, full = translation.effective_model(values, tol=1e-6), ms.steady_state(translation.model, values)
    rate = full["current_in"].value / full["entry_free"].value
    plain = ms.steady_state(translation.model, values | {"eta": 0, "alpha": rate})
    assert found["alpha_eff"] == pytest.approx(rate, rel=1e-5)
    assert found["density"] == pytest.approx(
        distance(plain["density"].value, full["density"].value), abs=1e-5
    )
