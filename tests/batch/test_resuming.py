"""Resuming a batch, against the `.partial` files that release 0.1.0 wrote."""

import csv

import pytest

import markovseries as ms
from support.references import ROOT, dehp_current

MARK = "from the earlier run"


@pytest.fixture
def interrupted(tmp_path, write, monkeypatch):
    """The output path of an interrupted run. Its rows carry a warning that no new solve could give."""
    # A row is known by the version too, so that a new release does not reuse what an old one got wrong.
    (tmp_path / "markovseries-0.1.0.dist-info").mkdir()
    write("markovseries-0.1.0.dist-info/METADATA", "Name: markovseries\nVersion: 0.1.0\n")
    monkeypatch.syspath_prepend(tmp_path)

    def output(name):
        with (ROOT / f"tests/reference/{name}.partial").open(newline="") as stream:
            header, *rows = csv.reader(stream)
        for row in rows:
            row[header.index("warning")] = MARK
        with (tmp_path / f"{name}.partial").open("w", newline="") as stream:
            csv.writer(stream).writerows([header, *rows])
        return tmp_path / name

    return output


def test_a_scan_solves_only_the_case_that_is_missing(interrupted):
    cases = [{"L": 2, "alpha": 0.01}, {"L": 3, "alpha": 0.02, "omega": [1, 2]}, {"L": 4, "alpha": 0.01}]
    out = interrupted("scan.csv")
    table = ms.scan(ms.load_model("tasep"), cases, {"beta": 1}, order=4, out=out, cores=1, progress=False)
    assert list(table["warning"] == MARK) == [True, True, False]
    assert list(table["current"][:2]) == [0.009900019603999215, 0.01960576923076923]
    assert table["current"][2] == pytest.approx(dehp_current(4, 0.01, 1))
    assert out.exists() and not out.with_name("scan.csv.partial").exists()


def test_an_inference_fits_only_the_gene_that_is_missing(interrupted):
    out = interrupted("infer.csv")
    table = ms.infer({"a": [5, 9], "b": [30, 50, 40], "c": [7]}, 0.01, out=out, cores=1, progress=False)
    assert list(table["gene"][table["warning"] == MARK]) == ["a", "a", "b", "b", "b"]
    assert list(table["rate"][:2]) == [136.43829504005632, 76.91276628665246]
    assert len(table) == 6 and table["rate"].notna().all()
    assert out.exists() and not out.with_name("infer.csv.partial").exists()
