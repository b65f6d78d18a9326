"""Series and steady states as formulas, against published ones and exact numbers."""

import subprocess
import sys

import pytest
import sympy
from sympy import Eq

import markovseries as ms
from markovseries import stationary
from markovseries.models import tasep, telegraph
from markovseries.models.tasep import alpha
from markovseries.models.translation import R, beta, model, mu
from support.closed_forms import UNIFORM
from support.references import dehp_current
from support.shared_models import NOISY

CURRENT = stationary("current")


@pytest.mark.parametrize("length", range(1, 7))
def test_dehp_series_with_symbolic_beta(length):
    found = ms.derive(tasep.model, length + 3, {"L": length, "ell": 1, "omega": 1}, observables="current")
    top, bottom = sympy.fraction(sympy.cancel(dehp_current(length, tasep.alpha, beta)))
    remainder = sympy.Poly(sympy.expand(found["current"](tasep.alpha) * bottom - top), tasep.alpha)
    assert min(power for (power,) in remainder.monoms()) > length + 3


def test_factorial_moments_of_the_telegraph_model():
    """Peccoud and Ycart, Theor. Popul. Biol. 48, 222 (1995)."""
    on, off, delta = telegraph.k_on, telegraph.k_off, telegraph.delta
    moments = {f"m{n}": ms.mean(sympy.prod(telegraph.m - k for k in range(n))) for n in range(1, 5)}
    found = ms.derive(telegraph.model.variant(observables=moments), 5)
    for n in range(1, 5):
        expected = sympy.prod((on + k * delta) / (on + off + k * delta) / delta for k in range(n))
        assert list(found[f"m{n}"].coefficients) == [expected * int(k == n) for k in range(6)]


def test_any_subset_of_the_rates_can_stay_symbolic():
    w, numbers = sympy.Symbol("w"), {"L": 5, "ell": 2, "beta": 3, "gamma": 1}
    found = ms.derive(model, 2, numbers | {"omega": [w, 2, w / 2]})
    exact = ms.expand(model, 2, numbers | {"omega": [4, 2, 2], "mu": "1/7"}, exact=True)
    point = {w: 4, mu: sympy.Rational(1, 7)}
    assert found["current"].coefficients[2].subs(point) == exact["current"].coefficients[2]
    assert found.coefficient(2, R[2], R[5]).subs(point) == exact.coefficient(2, R[2], R[5])


@pytest.mark.parametrize("length", [1, 2, 4])
def test_the_exact_steady_state_as_formulas(length):
    found = ms.derive_steady_state(tasep.model, UNIFORM | {"L": length})
    assert sympy.cancel(found["current"] - dehp_current(length, alpha, beta)) == 0
    assert sympy.cancel(sum(found.probabilities.values())) == 1 and len(found["density"]) == length
    claim = Eq(CURRENT, sympy.factor(dehp_current(length, alpha, beta)))
    assert ms.verify(tasep.model, claim, values=UNIFORM | {"L": length}).status == "proved"


@pytest.mark.filterwarnings("ignore::markovseries.AccuracyWarning")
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


@pytest.mark.skipif(sys.platform != "linux", reason="ulimit -v is enforced on Linux")
def test_formulas_do_not_abort_python_under_ulimit():
    command = 'ulimit -v 2500000; exec "$0" -m markovseries formulas tasep --order 3 --set L=12 --memory 50'
    run = subprocess.run(
        ["bash", "-c", command, sys.executable],
        capture_output=True,
        text=True,
        env={"OPENBLAS_NUM_THREADS": "1"},
    )
    assert run.returncode == 2 and "A formula on the way" in run.stderr
