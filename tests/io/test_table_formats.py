"""Tables in every encoding and layout, against the same table written cleanly."""

import gzip

import numpy as np
import pytest

import markovseries as ms
from markovseries._io.tables.rates import read_list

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
