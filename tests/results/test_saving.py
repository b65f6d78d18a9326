"""Saved results, against the originals and a file of the first format."""

import json
from fractions import Fraction

import pandas as pd
import pytest

import markovseries as ms
from markovseries.models import tasep
from support.references import ROOT

VALUES = {"L": 3, "beta": "3/2", "alpha": "1/10"}
RESULTS = {
    "floats": lambda: ms.solve(tasep.model, 3, VALUES),
    "no value": lambda: ms.solve(tasep.model, 3, {"L": 3, "beta": 1}),
    "exact": lambda: ms.solve(tasep.model, 3, VALUES, exact=True),
    "unknown error": lambda: ms.solve(tasep.model, 0, VALUES),
    "tolerance": lambda: ms.estimate(tasep.model, VALUES, tol=1e-3),
    "simulation": lambda: ms.simulate(tasep.model, VALUES, events=100_000),
    "steady state": lambda: ms.steady_state(tasep.model, VALUES),
}


@pytest.mark.filterwarnings("ignore:Order 0 cannot be trusted")
@pytest.mark.parametrize("make", RESULTS.values(), ids=RESULTS)
def test_saved_results_load_whole(tmp_path, make):
    (result := make()).save(tmp_path / "a.json")
    (loaded := ms.load(tmp_path / "a.json")).save(tmp_path / "b.json")
    assert (tmp_path / "a.json").read_text() == (tmp_path / "b.json").read_text()
    assert type(loaded) is type(result) and repr(loaded) == repr(result)
    pd.testing.assert_frame_equal(loaded.table(), result.table())


def test_very_long_fractions_are_saved(tmp_path):
    ms.solve(tasep.model, 60, {"L": 1, "beta": 10**100}, exact=True).save(tmp_path / "a.json")
    assert ms.load(tmp_path / "a.json")["current"].coefficients[60] == -Fraction(1, 10**5900)


def test_files_of_format_1_keep_loading():
    found = ms.load(ROOT / "tests/reference/format-1.jsonl")
    assert list(found["exact"]["current"].coefficients) == [0, 1, -1, Fraction(5, 9)]
    assert found["floats"].estimate(0.05)["density"].value.shape == (2,)
    assert (found["simulated"].method, found["simulated"].events) == ("simulation", 100_032)
    assert sum(found["steady"].probabilities.values()) == pytest.approx(1)
    assert "stop codon" in found["faulty"]


def test_other_json_is_refused(write):
    for content, message in (({"format": 99}, "Upgrade"), ([1], "not a markovseries result")):
        with pytest.raises(ms.InputError, match=message):
            ms.load(write("a.json", json.dumps(content)))
