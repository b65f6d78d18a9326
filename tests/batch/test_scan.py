"""`scan` on cores and on a cluster, against the same cases on one core."""

import importlib
import sys

import numpy as np
import pandas as pd
import pytest

import markovseries as ms
from markovseries._batch import dispatch
from markovseries._batch import scan as batches
from markovseries._compile import preparation
from markovseries.models import tasep, translation
from support.references import dehp_current

CASES = [{"L": length, "alpha": 0.02 * length} for length in range(1, 7)]


def scan(cases=CASES, **options):
    return ms.scan(tasep.model, cases, {"beta": 1}, **({"order": 8, "progress": False} | options))


def test_all_cores_give_the_table_of_one():
    table = scan(cores=2, keep=True)
    np.testing.assert_allclose(table["current"], [dehp_current(c["L"], c["alpha"], 1) for c in CASES], 1e-4)
    assert [len(result["density"].sites[0]) for result in table.pop("result")] == list(range(1, 7))
    pd.testing.assert_frame_equal(table, scan(cores=1), check_exact=True)


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_table(cli, tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with distributed.LocalCluster(**options) as cluster:
        pd.testing.assert_frame_equal(scan(scheduler=cluster.scheduler_address), scan(cores=1))
        remote = cli(f"genes examples --order 2 --scheduler {cluster.scheduler_address}").out
        rates = ms.infer({"a": [5, 9], "b": [3]}, 0.01, scheduler=cluster.scheduler_address, progress=False)
    pd.testing.assert_frame_equal(rates, ms.infer({"a": [5, 9], "b": [3]}, 0.01, cores=1, progress=False))
    assert remote == cli("genes examples --order 2 --cores 1").out


def test_a_batch_prepares_once_whatever_the_lengths(monkeypatch):
    runs, original = [], preparation._Preparation.run
    monkeypatch.setattr(preparation._Preparation, "run", lambda self: runs.append(1) or original(self))
    table = ms.scan(
        translation.model.variant(name="fresh"), ms.read_genes(), order=2, cores=1, progress=False
    )
    assert list(table["codons"]) == [468, 296, 62, 199] and len(runs) == 1


def test_a_faulty_gene_stops_nothing(cli, write, tmp_path):
    fasta = write("g", ">stop\nATGTAAAAATAA\n>good\nATGAAATAA\n>unlisted\nATGAAATAA\n>blank\nATGTAA\n")
    command = (
        "genes",
        fasta,
        "--order 2 --cores 1 --alpha",
        write("a", "gene,alpha\nblank,NA\ngood,0.1\nstop,0.1\n"),
    )
    run = cli(*command, "--json --out", tmp_path / "t.csv")
    table = pd.read_csv(tmp_path / "t.csv", index_col="gene")
    assert list(table["current"].notna()) == [False, True, False, False]
    assert "stop codon" in table["failure"]["stop"] and "no alpha" in table["failure"]["unlisted"]
    assert "line 2: 'NA'" in table["failure"]["blank"]
    loaded = ms.load(write("all.json", run.out))
    assert list(loaded) == list(table.index)
    assert loaded["good"].estimate()["current"].value == pytest.approx(table["current"]["good"], rel=1e-14)


def test_an_interrupted_run_resumes_and_reuses_only_the_same_inputs(monkeypatch, tmp_path):
    solved, original = [], batches._Job.__call__

    def solve_case(job, case, memory):
        if len(solved) == 5 and stop:
            raise KeyboardInterrupt
        solved.append(case[0]["L"])
        return original(job, case, memory)

    monkeypatch.setattr(batches._Job, "__call__", solve_case)
    monkeypatch.setattr(dispatch, "_SECONDS_PER_TASK", 0)
    stop, out = True, tmp_path / "t.csv"
    with pytest.raises(KeyboardInterrupt):
        scan(out=out, cores=1)
    partial = tmp_path / "t.csv.partial"
    partial.write_bytes(partial.read_bytes()[:-9])
    stop, changed = False, [CASES[0] | {"alpha": 0.01}, *CASES[1:]]
    resumed = scan(changed, out=out, cores=1)
    assert solved == [1, 2, 3, 4, 5, 1, 5, 6] and not partial.exists()
    pd.testing.assert_frame_equal(
        resumed, scan(changed, out=tmp_path / "whole.csv", cores=1), check_exact=True
    )
    assert out.read_bytes() == (tmp_path / "whole.csv").read_bytes()


def test_keys_tell_edited_inputs_apart():
    rates = pd.Series(np.ones(99))
    assert dispatch.digest({"omega": rates}) != dispatch.digest({"omega": rates.mask(rates.index == 50, 2)})

    def lanes(second):
        rules = [
            ms.Rule(kind.name, ms.nothing >> kind[1], tasep.alpha) for kind in (tasep.P, second.particle("q"))
        ]
        return ms.Model(rules, "alpha")

    assert batches._identity(lanes(tasep.lattice)) != batches._identity(lanes(ms.Lattice(1, tasep.L)))


@pytest.mark.parametrize("cores", [1, 2])
def test_an_edited_chain_is_solved_afresh(write, tmp_path, monkeypatch, cores):
    monkeypatch.syspath_prepend(tmp_path)
    keys = set()
    for rate in (2, 20):
        write("edited.py", f"def moves(k):\n    return [(0, {rate})] if k else [(1, (0, 1))]\n")
        importlib.invalidate_caches()
        sys.modules.pop("edited", None)
        chain = ms.Chain(importlib.import_module("edited").moves, 0, "e", {"busy": float})
        table = ms.scan(chain, [{"e": 0.1}, {"e": 0.1}], order=6, cores=cores, progress=False)
        np.testing.assert_allclose(table["busy"], 0.1 / (0.1 + rate))
        keys.add(dispatch.digest(batches._identity(chain)))
    assert len(keys) == 2
