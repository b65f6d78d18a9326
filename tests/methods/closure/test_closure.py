"""The closure, against exact solves and known profiles, and what it refuses."""

import csv
from fractions import Fraction
from unittest import mock

import numpy as np
import pytest
import sympy
from hypothesis import given, settings

import markovseries as ms
from markovseries._analysis import attempts
from markovseries._methods.closure import window_sequence
from markovseries.models import tasep, translation
from support import rare_cases
from support.random_models import specs
from support.references import VARIANTS, distance
from support.shared_models import variant

j = sympy.Symbol("j")
P, i = tasep.P, tasep.i


@settings(max_examples=settings().max_examples // 2)
@given(specs())
def test_a_window_as_long_as_the_lattice_is_exact(spec):
    found = ms.closure(spec.model(), {"eps": 0.5}, window=spec.length)
    for name, truth in spec.exact(Fraction(1, 2)).items():
        assert (np.abs(found[name].value - np.array(truth, float)) <= found[name].error + 1e-12).all()
        assert np.max(found[name].error) < 1e-4


@pytest.mark.parametrize("name", ["uorf", "defects", "bridge", "leaky_scanning"])
def test_several_kinds_and_sizes(name):
    values = VARIANTS[name]["set"] | {"alpha": 0.4}
    found, exact = (
        ms.closure(variant(name), values, window=int(values["L"])),
        ms.steady_state(variant(name), values),
    )
    assert all(distance(found[key].value, exact[key].value) < 1e-5 for key in exact)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [100_052, 100_586, 100_718, 100_858])
def test_the_iteration_does_not_stall_on_rates_over_many_decades(seed, monkeypatch):
    case = rare_cases.draw(seed)
    for share in ("far_error", "term_errors"):  # They would hide a stall.
        monkeypatch.setattr(window_sequence, share, lambda system: 0)
    with mock.patch.object(attempts.ExactSolve, "covers", return_value=False):
        found = ms.estimate(case.model, case.values, tol=0.02)
    assert found.method == "closure"
    assert all(true < reported for true, reported, _ in rare_cases.compare(found, case.exact))


def test_the_symmetric_process_has_a_linear_profile():
    found = ms.closure(ms.load_model("asep"), {"L": 16, "alpha": 1, "beta": 1, "q": 1})
    assert (
        distance(found["density"].value, 1 - np.arange(1, 17) / 17) < found["density"].relative_error < 0.01
    )


def test_nearby_correlations_and_a_narrow_window():
    """At alpha + beta = 1 the sites are independent."""
    model = tasep.model.variant(observables={"pairs": ms.mean(P[i] * P[i + 2])})
    for window in (3, 6):
        found = ms.closure(model, {"L": 40, "alpha": 0.3, "beta": 0.7}, window=window)
        np.testing.assert_allclose(found["pairs"].value, 0.09, rtol=1e-4)


@pytest.mark.parametrize(
    "model, values, window, message",
    [
        (ms.load_model("degradation"), {"delta": 1}, None, "Rule 'decay' acts on the whole lattice"),
        (ms.load_model("finite_pool"), {"N": 3}, None, "conserve"),
        (ms.load_model("finite_pool"), {"N": 30}, None, "Rule 'entry' gives the counters more than 16"),
        (
            tasep.model.variant(observables={"all": ms.mean(P[i] * P[j])}),
            {},
            None,
            "Observable 'all'.*Leave it out",
        ),
        (
            tasep.model.variant(add=[ms.Rule("pool", ms.nothing >> P[1], 1 / (1 + P.all))]),
            {},
            None,
            "Rule 'pool' looks",
        ),
        (
            tasep.model.variant(add=[ms.Rule("pair", P[2] + P[50] >> ms.nothing, 1)]),
            {},
            None,
            "Rule 'pair' relates",
        ),
        (
            tasep.model.variant(add=[ms.Rule("twins", ms.nothing >> P[2] + P[45], 1)]),
            {},
            None,
            "Rule 'twins' relates",
        ),
        (
            tasep.model.variant(add=[ms.Rule("leak", P[49] >> ms.nothing, P[1])]),
            {},
            None,
            "Rule 'leak' relates",
        ),
        (tasep.model, {"ell": 5}, 3, "Use 6 or more"),
        (tasep.model, {}, 30, "narrower"),
        (tasep.model, {}, 2.5, "whole number"),
    ],
)
def test_what_it_cannot_take_is_named(model, values, window, message):
    with pytest.raises(ms.Error, match=message):
        ms.closure(model, {"L": 50, "alpha": 0.1, "beta": 1} | values, window=window)


def test_the_command_and_the_table_of_profiles(cli, tmp_path):
    (found,) = cli("closure tasep --set L=200 --set alpha=0.25 --set beta=0.75 --window 4 --json").json()
    assert found["method"] == "closure" and found["observables"]["current"]["estimate"] == pytest.approx(
        3 / 16
    )
    assert "ring" in cli("closure slow_bond --set L=9 --set r=1", status=2).err
    cli(
        "genes examples --tol 0.01 --cores 1 --gene YOR045W --gene YAL008W --profiles",
        tmp_path / "profiles.csv",
    )
    rows = list(csv.DictReader((tmp_path / "profiles.csv").open()))
    assert list(rows[0]) == ["gene", "codon", "density", "density_error"] and len(rows) == 61 + 198
    table = ms.closure(translation.model, ms.read_genes()["YOR045W"]).profiles()
    assert table["site"].tolist() == [int(row["codon"]) for row in rows[:61]] == list(range(2, 63))
    assert distance([float(row["density"]) for row in rows[:61]], table["density"]) < 0.01
    assert table["current_profile"].isna().tolist() == [False] * 60 + [True]
