"""The sweep engine, against the graph engine and exact coefficients."""

from fractions import Fraction

import numpy as np
import pytest
import sympy

import markovseries as ms
from markovseries._methods.series.sweep import levels, passes
from markovseries.models import tasep
from markovseries.models.tasep import P, i
from support.references import VARIANTS, assert_matches, assert_same
from support.shared_models import variant

e, alpha = sympy.symbols("e alpha")


@pytest.mark.parametrize(
    "name, values",
    [
        ("translation", {"omega": 4, "eta": 0.99}),
        ("translation", {"omega": np.linspace(1, 9, 28), "mu": 0.1}),
        ("two_step", {"k": 3}),
        ("asep", {"beta": 1, "q": 1}),
        ("langmuir", {"beta": 1, "attach": 0.5, "detach": 0.1}),
        ("collision", {"beta": 0.5, "rescue": 2}),
        ("bursty_entry", {"beta": 0.5, "k_on": 2, "k_off": 1}),
    ],
)
def test_two_threads_match_the_graph_engine(monkeypatch, name, values):
    monkeypatch.setattr(passes, "_STATES_PER_PIECE", 10)
    model, values = ms.load_model(name), values | {"L": 30, "ell": 3}
    assert_same(
        ms.solve(model, 3, values, engine="sweep", cores=2), ms.solve(model, 3, values, engine="graph")
    )


def slowed_and_switched():
    lattice = ms.Lattice(1, tasep.L)
    A, B = (lattice.particle(name, 2) for name in "AB")
    rules = [
        ms.Rule("entry", ms.nothing >> A[1], e),
        ms.Rule("load", A[i] >> B[i], 2 - 1.9 * lattice[i - 2]),
        ms.Rule("unload", B[i] >> A[i], 1 + 3 * lattice[i + 2]),
        ms.Rule("hop", B[i] >> A[i + 1], 1 - lattice[i + 3] / 2),
        ms.Rule("swap", A[i] + B[i + 2] >> B[i] + A[i + 2], 5),
        ms.Rule("exit", B[tasep.L] >> ms.nothing, 1),
    ]
    return ms.Model(rules, e, {"loaded": ms.mean(B[i])})


WATCHFUL = tasep.model.variant(replace=[ms.Rule("hop", P[i] >> P[i + 1], 1 - P[i + 2] / 2)])


@pytest.mark.parametrize(
    "model, order, values",
    [
        (variant("kls"), 2, {"L": 50, "e": "9/10", "d": 0, "beta": 1}),
        (variant("kls"), 4, {"L": 9, "e": "-999/1000", "d": "1/2", "beta": 1}),
        (WATCHFUL, 3, {"L": 25, "beta": 1}),
        (slowed_and_switched(), 3, {"L": 8}),
    ],
)
def test_the_sweep_takes_neighbours_without_iteration(monkeypatch, model, order, values):
    monkeypatch.setattr(levels, "fixed_point", None)
    found, exact = ms.solve(model, order, values, engine="sweep"), ms.solve(model, order, values, exact=True)
    for name, terms in exact.items():
        truth = terms.coefficients.astype(float)
        assert (np.abs(found[name].coefficients - truth) <= found[name].rounding).all()
        np.testing.assert_allclose(found[name].coefficients, truth, rtol=0, atol=1e-11 * np.abs(truth).max())


def test_a_long_lattice_with_a_watchful_hop():
    long, short = (ms.solve(WATCHFUL, 3, {"L": length, "beta": 1}) for length in (300, 40))
    assert long.engine == "sweep"
    # The exit is too far away to change the current at these orders.
    np.testing.assert_allclose(long["current"].coefficients, short["current"].coefficients, rtol=1e-7)


def test_a_rate_that_a_neighbour_all_but_stops_keeps_its_digits():
    values = {"L": 6, "e": Fraction(1, 10**9) - 1, "d": 0, "beta": 1}
    found, exact = (ms.solve(variant("kls"), 3, values, exact=exact) for exact in (False, True))
    assert "lose digits" in found.fallback
    np.testing.assert_allclose(
        found["density"].coefficients, exact["density"].coefficients.astype(float), 1e-9
    )


def test_a_branch_and_an_obstacle_can_be_rewritten_for_the_sweep():
    case, P = VARIANTS["branch"], ms.Lattice(1, 6).particle("P")
    rules = [
        ms.Rule("entry", ms.nothing >> P[1], alpha),
        ms.Rule("hop", P[i] >> P[i + 1], 1, when=sympy.Ne(i, 2) & sympy.Ne(i, 4)),
        ms.Rule("toB", P[2] >> P[3], sympy.Rational(1, 3)),
        ms.Rule("toC", P[2] >> P[5], sympy.Rational(2, 3)),
        ms.Rule("outB", P[4] >> ms.nothing, sympy.Rational(1, 2)),
        ms.Rule("outC", P[6] >> ms.nothing, 2),
    ]
    series = ms.solve(ms.Model(rules, alpha, {"currentB": ms.flux("outB")}), 4, engine="sweep")
    assert_matches(series, {"currentB": case["coefficients"]["currentB"]})
    assert "end to end" in ms.solve(variant("branch"), 1, case["set"]).fallback

    case, obstacle, P = VARIANTS["defects"], ms.counter("obstacle", 1), tasep.P
    gated = tasep.model.variant(
        replace=[ms.Rule("hop", P[i] >> P[i + 1], 1, when=sympy.Ne(i, 3) | (obstacle < 1))],
        add=[
            ms.Rule("bind", ms.nothing >> obstacle, (1 - P[4]) / 2),
            ms.Rule("unbind", obstacle >> ms.nothing, sympy.Rational(1, 3)),
        ],
    )
    series = ms.solve(gated, 4, {"L": 6, "beta": 1}, engine="sweep")
    assert_matches(series, {"density": case["coefficients"]["density"]})
    assert "obstacle a counter" in ms.solve(variant("defects"), 1, case["set"]).fallback
