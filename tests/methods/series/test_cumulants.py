"""Cumulants of a count, against a dense tilted generator and published formulas."""

from fractions import Fraction

import numpy as np
import pytest
import sympy
from hypothesis import given, settings

import markovseries as ms
from markovseries.models import tasep
from support.random_models import specs
from support.shared_models import NOISY

e = sympy.Symbol("e")
pytestmark = pytest.mark.filterwarnings("ignore::markovseries.AccuracyWarning")
gate = ms.counter("gate", 1)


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
