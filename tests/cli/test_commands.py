"""The commands and their output, against exact values."""

import subprocess
import sys

import pandas as pd
import pytest

import markovseries as ms
from support.references import dehp_current

VALUES = "--set L=3 --set beta=1/2 --set alpha=0.1"


def test_models_lists_the_catalogue(cli):
    names = [line.split()[0] for line in cli("models").out.splitlines() if not line.startswith(" ")]
    assert len(names) == 17 and "translation" in names
    assert "hop: particle[i] -> particle[i + 1]  at omega[i]" in cli("models tasep").out
    assert r"\xrightarrow" in ms.load_model("tasep")._repr_latex_()


@pytest.mark.parametrize(
    "command, accuracy",
    [
        ("solve tasep --order 9", 1e-6),
        ("solve tasep --tol 1e-6", 1e-6),
        ("steady-state tasep", 1e-12),
        ("simulate tasep --tol 0.002", 0.01),
    ],
)
def test_every_method_gives_the_same_observables(cli, tmp_path, command, accuracy):
    (found,) = cli(command, VALUES, "--json --out", tmp_path / "t.csv", "--plot", tmp_path / "p.svg").json()
    assert list(found["observables"]) == ["density", "mean_density", "current"] and found["format"] == 1
    assert found["observables"]["current"]["estimate"] == pytest.approx(
        dehp_current(3, 0.1, 0.5), rel=accuracy
    )
    assert len(found["observables"]["density"]["error"]) == 3
    assert list(pd.read_csv(tmp_path / "t.csv")["site"][:3]) == [1, 2, 3]
    assert "<svg" in (tmp_path / "p.svg").read_text()
    assert "estimate" in (table := cli(command, VALUES).out) and "error" in table


def test_estimates_need_a_value_of_the_small_parameter(cli):
    (found,) = cli("solve tasep --order 2 --set L=3 --set beta=1 --json").json()
    assert not {"partial_sum", "estimate", "error"} & found["observables"]["current"].keys()
    (found,) = cli("solve tasep --order 2 --exact --json", VALUES).json()
    assert found["observables"]["current"]["partial_sum"] == "9/100"


def test_expanding_in_another_parameter(cli):
    (found,) = cli("solve tasep --order 2 --small beta --set L=3 --set alpha=1 --exact --json").json()
    assert found["observables"]["mean_density"]["coefficients"][0] == "1"


def test_help_loads_nothing_heavy():
    code = "import sys, markovseries._cli.main; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    assert not {"numpy", "sympy", "numba"} & set(loaded)


def test_writing_to_standard_output_keeps_what_it_already_holds(write):
    log, command = write("log", "earlier\n"), f"export tasep {VALUES} --out /dev/stdout"
    with log.open("a") as stream:
        subprocess.run([sys.executable, "-m", "markovseries", *command.split()], stdout=stream, check=True)
    assert log.read_text().startswith("earlier\n// tasep")


def test_formulas_on_the_command_line(cli):
    assert "c2(current) = -1/omega[1]" in cli("formulas tasep --order 2 --set L=2 --set ell=1").out
    assert r"\frac{1}{\beta}" in cli("formulas tasep --order 1 --set L=2 --states --latex").out
    assert "c1(ribosome[i - 1])*omega[i - 1]" in cli("equations translation --order 1").out
    assert r"\begin{aligned}" in cli("equations asep --order 1 --latex").out
