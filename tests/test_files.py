import csv
import gzip
import json
import os
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from references import ROOT

import markovseries as ms
from markovseries._base import text_files as files
from markovseries._io.tables.rates import read_list
from markovseries.models import tasep

pytestmark = pytest.mark.filterwarnings("ignore:.*taken as delivery rates")
FASTA = ">first caf\u00e9\nATGAAACCC\nGGGTAA\n>second\nATGCCCTGA\n"
CODONS = [("AAA", "12.5"), ("CCC", "0.001"), ("GGG", "7")]
ALPHAS = [("first", "0.125"), ("other", "2"), ("second", "0.001")]

SAVED = {
    "plain": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "code page": lambda text: ("# r\u00e9sum\u00e9 \u2013 \u00b5\n" + text).encode("cp1252"),
    "windows": lambda text: text.replace("\n", "\r\n").encode(),
    "old mac": lambda text: text.replace("\n", "\r").encode(),
    "gzip": lambda text: gzip.compress(text.encode("utf-16")),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n \n")).encode(),
    "comments": lambda text: ("# 1 2\n" + text.replace("\n", "\n# 3, 4; 5\n")).encode(),
    "title": lambda text: ("Measured rates, run 2; yeast\n" + text).encode(),
    "no last line end": lambda text: text.strip().encode(),
}
TYPED = {
    "tabs": lambda row: "\t".join(row),
    "commas": lambda row: ",".join(row),
    "commas and spaces": lambda row: ", ".join(row),
    "quotes": lambda row: ",".join(f'"{cell}"' for cell in row),
    "semicolons": lambda row: ";".join(row).replace(".", ","),
    "spaces": lambda row: "  " + "   ".join(row),
    "spaces and decimal commas": lambda row: " ".join(row).replace(".", ","),
    "fortran": lambda row: " ".join(row).replace("0.001", "1.0d-3"),
    "remarks": lambda row: " ".join(row) + "  # sure",
    "empty columns": lambda row: ",".join(row) + ",,",
}


def assert_clean(genes):
    assert list(genes) == ["first", "second"]
    assert [(each["L"], each["alpha"]) for each in genes.values()] == [(5, 0.125), (3, 0.001)]
    np.testing.assert_allclose(genes["first"]["omega"], [35 * k / (35 + k) for k in (12.5, 0.001, 7)], 1e-15)


@pytest.mark.parametrize("saved", SAVED.values(), ids=SAVED)
@pytest.mark.parametrize("typed", TYPED.values(), ids=TYPED)
@pytest.mark.parametrize("headed", [True, False])
@pytest.mark.filterwarnings("ignore:.*is taken for")  # A title can pass for a header.
def test_every_form_reads_as_the_clean_one(write, saved, typed, headed):
    def table(header, rows):
        return write(
            header[-1] + str(len(header)),
            saved("".join(typed(row) + "\n" for row in [header] * headed + rows)),
        )

    alphas, codons = table(("gene", "alpha"), ALPHAS), table(("codon", "k"), CODONS)
    assert_clean(ms.read_genes(write("genes", saved(FASTA)), alphas, codon_rates=codons))
    indexed = [(str(n), rate) for n, (_, rate) in enumerate(CODONS, 2)]
    for header, rows in (
        (("codon", "rate"), CODONS),
        (("site", "rate"), indexed),
        (("rate",), [r[1:] for r in CODONS]),
    ):
        assert list(map(float, read_list(table(header, rows), "omega").values)) == [12.5, 0.001, 7]


def test_lower_case_and_rna(write):
    fasta = FASTA.lower().replace("atg", "aug").replace("taa", "uaa")
    assert_clean(
        ms.read_genes(
            write("g", fasta),
            write("a", "FIRST 0.125\nSECOND 1e-3"),
            codon_rates=write("c", "aaa 12.5\nccc .001\nggg 7\nuaa 0"),
        )
    )


@pytest.mark.parametrize(
    "text",
    [
        "1.5,2,3",
        "1.5 2 3",
        "[1.5, 2, 3]",
        "1,5;2;3",
        "3/2\n2\n3",
        "1.5,\n2,\n3,",
        "omega\t1.5\t2\t3",
        "Table 1\nAAA 1.5\nCCC 2\nAAA 3",
        "a,omega,c\n9,1.5,9\n8,2,8\n7,3,7",
    ],
)
def test_shapes_of_a_rate_list(cli, write, text):
    (found,) = cli(
        "solve tasep --order 1 --set L=4 --set beta=1 --exact --json", f"--set omega=@{write('w', text)}"
    ).json()
    assert found["observables"]["density"]["coefficients"][1] == ["2/3", "1/2", "1/3", "1"]


