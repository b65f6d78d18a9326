"""Warnings of what lies beyond the order, against exact solves of models with rare and slow events."""

import numpy as np
import pytest
import sympy

import markovseries as ms
from markovseries.models import tasep, telegraph
from markovseries.models.tasep import P, i
from support import rare_cases
from support.references import distance
from support.shared_models import variant

e = sympy.Symbol("e")
quiet = pytest.mark.filterwarnings("ignore::markovseries.AccuracyWarning")
LEAKY = {"s1": 3, "s2": 6, "v": 1, "w": 1, "beta": 1, "p": "499/500", "k": "1/200", "alpha": 0.01}
TWO_STAGE = {"b": 20, "g": 1, "d": 0.1}


@pytest.mark.slow
def test_a_slice_of_the_benchmark():
    rows = [row for seed in range(40) for found in rare_cases.judge(seed).values() for row in found]
    true, reported, warned = np.array(rows).T
    assert len(rows) > 600 and not rare_cases.is_confidently_wrong(true, reported, warned).any()
    assert rare_cases.is_honest(true, reported).mean() >= 0.98
    assert np.mean(reported[true < 0.001] < 0.02) > 0.8


@pytest.mark.parametrize(
    "name, observable, values",
    [
        ("leaky_scanning", "density", LEAKY | {"L": 7}),
        ("bridge", "plus", {"L": 6, "q": "1/1000", "c": "1/100", "beta": 1, "alpha": 0.003}),
    ],
)
def test_a_rare_branch_that_is_slow_and_fills(name, observable, values):
    truth = ms.steady_state(variant(name), values)[observable].value
    with pytest.warns(ms.AccuracyWarning, match="can stay in one state for a time of (2e\\+02|1e\\+03)"):
        found = ms.solve(variant(name), 2, values, observables=[observable]).estimate()[observable]
    assert 0.1 < distance(found.value, truth) < found.relative_error < 0.6


@quiet
def test_a_slow_branch_is_seen_on_a_long_lattice_and_after_saving(tmp_path):
    model = variant("leaky_scanning")
    (scanning,) = (rule.change.takes for rule in model.rules if rule.name == "scan")
    model = model.variant(observables={"queued": ms.mean(scanning.subs(i, 198))})
    series = ms.solve(model, 2, LEAKY | {"L": 300, "s1": 100, "s2": 200})
    series.save(tmp_path / "series.json")
    found, loaded = series.estimate(), ms.load(tmp_path / "series.json").estimate()
    assert series.engine == "sweep" and found["queued"].relative_error > 0.1
    assert [item.relative_error for item in loaded.values()] == [
        item.relative_error for item in found.values()
    ]


@quiet
@pytest.mark.parametrize("seed", [185, 263, 379, 413, 495, 499, 853, 2103, 2526, 2531, 2563])
def test_rare_observables_and_traps_beyond_the_order(seed):
    case = rare_cases.draw(seed)
    for name in case.exact:
        for order in rare_cases.ORDERS:
            found = ms.solve(case.model, order, case.values, observables=[name]).estimate()
            ((true, reported, warned),) = rare_cases.compare(found, {name: case.exact[name]})
            assert not rare_cases.is_confidently_wrong(true, reported, warned), (name, order)


def test_a_series_that_ends_is_known_to_have_ended(tmp_path):
    series = ms.solve(variant("two_stage_capped"), 4, TWO_STAGE | {"cap": 1000, "k": 0.05})
    series.save(tmp_path / "series.json")
    for found in (series.estimate(), ms.load(tmp_path / "series.json").estimate()):
        assert found["protein"].value == pytest.approx(10, rel=1e-12)
        assert found["square"].value == pytest.approx(10**2 + 10 * (1 + 20 / 1.1), rel=1e-12)
        assert max(item.relative_error for item in found.values()) < 1e-10
    with pytest.warns(ms.AccuracyWarning):  # The mean would pass the cap.
        assert series.estimate(6)["protein"].relative_error > 0.1
    values = {"k_on": 1, "k_off": 3, "delta": 1, "rho": 400}
    found = ms.solve(telegraph.model, 2, values, observables=["mean", "pairs"]).estimate()
    assert (found["mean"].value, found["pairs"].value) == pytest.approx((100, 16000))
    assert found["pairs"].relative_error < 1e-12


@pytest.mark.parametrize(
    "service", [lambda n: sympy.Min(n, 20), lambda n: n + 1, lambda n: n * n / (n + 1e-9)]
)
def test_a_queue_that_only_looks_linear_is_not_taken_to_end(service):
    n = ms.counter("n")
    rules = [ms.Rule("in", ms.nothing >> n, e), ms.Rule("out", n >> ms.nothing, service(n))]
    assert ms.solve(ms.Model(rules, e, {"n": ms.mean(n)}), 3).diagnostics.terminations == {}


n, gate = ms.counter("n"), ms.counter("gate", 1)


def queue(arrival=e, service=n, extra=(), observed=n):
    rules = [ms.Rule("in", ms.nothing >> n, arrival), ms.Rule("out", n >> ms.nothing, service), *extra]
    return ms.Model(rules, e, {"x": ms.mean(observed)})


LATCH = [ms.Rule("on", ms.nothing >> gate, 1, n >= 12), ms.Rule("off", gate >> ms.nothing, 1e-20)]
SECOND_WELL = sympy.Piecewise((0.01, (n >= 8) & (n < 25)), (n, True))


