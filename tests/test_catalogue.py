"""The models of the catalogue and their helpers, against published results and exact solves."""

from fractions import Fraction

import numpy as np
import pytest

import markovseries as ms
from markovseries.models import translation
from support.references import VARIANTS, assert_matches, distance


@pytest.mark.parametrize(
    "gene, current, density", [("YDR233C", 0.168462, 0.020964), ("YDR223W", 0.0266636, 0.00513)]
)
def test_two_step_reproduces_ciandrini_et_al(gene, current, density):
    model = ms.load_model("two_step")
    result = ms.solve(model, 3, ms.read_genes(model=model)[gene] | {"ell": 9}).estimate()
    assert result["current"].value == pytest.approx(current, rel=0.03)
    assert result["mean_density"].value == pytest.approx(density, rel=0.03)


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


@pytest.mark.parametrize(
    "name, source, renamed",
    [
        ("degradation", "degradation", {}),
        ("finite_pool", "pool_one", {}),
        ("slow_bond", "slow_bond_ring", {}),
        (
            "uorf",
            "uorf",
            {
                "u": "start",
                "e": "stop",
                "m": "main",
                "a": "ell_40s",
                "b": "ell_80s",
                "v": "scan",
                "w": "omega",
            }
            | {"k": "join", "res": "resume", "small": "subunits", "large": "ribosomes"},
        ),
    ],
)
def test_the_catalogue_has_them(name, source, renamed):
    case = VARIANTS[source]
    values = {renamed.get(key, key): value for key, value in case["set"].items()}
    expected = {renamed.get(key, key): rows for key, rows in case["coefficients"].items() if key != "decays"}
    assert_matches(ms.solve(ms.load_model(name), case["order"], values), expected)


def test_the_blockage_problem():
    """Costin, Lebowitz, Speer and Troiani: on a long enough half-filled ring the series has no L in it."""
    published = [0, 1, Fraction(-3, 2), Fraction(19, 16), Fraction(-21535, 27648)]
    for length in (8, 12):
        assert (
            list(ms.solve(ms.load_model("slow_bond"), 4, {"L": length}, exact=True)["current"].coefficients)
            == published
        )
    current = ms.solve(ms.load_model("slow_bond"), 2, {"L": 50, "N": 20})["current"]
    assert list(current.coefficients) == pytest.approx(published[:3])


def test_the_first_order_on_the_network_of_braess():
    """A particle alone visits the nodes with the chances 1, 1, 1/2, 3/4, 1 and 1."""
    density = ms.solve(ms.load_model("network"), 1, {"beta": 2}, exact=True)["density"].coefficients[1]
    assert list(density) == [1, 1, 0.5, 0.75, 1, 0.5]
