"""Models from a user's file or another package, against the catalogue and the faults of such files."""

import pytest

import markovseries as ms

VALUES = "--set L=3 --set beta=1/2 --set alpha=0.1"


@pytest.mark.parametrize(
    "source, words",
    [
        ("x = (", "line 1: SyntaxError"),
        ("\nmodel = undefined", "line 2: NameError"),
        ("x = 1", "called `model`"),
        ("import markovseries as ms\nmodel = ms.Chain(lambda k: 1 / k, 0)", "line 2: ZeroDivisionError"),
    ],
)
def test_a_faulty_model_file(cli, write, source, words):
    assert words in cli("solve", write("mine.py", source), "--order 1", status=2).err


MINE = """
import markovseries as ms
from markovseries.models import tasep
model = tasep.model.variant(name="mine", add=[ms.Rule("skip", tasep.P[1] >> tasep.P[3], 1)])
"""


def test_a_users_file_gets_the_sweep_engine(cli, write):
    (found,) = cli("solve", write("mine.py", MINE), "--order 1 --json", VALUES).json()
    assert (found["model"], found["engine"]) == ("mine", "sweep")
    assert found["observables"]["density"]["coefficients"][1] == [0.5, 0.5, 2]


def test_the_rule_that_needs_the_graph_engine_is_named(cli, write):
    source = MINE.replace("tasep.P[1] >> tasep.P[3]", "tasep.P[1] >> tasep.P[1] + tasep.P[3]")
    assert "Rule 'skip' adds particles" in cli("solve", write("mine.py", source), "--order 1", VALUES).err


def test_another_package_registers_a_model(cli, write, tmp_path, monkeypatch):
    (tmp_path / "extra-1.0.dist-info").mkdir()
    write("extra-1.0.dist-info/METADATA", "Name: extra\nVersion: 1.0\n")
    write("extra-1.0.dist-info/entry_points.txt", "[markovseries.models]\nskipping = extra_models:model\n")
    write("extra_models.py", MINE)
    monkeypatch.syspath_prepend(tmp_path)
    assert "skipping" in cli("models").out and ms.load_model("skipping").name == "mine"
