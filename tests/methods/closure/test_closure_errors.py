"""The errors of the closure, against exact solves, known phases and long simulations."""

from fractions import Fraction

import numpy as np
import pytest

import markovseries as ms
from markovseries._methods.closure import window_sequence
from markovseries.models import tasep
from support.references import dehp_current, distance
from support.shared_models import variant

P, i = tasep.P, tasep.i
paused = tasep.lattice.particle("paused", size=tasep.ell)
PAUSING = tasep.model.variant(
    add=[ms.Rule("pause", P[i] >> paused[i], 0.05), ms.Rule("resume", paused[i] >> P[i], 0.5)]
)


@pytest.mark.filterwarnings("ignore::markovseries.AccuracyWarning")
@pytest.mark.parametrize("entry, leaving", [(0.2, 0.6), (0.6, 0.2), (0.8, 0.9), (0.3, 0.31)])
def test_the_three_phases_and_the_edge_of_one(entry, leaving):
    found = ms.closure(tasep.model, {"L": 80, "alpha": entry, "beta": leaving}, window=5)
    truth = float(dehp_current(80, Fraction(str(entry)), Fraction(str(leaving))))
    assert abs(found["current"].value - truth) <= found["current"].error + 1e-6 and found.method == "closure"
    assert bool(found.warnings) == (leaving == 0.31)
    assert found["current"].relative_error < {0.6: 3e-4, 0.2: 1.5e-4, 0.9: 0.12, 0.31: 4.5}[leaving]


@pytest.mark.parametrize(
    "model, values",
    [
        (ms.load_model("asep"), {"alpha": 0.1, "beta": 0.6, "q": 0.5}),
        (ms.load_model("langmuir"), {"alpha": 0.2, "beta": 0.6, "attach": 0.1, "detach": 0.05}),
        (ms.load_model("collision"), {"alpha": 0.2, "beta": 0.6, "rescue": 0.01}),
        (ms.load_model("bursty_entry"), {"alpha": 0.4, "beta": 0.6, "k_on": 0.5, "k_off": 1}),
        (variant("kls"), {"alpha": 0.2, "beta": 0.6, "e": 0.5, "d": 0.2}),
        (PAUSING, {"alpha": 0.1, "beta": 0.6}),
    ],
    ids=lambda each: getattr(each, "name", ""),
)
def test_errors_cover_the_distance_to_a_simulation(model, values):
    values = values | {"L": 60}
    found, simulated = ms.closure(model, values), ms.simulate(model, values, events=2_000_000)
    for name, item in found.items():
        allowed = item.relative_error + 3 * simulated[name].relative_error
        assert distance(item.value, simulated[name].value) < allowed < 0.1


def test_on_the_line_of_a_wandering_shock_nothing_is_claimed(monkeypatch):
    monkeypatch.setattr(window_sequence, "_MOST_SWEEPS", 10_000)
    values = {"L": 100, "alpha": 0.3, "beta": 0.3}
    with pytest.raises(ms.ConvergenceError, match="shock"):
        ms.closure(tasep.model, values)
    found = ms.estimate(tasep.model, values, tol=0.1, observables="density")
    assert distance(found["density"].value, np.linspace(0.3, 0.7, 100)) < 0.1


@pytest.mark.filterwarnings("ignore::markovseries.AccuracyWarning")
def test_a_loop_correlates_particles_that_rarely_meet():
    loop = tasep.model.variant(
        add=[ms.Rule("again", P[12] >> P[1], 3)], observables={"pair": ms.mean(P[5] * P[6])}
    )
    found, exact = (
        method(loop, {"L": 12, "alpha": 0.003, "beta": 1})["pair"] for method in (ms.closure, ms.steady_state)
    )
    assert abs(found.value - exact.value) < found.error < found.value


CONTACT = [ms.Rule("seed", ms.nothing >> P[2], 1e-8), ms.Rule("death", P[i] >> ms.nothing, 1, when=i > 1)]
CONTACT += [ms.Rule(f"birth {k}", P[i] >> P[i] + P[i + k], 6, when=(i > 1) & (i + k > 1)) for k in (1, -1)]
POPULATIONS = {
    "breeding": CONTACT,
    "beside a busy site": [
        *CONTACT,
        ms.Rule("on", ms.nothing >> P[1], 90),
        ms.Rule("off", P[1] >> ms.nothing, 90),
    ],
    "holes": [
        ms.Rule("on", ms.nothing >> P[i], 1),
        ms.Rule("off", P[i] >> ms.nothing, 1e-8),
        *(
            ms.Rule(f"off {k}", P[i] >> ms.nothing, 4 * (1 - P[i + k]), when=(i + k > 0) & (i + k < 11))
            for k in (1, -1)
        ),
    ],
    "pairs": [
        ms.Rule("on", ms.nothing >> P[i] + P[i + 1], 0.2),
        ms.Rule("off", P[i] + P[i + 1] >> ms.nothing, 1),
    ],
}


@pytest.mark.parametrize("rules", POPULATIONS.values(), ids=POPULATIONS)
def test_what_happens_to_a_whole_population_gives_a_warning(rules):
    model, values = ms.Model(rules, observables={"density": ms.mean(P[i])}), {"L": 10, "ell": 1}
    with pytest.warns(ms.AccuracyWarning):
        assert ms.closure(model, values)["density"].relative_error > 0.9


@pytest.mark.filterwarnings("ignore::markovseries.AccuracyWarning")
def test_long_steps_need_windows_further_apart():
    model = tasep.model.variant(replace=[ms.Rule("hop", P[i] >> P[i + 4], 1)])
    found = ms.closure(model, {"L": 17, "alpha": 0.3, "beta": 0.35})["current"]
    assert abs(found.value - dehp_current(5, 0.3, 0.35)) < found.error < 0.016 * found.value


