"""Counters with no maximum, against closed forms."""

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import markovseries as ms
from support.shared_models import variant

e = sympy.Symbol("e")
m, n = ms.counter("m"), ms.counter("n")


def birth_death(up, down, **observables):
    rules = [ms.Rule("up", ms.nothing >> n, up), ms.Rule("down", n >> ms.nothing, down)]
    return ms.Model(rules, observables=observables or {"mean": ms.mean(n)})


def assert_covers(found, truth, most=1e-9):
    assert abs(found.value - truth) <= found.error + 4e-16 * truth and found.error <= most * truth


@settings(max_examples=settings().max_examples // 8)
@given(*[st.floats(-0.7, 0.7).map(lambda x: round(10**x, 2))] * 4)
def test_two_stage_gene_expression(k, b, g, d):
    """The protein's Fano factor is 1 + b / (g + d): Thattai and van Oudenaarden, PNAS 98, 8614 (2001)."""
    values, per_k, fano = {"k": k, "b": b, "g": g, "d": d}, b / g / d, 1 + b / (g + d)
    series = ms.solve(variant("two_stage"), 3, values)
    for name, truth in {"protein": [0, per_k, 0, 0], "square": [0, per_k * fano, per_k**2, 0]}.items():
        assert (np.abs(series[name].coefficients - truth) <= series[name].rounding).all()
    for found in (series.estimate(), ms.steady_state(variant("two_stage"), values)):
        assert_covers(found["protein"], k * per_k)
        assert_covers(found["square"], k * per_k * fano + (k * per_k) ** 2)


@pytest.mark.parametrize("load", [1e-30, 0.5, 0.99])
def test_a_queue_and_its_far_tail(load):
    found = ms.steady_state(birth_death(load, 1, mean=ms.mean(n), far=ms.probability(n >= 200)))
    assert_covers(found["mean"], load / (1 - load))
    assert found["far"].value == pytest.approx(load**200, rel=1e-10, abs=0)


def test_the_series_of_a_queue_that_fills_without_the_small_parameter():
    model = birth_death(e + sympy.S.Half, 1).variant(small=e)
    assert list(ms.expand(model, 2)["mean"].coefficients) == pytest.approx([1, 4, 8], rel=1e-10)


@pytest.mark.parametrize(
    "up", [sympy.Piecewise((1, n < 60), (2000, True)), 5 + 3000 * n**4 / (n**4 + 500**4), sympy.Integer(8000)]
)
def test_a_peak_far_from_the_start(up):
    counts = np.arange(10_000)
    births = sympy.lambdify(e, up.xreplace({n: e, n.args[0]: e}))(counts * 1.0) + 0 * counts
    weights = special.softmax(np.append(0, np.cumsum(np.log(births / (counts + 1))))[:-1])
    assert ms.steady_state(birth_death(up, n))["mean"].value == pytest.approx(weights @ counts, rel=1e-9)


def test_far_events_in_one_counter_and_in_two():
    found = ms.steady_state(birth_death(1, 2, far=ms.probability(sympy.Eq(n, 333))))
    assert_covers(found["far"], 2.0**-334)
    rules = [ms.Rule("in", ms.nothing >> n, 1), ms.Rule("on", n >> m, 2), ms.Rule("out", m >> ms.nothing, 2)]
    tandem = ms.Model(rules, observables={"far": ms.probability((n >= 70) & (m >= 45))})
    assert_covers(ms.steady_state(tandem)["far"], 2.0**-115)


@pytest.mark.parametrize("rate", [1e-12, 1e-16, 1e-20])
def test_a_rare_spell_of_growth_makes_the_mean_infinite(rate):
    """It grows as exp(t) for an exponential time of mean 10, so its tail falls as n ** -0.1."""
    gate = ms.counter("gate", 1)
    rules = [ms.Rule("on", ms.nothing >> gate, rate), ms.Rule("off", gate >> ms.nothing, 0.1)]
    rules += [ms.Rule("up", ms.nothing >> n, 1 + 2 * gate * n), ms.Rule("down", n >> ms.nothing, n)]
    with pytest.raises(ms.InputError, match="a mean is infinite"):
        ms.steady_state(ms.Model(rules, observables={"n": ms.mean(n)}))


def test_a_long_way_back_is_no_second_peak():
    found = ms.solve(variant("two_stage"), 1, {"b": 100, "g": 1, "d": 0.1}, observables="protein")
    assert found["protein"].coefficients[1] == pytest.approx(1000, rel=1e-9)


def test_a_second_peak_that_needs_two_counters_to_be_high():
    def model(m, n):
        rules = [
            ms.Rule("transcribe", ms.nothing >> m, sympy.Piecewise((0.01, n < 120), (40, True))),
            ms.Rule("lose", m >> ms.nothing, m),
            ms.Rule("translate", ms.nothing >> n, m / 10),
            ms.Rule("decay", n >> ms.nothing, n / 100),
        ]
        return ms.Model(rules, observables={"mean": ms.mean(n)})

    capped = ms.steady_state(model(ms.counter("m", 100), ms.counter("n", 700)))["mean"].value
    assert ms.steady_state(model(m, n))["mean"].value == pytest.approx(capped, rel=1e-6)


def test_a_rule_that_fires_only_far_out():
    def model(n, flag):
        rules = [
            ms.Rule("up", ms.nothing >> n, 0.5),
            ms.Rule("down", n >> ms.nothing, 1),
            ms.Rule("set", ms.nothing >> flag, 1, when=n >= 150),
            ms.Rule("clear", flag >> ms.nothing, 2.0**-150),
        ]
        return ms.Model(rules, observables={"flag": ms.mean(flag)})

    capped, cut = (
        ms.steady_state(model(each, ms.counter("flag", 1)))["flag"].value
        for each in (ms.counter("n", 400), n)
    )
    assert capped > 0.1 and cut == pytest.approx(capped, rel=1e-9)


@pytest.mark.parametrize(
    "up, down", [(1, 1), (2, 1), (1 + n**2 / 500, n), (1 + n**2 / 10**6, n), (1, 0), (n + 1, n + 2)]
)
def test_a_counter_that_grows_for_ever_is_refused(up, down):
    with pytest.raises(ms.InputError, match="no steady state.*'n' grows"):
        ms.steady_state(birth_death(up, down))


def test_a_process_that_may_die_out_or_escape_is_refused():
    with pytest.raises(ms.InputError, match="no steady state"):
        ms.steady_state(birth_death(2 * n, n).variant(initial=5 * n))
    assert ms.steady_state(birth_death(n, 2 * n).variant(initial=5 * n))["mean"].value == 0


def between(first, last, inside, outside):
    return sympy.Piecewise((inside, (n >= first) & (n <= last)), (outside, True))


@pytest.mark.parametrize(
    "up, down, truth",
    [
        (0.1, between(30, 999, 0.05, 2), 998 + 1 / 19),
        (1, between(500, 500, 0, 2), 501),
        (1, between(600, 600, 1e-200, 2), 601),
        (1, 2**n, 0.4878904),
        (1, sympy.exp(n), 0.3345134),
        (1 + n**40 / (100**40 + n**40), n, 1),
    ],
)
def test_barriers_and_formulas_that_overflow_far_out(up, down, truth):
    assert ms.steady_state(birth_death(up, down))["mean"].value == pytest.approx(truth, rel=1e-6)


def test_an_observable_that_overflows_just_past_where_it_matters():
    assert_covers(ms.steady_state(birth_death(1, 2, power=ms.mean(1.9**n)))["power"], 10)


def test_the_small_parameter_may_act_only_far_out():
    """Each state above 200 gains the share e for each step up to it."""
    model = birth_death(1 + e * between(200, 10**9, 1, 0), 2).variant(small=e)
    truth = sum(2.0 ** -(k + 1) * (k - 200) * (k - 1) for k in range(200, 400))
    assert ms.solve(model, 1)["mean"].coefficients[1] == pytest.approx(truth, rel=1e-9, abs=0)


def test_a_tolerance_is_not_met_by_the_series_of_a_false_peak():
    model = birth_death(e, between(30, 29_999, 0.05, 2)).variant(small=e)
    with pytest.warns(ms.AccuracyWarning):
        ms.solve(model, 6).estimate(0.1)
    with pytest.raises(ms.ConvergenceError, match="no steady state"):
        ms.estimate(birth_death(e * (1 + n**2), n).variant(small=e), {e: 0.01}, tol=0.01)


def test_a_very_rare_source_that_drives_the_counter_far_up():
    def solved(rate, yield_, **options):
        rules = [
            ms.Rule("rare", ms.nothing >> m, rate),
            ms.Rule("lose", m >> ms.nothing, m),
            ms.Rule("make", ms.nothing >> n, 1 + yield_ * m),
            ms.Rule("decay", n >> ms.nothing, n),
        ]
        return ms.steady_state(ms.Model(rules, observables={"pairs": ms.mean(n * (n - 1))}), **options)[
            "pairs"
        ]

    assert_covers(solved(1e-15, 200), (1 + 200e-15) ** 2 + 200**2 * 1e-15 / 2)
    with pytest.raises(ms.Error):
        solved(1e-18, 1e9, memory=0.01)


def test_a_faint_power_law_makes_a_higher_moment_infinite():
    """While the gate is open n ** 2 grows at the rate 1.4, and the gate shuts at the rate 1."""
    gate = ms.counter("gate", 1)
    rules = [ms.Rule("on", ms.nothing >> gate, 1e-18), ms.Rule("off", gate >> ms.nothing, 1)]
    rules += [ms.Rule("up", ms.nothing >> n, 1 + 1.7 * gate * n), ms.Rule("down", n >> ms.nothing, n)]
    with pytest.raises(ms.InputError, match="a mean is infinite"):
        ms.steady_state(ms.Model(rules, observables={"square": ms.mean(n**2)}))
