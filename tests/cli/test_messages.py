"""Bad commands, against the one line that must name the cause."""

import pytest

TASEP = "solve tasep --order 2 --set L=4"
GENE = "solve translation --order 2 --set L=5 --set omega=1"


@pytest.mark.parametrize(
    "command, words",
    [
        (f"{TASEP} --set beta=-1", ["Rule 'exit'", "negative", "beta"]),
        (f"{TASEP} --set beta=1 --set omega=1,-2,3", ["Rule 'hop' at i = 2", "negative"]),
        (f"{TASEP} --set beta=nan", ["'beta'", "finite"]),
        (f"{TASEP} --set beta=1e999", ["'beta'", "finite"]),
        (f"{TASEP} --set beta=1/0", ["'beta'", "finite"]),
        (f"{TASEP} --set beta=1 --set omega=1,inf,3", ["Entry 2 of 'omega'"]),
        (f"{TASEP} --set beta=1 --set alpha=-0.1", ["'alpha'", "0 or more"]),
        (TASEP, ["'beta' has no value", "--set"]),
        (f"{TASEP} --set bta=1", ["'bta'", "Did you mean 'beta'"]),
        (f"{TASEP} --set beta=1 --set omega=1,2", ["'omega' has 2 values, but needs 3"]),
        (f"{TASEP} --set beta=1,2", ["'beta' takes one number"]),
        (f"{TASEP} --set beta=1 --set beta=2", ["set twice"]),
        (f"{TASEP} --set beta", ["NAME=VALUE"]),
        (f"{TASEP} --set beta=@missing.txt", ["missing.txt cannot be read"]),
        (f"{TASEP} --set beta=1 --set ell=1.5", ["ell", "whole number"]),
        (f"{TASEP} --set beta=1 --engine sweep --exact", ["floats"]),
        (f"{TASEP} --set beta=1 --memory -1", ["memory limit"]),
        (f"{TASEP} --set beta=1 --plot x.png", ["'alpha' has no value"]),
        (f"{TASEP} --set beta=1 --out nowhere/x.csv", ["no folder"]),
        ("solve tasep --order 30 --set L=1 --set beta=1e-20", ["order 16", "too large for floats"]),
        ("solve tasep --order 30 --set L=1 --set beta=1e20", ["too small for floats"]),
        (f"{GENE} --set eta=1", ["eta < 1", "eta = 1"]),
        (f"{GENE} --set eta=0.5 --set gamma=1", ["one or the other"]),
        ("solve tasep --order -1 --set L=4 --set beta=1", ["order"]),
        ("solve tasep --order two", ["--order"]),
        ("solve tasp --order 1", ["Did you mean 'tasep'"]),
        ("solve missing.py --order 1", ["missing.py cannot be read"]),
        ("solve tasep --tol 5 --set L=4 --set beta=1", ["between 0 and 1"]),
        ("solve moran --order 1 --set N=3 --set fitness=1 --set bias=1 --engine sweep", ["0 lattices"]),
        (
            "solve translation --order 7 --set L=500 --set omega=5",
            ["Order 7 has", "highest order that fits is 4", "--memory"],
        ),
        (
            "solve translation --order 4 --set L=500 --set omega=5 --exact",
            ["highest order that fits is 2", "--memory"],
        ),
        ("steady-state tasep --set L=60 --set beta=1 --set alpha=1", ["whole chain", "--memory"]),
        ("genes examples --order 1 --gene YDR", ["no gene 'YDR'"]),
        ("genes examples --order 1 --alpha -1", ["0 or more"]),
        ("genes examples --order 1 --set L=5", ["comes from the genes"]),
        ("genes examples --order 1 --set eta=1 --cores 1", ["eta < 1"]),
        ("genes examples --order 1 --model moran", ["per-site rates"]),
        ("genes examples --order 1 --tol 0.1", ["not allowed"]),
    ],
)
def test_one_message_that_names_the_cause(cli, command, words):
    run = cli(command, status=2)
    assert run.out == "" and len(run.err.strip().splitlines()) == 1
    assert all(word in run.err for word in words), run.err
