"""Values that floats round or cannot hold, against exact arithmetic."""

from fractions import Fraction

import pytest
import sympy

import markovseries as ms
from markovseries.models import tasep

alpha = sympy.Symbol("alpha")


@pytest.mark.parametrize("exact", [False, True])
def test_rounding_does_not_move_a_site_across_a_guard(exact):
    rule = ms.Rule("loss", tasep.P[tasep.i] >> ms.nothing, 1, when=tasep.i <= 0.29 * tasep.L)
    model = tasep.model.variant(add=[rule], observables={"density": None})
    series = ms.solve(model, 1, {"L": 100, "beta": 1}, exact=exact)
    assert series["current"].coefficients[1] == 2**-29 and "density" not in series


def test_a_filling_that_is_whole_but_for_rounding():
    filling, P = sympy.Symbol("filling"), ms.Lattice(1, 100).particle("P")
    model = ms.Model([], observables={"count": ms.mean(P.all)}, initial=100 * filling * P)
    assert ms.steady_state(model, {filling: 0.07})["count"].value == 7


def test_a_number_beyond_the_range_of_floats_is_never_read_as_zero(cli):
    command = "solve tasep --order 1 --set L=2 --set beta=1e-400"
    (found,) = cli(command, "--exact --json").json()
    assert found["observables"]["density"]["coefficients"][1] == ["1", str(10**400)]
    assert "range of floats" in cli(command, status=2).err
    with pytest.raises(ms.InputError, match="range of floats"):
        ms.steady_state(tasep.model, {"L": 2, "alpha": 1, "beta": Fraction(1, 10**400)})


def test_a_rate_that_is_zero_only_in_exact_arithmetic_leads_nowhere():
    n, tenth = ms.counter("n"), sympy.Symbol("tenth")
    rules = [
        ms.Rule("up", ms.nothing >> n, 3 * tenth - n * tenth),
        ms.Rule("down", n >> ms.nothing, 1 + alpha),
    ]
    found = ms.expand(ms.Model(rules, alpha), 1, {"tenth": 0.1}, exact=True)
    assert len(found.states) == 4 and found.coefficients[0, 0] == Fraction(1000, 1366)


@pytest.mark.parametrize("model", [ms.load_model("tasep"), ms.Chain(lambda n: [(1 - n, 1)], 0)])
def test_values_that_are_no_mapping(model):
    with pytest.raises(ms.InputError, match="must map parameters to numbers"):
        ms.steady_state(model, 3)
