"""Coefficients of the series, against the reference files and published results."""

import os
from pathlib import Path

import numpy as np
import pytest

import markovseries as ms
from markovseries.models import tasep, translation
from support.references import GENES, SMALL, VARIANTS, assert_matches, distance, floats, options_of
from support.shared_models import variant, variant_path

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


@pytest.mark.parametrize("name", VARIANTS)
def test_in_floats_and_exactly(name, cli):
    case = VARIANTS[name]
    for engine in ("graph", None):
        assert_matches(
            ms.solve(variant(name), case["order"], case["set"], engine=engine), case["coefficients"]
        )
    path = variant_path(name)
    (found,) = cli("solve", path, f"--order {case['order']} --exact --json", *options_of(case)).json()
    assert {key: each["coefficients"] for key, each in found["observables"].items()} == case["coefficients"]