@quiet
@pytest.mark.parametrize(
    "model, at, orders, truth",
    [
        (queue(extra=LATCH, observed=n + gate), 0.5, (4, 12, 20, 30), 1.5),
        (queue(e * (1 + n * (n - 1) / 5), n + n * (n - 1) * (n - 2) / 800), 0.5, (3, 6, 20), 64.7114),
        (queue(e * (1 + n * (n - 1) / 10), n + n * (n - 1) * (n - 2) / 3000), 0.5, (3, 12), 118.808),
        (queue(sympy.Piecewise((e, n < 8), (100 * e, True))), 0.5, (6, 8, 9, 24), 49.9998),
        (queue(service=SECOND_WELL), 0.1, (2, 7, 8, 9, 12), 23.8929),
        (queue(arrival=e / (1 + (100 * e) ** 8)), 0.02, (2, 6, 9), 0.02 / 257),
        (queue(arrival=e / (1 + (100 * e) ** 3)), 0.01, (2, 3), 0.005),
        (queue(service=n * (1 + 10**6 * e**3)), 0.01, (2, 3), 0.005),
        (queue(extra=[ms.Rule("batch", ms.nothing >> 50 * n, 100 * e**3)]), 0.01, (2,), 0.015),
        (queue(observed=n + 10**6 * n * (n - 1) * (n - 2) * (n - 3)), 0.02, (2, 3), 0.18),
    ],
)
def test_what_lies_beyond_the_order_is_warned_of(model, at, orders, truth):
    for order in orders:
        found = ms.solve(model, order, {"e": at}).estimate()
        assert found.warnings or abs(found["x"].value - truth) <= 2 * found["x"].error, order


@pytest.mark.parametrize("followers, slow", [(2, 1e-12), (4, 1e-6)])
def test_a_jam_of_more_particles_than_the_order_on_a_long_lattice(followers, slow):
    crowd = sympy.prod(P[tasep.L - k] for k in range(1, followers + 1))
    model = tasep.model.variant(replace=[ms.Rule("exit", P[tasep.L] >> ms.nothing, 1 - (1 - slow) * crowd)])
    with pytest.warns(ms.AccuracyWarning, match="can stay in one state"):
        ms.solve(model, 2, {"L": 100, "alpha": 0.02}, observables=["mean_density"]).estimate()


def test_a_slow_gate_that_nothing_reads_does_not_spoil_a_series_that_ends():
    gating = [ms.Rule("on", ms.nothing >> gate, e / 10**6), ms.Rule("off", gate >> ms.nothing, 0.01)]
    found = ms.solve(queue(extra=gating), 2, {"e": 0.5}).estimate()["x"]
    assert found.value == pytest.approx(0.5) and found.error < 1e-12


@pytest.mark.parametrize(
    "count, length, order, leak, alpha", [(3, 12, 2, 1e-4, 0.03), (5, 300, 3, 1e-6, 0.1)]
)
def test_the_flux_of_a_rule_over_more_particles_than_the_order(count, length, order, leak, alpha):
    queued = sum((P[i + k] for k in range(1, count)), P[i])
    rules = [ms.Rule("leak", P[i] >> ms.nothing, leak), ms.Rule("rescue", queued >> ms.nothing, 10)]
    model = tasep.model.variant(add=rules, observables={"lost": ms.flux("leak", "rescue")})
    with pytest.warns(ms.AccuracyWarning, match="error of lost"):
        ms.solve(model, order, {"L": length, "beta": 1, "alpha": alpha}, observables=["lost"]).estimate()


def stalling(power):
    stalled = tasep.lattice.particle("stalled", tasep.ell)
    rules = [
        ms.Rule("stall", P[3] >> stalled[3], tasep.alpha**power),
        ms.Rule("resume", stalled[3] >> P[3], 1e-6),
    ]
    return tasep.model.variant(add=rules)


def pooled(by_counter):
    free = ms.counter("free", 4)
    if not by_counter:
        return tasep.model.variant(replace=[ms.Rule("entry", ms.nothing >> P[1], tasep.alpha, P.all < 4)])
    rules = [ms.Rule("entry", free >> P[1], tasep.alpha), ms.Rule("exit", P[tasep.L] >> free, 1)]
    return tasep.model.variant(replace=rules, initial=4 * free, defaults={"beta": None})


BREAKDOWN = [ms.Rule("fail", ms.nothing >> gate, e**3), ms.Rule("mend", gate >> ms.nothing, 1e-5)]
BURST = ms.Rule("burst", ms.nothing >> 30 * n, 100 * e**5)
SITES = ms.Lattice(1, 60).particle("S")
ADSORPTION = [ms.Rule("on", ms.nothing >> SITES[i], e), ms.Rule("off", SITES[i] >> ms.nothing, 1)]


@pytest.mark.parametrize(
    "model, order, values, name",
    [
        (stalling(3), 2, {"L": 5, "beta": 1, "alpha": 0.05}, "current"),
        (stalling(4), 3, {"L": 200, "beta": 1, "alpha": 0.05}, "current"),
        (queue(extra=BREAKDOWN, observed=1 - gate), 2, {"e": 0.03}, "x"),
        (queue(service=1, extra=[BURST], observed=sympy.Min(n, 1)), 3, {"e": 0.1}, "x"),
        (pooled(False), 2, {"L": 100, "beta": 1, "alpha": 0.05}, "current"),
        (pooled(True), 2, {"L": 100, "alpha": 0.05}, "current"),
        (ms.Model(ADSORPTION, e, {"few": ms.probability(SITES.all <= 5)}), 2, {"e": 0.1}, "few"),
    ],
)
def test_high_powers_and_whole_lattice_counts_are_warned_of(model, order, values, name):
    """In each case the estimate is over 20% off, by flow balance, Erlang's formula or the binomial law."""
    with pytest.warns(ms.AccuracyWarning, match="cannot be trusted"):
        ms.solve(model, order, values, observables=[name]).estimate()