@pytest.mark.parametrize(
    "text, message",
    [
        ("1.5\n2.O\n3", "line 2: '2.O' is not a number"),
        ("1.S\n2\n3", "line 1: '1.S' is not a number"),
        ("AAA\nCCC 2\nGGG 3", "line 1: '' is not a number"),
        ("#DIV/0!\n2\n3", "line 1: '#DIV/0!' is not a number"),
        ("1\n#N/A\n3", "line 2: '#N/A' is not a number"),
        ("codon,copies,rate\nAAA,,x\nCCC,2,2\nGGG,3,3", "line 2: 'x' is not a number"),
        ("copy number rate wobble\n7 1.5 1\n2 2.5 0.6", "line 2: 3 columns hold numbers"),
        ("1.5,,3", "line 1: '' is not a number"),
        ("AAA 1,500\nCCC 2,250", "line 1: the comma in '1,500' may mark decimals or thousands"),
        ("AAA;1.500\nCCC;2,25", "line 2: the comma"),
        ("1,5\n2,7\n3,2", "line 1: '1,5' may be one number or two"),
        ("4 1.5\n9 2.5", "line 1: 2 columns hold numbers"),
        ("1\n2\n3 4\n5", "line 3: it has 2 values"),
        ("", "holds no numbers"),
        (b"PK\x03\x04", "not plain text"),
        (gzip.compress(b"1\n2\n", mtime=0)[:-6], "damaged"),
    ],
)
def test_ambiguous_or_damaged_lists_are_refused(write, text, message):
    with pytest.raises(ms.InputError, match=f"rates.txt.*{message}"):
        read_list(write("rates.txt", text), "omega")


@pytest.mark.parametrize(
    "fasta, message",
    [
        (">a\nATGAAATAA\n\n>a\nATGTAA", "line 4: gene 'a' is also on line 1"),
        ("\n>a\nATGAAACCC", "line 2: gene 'a' ends in CCC, not in a stop codon"),
        (">a\nATGAAATGACCCTAA", "line 1: gene 'a' has the stop codon TGA inside it, at codon 3"),
        (">a\nATGANATAA", "line 1: gene 'a' has 'ANA' at codon 2"),
        (">a\nATGAATAA", "line 1: gene 'a' has 8 bases"),
        ("ATGAAATAA\n>a\nATGTAA", "line 1: this sequence has no name"),
        ("nothing here", "holds no sequence"),
    ],
)
def test_faulty_fasta(cli, write, fasta, message):
    assert message in cli("genes", write("g.fa", fasta), "--alpha 0.1 --order 1", status=2).err


def test_faulty_tables(write):
    fasta = write("g", FASTA)
    with pytest.raises(ms.InputError, match="line 3: gene 'first' is also on line 1"):
        ms.read_genes(fasta, write("a", "first 1\nsecond 2\nfirst 3"))
    with pytest.raises(ms.InputError, match="line 2: the rate of CCC is -1"):
        ms.read_genes(fasta, 1, codon_rates=write("c", "AAA 1\nCCC -1"))
    with pytest.raises(ms.InputError, match="GGG at codon 4, which has no rate"):
        ms.read_genes(fasta, 1, codon_rates=write("c", "AAA 1\nCCC 1"))["first"]


def test_elongation_rates_can_be_given_directly(write):
    genes = ms.read_genes(write("g", FASTA), codon_rates=write("c", "codon,omega (1/s)\nAAA,1\nCCC,2\nGGG,3"))
    assert list(genes["first"]["omega"]) == [1, 2, 3]


def test_a_header_may_give_units_and_be_commented_out(write):
    table = write("c", "# codon copies omega (1/s)\nAAA 9 1\nCCC 4 2\nGGG 7 3")
    assert list(ms.read_genes(write("g", FASTA), codon_rates=table)["first"]["omega"]) == [1, 2, 3]


def test_the_size_limit_holds_after_unpacking(write, monkeypatch):
    monkeypatch.setattr(files, "MOST_BYTES", 1000)
    with pytest.raises(ms.InputError, match="Split it"):
        ms.read_genes(write("g.gz", gzip.compress(b">a\n" + b"A" * 2000)))


def test_gene_names_stay_text(cli, write, tmp_path):
    names = ["=1+1", "@x", "-2", "SEPT2", "1E5", "007", "x;=1", "../up", "$\\bad{$", 'a,"b"', "\u03b1"]
    fasta = write("g", "".join(f">{name}\nATGAAATAA\n" for name in names))
    cli(
        "genes",
        fasta,
        "--alpha 0.1 --order 2 --cores 1 --out",
        tmp_path / "t.csv",
        "--plot",
        tmp_path / "p.png",
    )
    found = [row["gene"] for row in csv.DictReader((tmp_path / "t.csv").read_text("utf-8-sig").splitlines())]
    assert found == [f"'{name}" for name in names[:6]] + names[6:]
    assert sorted(os.listdir(tmp_path)) == ["g", "p.png", "t.csv"]


def test_an_output_is_never_half_overwritten(cli, write, tmp_path):
    old = write("old.csv", "precious")
    with pytest.raises(KeyboardInterrupt), files.replacing(old) as stream:
        stream.write(b"half")
        raise KeyboardInterrupt
    cli("genes examples --order 1 --set mu=-1 --cores 1 --out", old, status=2)
    assert "also an input" in cli("genes", old, "--alpha 1 --order 1 --out", old, status=2).err
    assert old.read_text() == "precious" and os.listdir(tmp_path) == ["old.csv"]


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
