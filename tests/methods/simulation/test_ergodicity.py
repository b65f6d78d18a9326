"""The warnings of a simulation, against models with states that a run does not visit."""

import pytest
import sympy

import markovseries as ms
from support.shared_models import variant

e = sympy.Symbol("e")
n = ms.counter("n")


def single_server(arrival, **options):
    rules = [ms.Rule("in", ms.nothing >> n, arrival), ms.Rule("out", n >> ms.nothing, 1)]
    return ms.Model(rules, e, {"mean": ms.mean(n)}, **options)


def test_simulation_admits_what_it_cannot_see():
    model, values = (
        ms.load_model("repairable"),
        {"n": 4, "k": 4, "weight": 1, "mu": 1, "common": 0, "lam": 1e-5},
    )
    with pytest.warns(ms.AccuracyWarning, match="stayed 0"):
        ms.simulate(model, values, events=10_000)
    with pytest.raises(ms.ConvergenceError, match="still 0"):
        ms.simulate(model, values, tol=0.1, events=100_000)
    with pytest.raises(ms.ConvergenceError, match="drift"):
        ms.simulate(single_server(e), {"e": 2}, tol=0.1, events=1_000_000)


def test_a_simulation_runs_on_for_a_rare_rule_or_says_so():
    model, values = variant("rare_defect"), {"alpha": 0.1}
    found = ms.simulate(model, values, tol=0.02)
    assert found["density"].value.sum() == pytest.approx(1.2176, rel=0.06)
    for limits in ({"events": 20_000}, {"events": 40_000, "tol": 0.05}):
        with pytest.warns(ms.AccuracyWarning, match="Rule '(un)?bind' can fire"):
            ms.simulate(model, values, **limits)


def test_a_simulation_finds_a_well_that_it_has_not_visited():
    """Schloegl's model has two rules, and both fire all the time in either well."""
    n = ms.counter("n")
    rules = [
        ms.Rule("birth", ms.nothing >> n, e + 0.015 * n * (n - 1)),
        ms.Rule("death", n >> ms.nothing, 3.5 * n + 1e-5 * n * (n - 1) * (n - 2)),
    ]
    with pytest.warns(ms.AccuracyWarning, match="slow to return"):
        found = ms.simulate(ms.Model(rules, e, {"n": ms.mean(n)}), {"e": 50}, tol=0.02, events=2_000_000)
    assert found["n"].value < 100


def test_a_simulation_finds_an_extinction_that_it_has_not_seen():
    n = ms.counter("n", 200)
    rules = [ms.Rule("infect", n >> 2 * n, e * n * (200 - n)), ms.Rule("heal", n >> ms.nothing, n)]
    with pytest.warns(ms.AccuracyWarning, match="can reach 'empty', which it never leaves"):
        ms.simulate(ms.Model(rules, e, {"n": ms.mean(n)}, initial=100 * n), {"e": 0.02})


m = ms.counter("m")


def queue(arrival=e, service=n, extra=(), observed=n):
    rules = [ms.Rule("in", ms.nothing >> n, arrival), ms.Rule("out", n >> ms.nothing, service), *extra]
    return ms.Model(rules, e, {"x": ms.mean(observed)})


def test_a_simulation_finds_a_slow_branch_of_a_rule_that_fires_often():
    up = sympy.Piecewise((1e-12, sympy.Eq(m, 1)), (1, m < 4), (0, True))
    down = sympy.Piecewise((1e-12, sympy.Eq(m, 2)), (1, True))
    model = queue(
        extra=[ms.Rule("up", ms.nothing >> m, up), ms.Rule("down", m >> ms.nothing, down)], observed=m
    )
    with pytest.warns(ms.AccuracyWarning, match="slow to return"):
        ms.simulate(model, {"e": 0.5}, events=200_000)
