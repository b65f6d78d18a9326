"""`infer` on many genes, against the rates of a lone ribosome and a run that was not interrupted."""

import numpy as np
import pandas as pd
import pytest

import markovseries as ms
from markovseries._batch import dispatch
from markovseries._batch import infer as inference


def infer(counts, density, *values, **options):
    return ms.infer(counts, density, *values, **{"cores": 1, "progress": False} | options)


def table_of(genes):
    rows = (
        f"{name}\t{n}\t{'AAA' if n <= len(counts) else 'TAA'}\t{count}\n"
        for name, counts in genes.items()
        for n, count in enumerate(counts, 2)
    )
    return "gene\tposition\tcodon\tcount\n" + "".join(rows)


GENES = {
    "packed": [1] * 20 + [900] + [1] * 20,
    "good": [30, 50, 40, 10],
    "other": [9, 9, 9],
    "unlisted": [5, 5],
}


def test_the_command_with_genes_that_fail(cli, write, tmp_path):
    command = (
        "infer",
        write("c.tsv", table_of(GENES)),
        "--cores 1 --density",
        write("d.csv", "gene,density\npacked,0.05\nGOOD,0.01\nother,0.02\n"),
    )
    run = cli(*command, "--json --out", tmp_path / "t.csv", "--plot", tmp_path / "p.png")
    packed, good, _, unlisted = run.json()
    assert "position 22" in packed["failure"] and "no density" in unlisted["failure"]
    # With one ribosome at a time, each site holds the current over its rate.
    assert good["rates"] == pytest.approx(0.96 * 32.5 / (0.01 * np.array(GENES["good"])), rel=0.03)
    assert good["misfit"] < 0.01 and good["loose"] == [] and (tmp_path / "p.png").stat().st_size
    assert list(ms.load(write("r.json", run.out))["good"]["rate_errors"]) == good["rate_errors"]
    assert list(pd.read_csv(tmp_path / "t.csv").query("gene == 'good'")["rate"]) == pytest.approx(
        good["rates"], rel=1e-14
    )
    assert "position 22" in cli(*command, "--gene packed", status=2).err
    assert "input" in cli(*command, "--out", command[1], status=2).err


def test_an_interrupted_run_resumes(monkeypatch, tmp_path):
    solved, original, out = [], inference.infer_rates, tmp_path / "t.csv"

    def infer_rates(counts, *rest):
        if len(solved) == 2 and stop:
            raise KeyboardInterrupt
        solved.append(len(counts))
        return original(counts, *rest)

    monkeypatch.setattr(inference, "infer_rates", infer_rates)
    monkeypatch.setattr(dispatch, "_SECONDS_PER_TASK", 0)
    stop, genes = True, {f"gene{k}": [20] * k for k in (1, 2, 3)}
    with pytest.raises(KeyboardInterrupt):
        infer(genes, 0.01, out=out)
    stop, genes["gene2"] = False, [20, 30]
    pd.testing.assert_frame_equal(infer(genes, 0.01, out=out), infer(genes, 0.01), check_exact=True)
    assert solved == [1, 2, 2, 3, 1, 2, 3] and not out.with_name("t.csv.partial").exists()
