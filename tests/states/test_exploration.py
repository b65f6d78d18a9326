"""The states that are reached from the initial one, against models whose states are known."""

import numpy as np
import pytest
import sympy

import markovseries as ms
from markovseries._states import rule_dynamics, statespace
from markovseries.models import tasep
from support.references import VARIANTS, assert_matches
from support.shared_models import variant

e = sympy.Symbol("e")
n = ms.counter("n")


def queue(arrival, **options):
    rules = [ms.Rule("in", ms.nothing >> n, arrival), ms.Rule("out", n >> ms.nothing, 1)]
    return ms.Model(rules, e, {"mean": ms.mean(n)}, **options)


def test_the_initial_state_picks_the_conserved_sector():
    ring = ms.Lattice(1, 4).particle("p")
    i = sympy.Symbol("i")
    rules = [ms.Rule("hop", ring[i] >> ring[i + 1], 1), ms.Rule("wrap", ring[4] >> ring[1], e)]
    series = ms.solve(
        ms.Model(rules, e, {"density": ms.mean(ring[i])}, initial=ring[1] + ring[2]), 2, exact=True
    )
    assert list(series["density"].coefficients[0]) == [0, 0, 1, 1]
    assert list(series["density"].coefficients.sum(axis=1)) == [2, 0, 0]


def test_no_unique_steady_state_shows_states():
    chain = ms.Chain({"start": [("left", 1), ("right", e)], "left": [], "right": []}.get, "start", e)
    for attempt in (lambda: ms.solve(chain, 2), lambda: ms.steady_state(chain, {"e": 1})):
        with pytest.raises(ms.InputError, match="not unique.*'(left|right)', '(left|right)'"):
            attempt()


def test_infinitely_many_states_at_one_depth_show_states():
    with pytest.raises(ms.InputError, match="Depth 0 holds infinitely many states, such as .*n=.*maximum"):
        ms.solve(queue(e + sympy.S.Half), 2, exact=True)


def test_holes_in_a_long_full_lattice_mirror_particles_on_an_empty_one():
    holes = ms.solve(variant("small_beta"), 3, {"L": 40, "alpha": 0.75})
    particles = ms.solve(tasep.model, 3, {"L": 40, "beta": 0.75}, engine="sweep")
    mirrored = np.eye(4, 1) - particles["density"].coefficients[:, ::-1]
    np.testing.assert_allclose(holes["density"].coefficients, mirrored, atol=1e-9)


@pytest.mark.parametrize("name", ["pool_one", "small_beta"])
def test_states_are_read_in_chunks(monkeypatch, name):
    for module in (rule_dynamics, statespace):
        monkeypatch.setattr(module, "STATES_PER_CHUNK", 7)
    monkeypatch.setattr(rule_dynamics, "_TERMS_PER_CHUNK", 1)
    case = VARIANTS[name]
    assert_matches(ms.solve(variant(name), 4, case["set"], engine="graph"), case["coefficients"])
