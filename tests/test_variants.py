"""Published variants, as a user would declare them, against exact coefficients from a dense solver."""

import subprocess
import sys
from fractions import Fraction

import numpy as np
import pytest
import sympy
from rare_cases import variant
from references import ROOT, VARIANTS, floats, options_of

import markovseries as ms
from markovseries._base import tiers
from markovseries._linalg.solvers import factorise as linear
from markovseries._states import rule_dynamics as dynamics
from markovseries._states import statespace
from markovseries.models import tasep

alpha, beta, i = sympy.symbols("alpha beta i")


def assert_matches(series, expected):
    for name, rows in expected.items():
        assert (np.abs(series[name].coefficients - floats(rows)) <= series[name].rounding).all(), name
        assert series[name].rounding.max() < 1e-9 * np.abs(floats(rows)).max()


@pytest.mark.parametrize("name", VARIANTS)
def test_in_floats_and_exactly(name, cli):
    case = VARIANTS[name]
    for engine in ("graph", None):
        assert_matches(
            ms.solve(variant(name), case["order"], case["set"], engine=engine), case["coefficients"]
        )
    path = ROOT / f"tests/variants/{name}.py"
    (found,) = cli("solve", path, f"--order {case['order']} --exact --json", *options_of(case)).json()
    assert {key: each["coefficients"] for key, each in found["observables"].items()} == case["coefficients"]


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


def test_holes_in_a_long_full_lattice_mirror_particles_on_an_empty_one():
    holes = ms.solve(variant("small_beta"), 3, {"L": 40, "alpha": 0.75})
    particles = ms.solve(tasep.model, 3, {"L": 40, "beta": 0.75}, engine="sweep")
    mirrored = np.eye(4, 1) - particles["density"].coefficients[:, ::-1]
    np.testing.assert_allclose(holes["density"].coefficients, mirrored, atol=1e-9)


@pytest.mark.parametrize("name", ["defects", "degradation", "kls", "small_beta"])
def test_kernels_give_the_same_bits_as_plain_python(monkeypatch, name):
    def solved(loading_seconds):
        monkeypatch.setattr(tiers, "_LOADING_SECONDS", loading_seconds)
        monkeypatch.setattr(tiers, "_COMPILING_SECONDS", loading_seconds)
        return ms.expand(variant(name), 3, VARIANTS[name]["set"])

    compiled = solved(-1)
    monkeypatch.setattr(tiers.Tiered, "for_steps", lambda kernel, steps: kernel._interpreted)
    plain = solved(np.inf)
    assert plain.states == compiled.states and (plain.coefficients == compiled.coefficients).all()
    assert all((plain[key].rounding == compiled[key].rounding).all() for key in plain)


@pytest.mark.parametrize("name", ["pool_one", "small_beta"])
def test_states_are_read_in_chunks(monkeypatch, name):
    for module in (dynamics, statespace):
        monkeypatch.setattr(module, "STATES_PER_CHUNK", 7)
    monkeypatch.setattr(dynamics, "_TERMS_PER_CHUNK", 1)
    case = VARIANTS[name]
    assert_matches(ms.solve(variant(name), 4, case["set"], engine="graph"), case["coefficients"])


def test_rounding_covers_the_pivots_of_a_stiff_closed_class():
    e, P = sympy.Symbol("e"), ms.Lattice(0, 9).particle("P")
    exponents = {(0, 1): -1, (0, 8): -3, (1, 2): -3, (2, 1): -6, (2, 3): 0, (3, 2): 2, (3, 4): -1, (4, 5): 2}
    exponents |= {(5, 4): 0, (5, 6): 2, (6, 5): -6, (6, 7): 3, (7, 6): 5, (7, 8): -4, (8, 7): -1, (8, 0): -4}
    moves = [(*pair, sympy.Integer(10) ** n) for pair, n in exponents.items()] + [
        (9, 0, e),
        (4, 9, 10 * e**2),
        (3, 4, e),
    ]
    rules = [ms.Rule(f"r{n}", P[a] >> P[b], rate) for n, (a, b, rate) in enumerate(moves)]
    model = ms.Model(rules, e, {"density": ms.mean(P[i])}, initial=P[9])
    found, exact = (ms.solve(model, 3, exact=exact)["density"] for exact in (False, True))
    assert (np.abs(found.coefficients - exact.coefficients.astype(float)) <= found.rounding).all()