@pytest.mark.filterwarnings("ignore::markovseries.AccuracyWarning")
def test_differences_that_grow_with_the_window():
    """Against a backward bias, the current is set by the whole lattice."""
    model, values = ms.load_model("asep"), {"L": 13, "alpha": 0.01, "beta": 0.02, "q": 1.3}
    found, exact = (method(model, values)["current"] for method in (ms.closure, ms.steady_state))
    assert 0.01 * exact.value < abs(found.value - exact.value) < found.error < 0.075 * found.value


UPHILL = ms.load_model("asep").variant(defaults={"L": 10, "alpha": 1e-3, "beta": 1, "q": 3})


def diffusing(length, entry, leaving, *extra):
    A = ms.Lattice(1, length).particle("A")
    changes = [
        (ms.nothing >> A[1], entry),
        (A[i] >> A[i + 1], 1),
        (A[i + 1] >> A[i], 1),
        (A[length] >> ms.nothing, leaving),
    ]
    changes += [(A[source] >> A[target], rate) for source, target, rate in extra]
    rules = [ms.Rule(f"r{n}", *each) for n, each in enumerate(changes)]
    return ms.Model(rules, observables={"current": ms.flux("r3"), "pair": ms.mean(A[6] * A[7])})


def stalling():
    stalled = tasep.lattice.particle("stalled", size=tasep.ell)
    rules = [
        ms.Rule("stall", P[tasep.L] >> stalled[tasep.L], 1e-7),
        ms.Rule("clear", stalled[tasep.L] >> ms.nothing, 2e-5),
    ]
    return tasep.model.variant(
        add=rules, observables={"pair": ms.mean(P[1] * P[2])}, defaults={"L": 10, "alpha": 0.005, "beta": 1}
    )


def queueing(source, target, rate):
    jump = ms.Rule("jump", P[source] >> P[target], rate)
    return tasep.model.variant(add=[jump], defaults={"L": 12, "alpha": 0.01, "beta": 0.02})


def site_as_gate():
    A = ms.Lattice(1, 10).particle("A")
    changes = [(ms.nothing >> A[1], 3e-4), (A[1] >> ms.nothing, 1e-3), (ms.nothing >> A[2], 0.1 * (1 - A[1]))]
    changes += [(A[i] >> A[i + 1], 1, i > 1), (A[10] >> ms.nothing, 0.2)]
    return ms.Model(
        [ms.Rule(f"r{n}", *each) for n, each in enumerate(changes)], observables={"late": ms.mean(A[9])}
    )


def merging():
    A = ms.Lattice(1, 9).particle("A")
    changes = [
        (ms.nothing >> A[1], 0.003),
        (A[i] >> A[i + 1], 1),
        (A[i + 1] >> A[i], 1),
        (A[i] + A[i + 1] >> A[i], 0.03),
    ]
    return ms.Model(
        [ms.Rule(f"r{n}", *each) for n, each in enumerate(changes)], observables={"density": ms.mean(A[i])}
    )


def gated_jump():
    A, gate = ms.Lattice(1, 9).particle("A"), ms.counter("gate", 1)
    changes = [
        (ms.nothing >> gate, 0.1),
        (gate >> ms.nothing, 0.1),
        (ms.nothing >> A[i], gate),
        (A[i] >> ms.nothing, 1 - gate),
    ]
    rules = [ms.Rule(f"r{n}", *each) for n, each in enumerate([*changes, (A[1] >> A[9], 1e-4)])]
    return ms.Model(rules, observables={"jumps": ms.flux("r4")})


def blocked():
    lattice = ms.Lattice(1, 9)
    A, B = lattice.particle("A"), lattice.particle("B", size=2)
    changes = [(ms.nothing >> A[1], 0.0006), (A[i] >> A[i + 1], 1), (A[9] >> ms.nothing, 0.02)]
    changes += [(ms.nothing >> B[1], 0.002), (B[1] >> ms.nothing, 0.015)]
    return ms.Model(
        [ms.Rule(f"r{n}", *each) for n, each in enumerate(changes)],
        observables={"pair": ms.mean(A[8] * A[9])},
    )


@pytest.mark.filterwarnings("ignore::markovseries.AccuracyWarning")
@pytest.mark.parametrize(
    "model, most",  # about 1.5 times the relative errors that it reports
    [
        (diffusing(12, 0.2, 0.8, (9, 1, 9)), {"current": 1.8, "pair": 3.2}),
        (diffusing(12, 1e-4, 0.01), {"current": 1e-4, "pair": 0.025}),
        (blocked(), {"pair": 0.3}),
        (stalling(), {"density": 0.04, "mean_density": 0.03, "current": 0.022, "pair": 1.5}),
        (gated_jump(), {"jumps": 3}),
        (queueing(2, 11, 0.2), {"density": 0.28, "mean_density": 0.22, "current": 0.22}),
        (UPHILL, {"density": 0.46, "mean_density": 0.46, "current": 0.5}),
        (merging(), {"density": 1.6}),
        (site_as_gate(), {"late": 1.9}),
    ],
    ids=[f"model{n}" for n in range(9)],
)
def test_correlations_that_no_window_shows_are_in_the_error(model, most):
    exact, found = ms.steady_state(model), ms.closure(model, window=4)
    for name, item in found.items():
        assert distance(item.value, exact[name].value) * np.sum(exact[name].value) <= np.sum(item.error)
        assert item.relative_error < most[name]
    assert any("cannot be trusted" in each for each in found.warnings) == (max(most.values()) > 0.1)