def test_a_class_that_is_rarely_left_at_first_order_adds_no_pole():
    e, n = sympy.Symbol("e"), ms.counter("n", 2)
    rules = [
        ms.Rule("start", ms.nothing >> n, e / 3, when=n < 1),
        ms.Rule("rise", n >> 2 * n, sympy.Rational(1, 10**7) + e / 7),
        ms.Rule("fall", 2 * n >> n, 1),
        ms.Rule("reset", 2 * n >> ms.nothing, e**2),
    ]
    model = ms.Model(rules, e, {"empty": ms.probability(n < 1)})
    assert_matches(ms.solve(model, 4), {"empty": ms.solve(model, 4, exact=True)["empty"].coefficients})


@pytest.mark.parametrize("slow", [1, 1e-7, 1e-13, 1e-18])
def test_a_wide_cycle_with_a_slow_switch(monkeypatch, slow):
    """The switch ignores the lattice, and is on with the chance (1 + alpha) / (3 + alpha)."""
    monkeypatch.setattr(linear, "WIDEST_FRONT", 10)
    switch, P = ms.counter("switch", 1), ms.Lattice(1, 7).particle("P")
    rules = [
        ms.Rule("bind", ms.nothing >> P[i], 1 + 3 * switch + alpha),
        ms.Rule("unbind", P[i] >> ms.nothing, 2),
        ms.Rule("hop", P[i] >> P[i + 1], 1),
        ms.Rule("on", ms.nothing >> switch, slow * (1 + alpha)),
        ms.Rule("off", switch >> ms.nothing, 2 * slow),
    ]
    found = ms.solve(ms.Model(rules, alpha, {"on": ms.mean(switch)}), 2)["on"]
    assert (np.abs(found.coefficients - [1 / 3, 2 / 9, -2 / 27]) <= found.rounding).all()


@pytest.mark.parametrize("length, count", [(16, 8), (150, 148)])
def test_rounding_on_a_wide_ring(length, count):
    """Every arrangement is as likely as any other."""
    P = ms.Lattice(1, length, ring=True).particle("P")
    rules = [ms.Rule("hop", P[i] >> P[i + 1], 1e-3), ms.Rule("back", P[i + 1] >> P[i], alpha)]
    found = ms.solve(ms.Model(rules, alpha, {"here": ms.mean(P[3])}, initial=count * P), 2)["here"]
    assert (np.abs(found.coefficients - [count / length, 0, 0]) <= found.rounding).all()


def test_a_small_solve_needs_no_compiler():
    code = """
import sys, markovseries as ms
from markovseries._base import tiers
tiers._LOADING_SECONDS = 100  # so that no clock decides the test
series = ms.solve(ms.load_model("tasep"), 2, {"L": 5, "beta": 1}, exact=True)
print(series["current"].coefficients[2], "numba" in sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "-1 False\n"


def test_a_rate_that_is_zero_only_in_exact_arithmetic_leads_nowhere():
    n, tenth = ms.counter("n"), sympy.Symbol("tenth")
    rules = [
        ms.Rule("up", ms.nothing >> n, 3 * tenth - n * tenth),
        ms.Rule("down", n >> ms.nothing, 1 + alpha),
    ]
    found = ms.expand(ms.Model(rules, alpha), 1, {"tenth": 0.1}, exact=True)
    assert len(found.states) == 4 and found.coefficients[0, 0] == Fraction(1000, 1366)
