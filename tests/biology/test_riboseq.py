"""Files of Ribo-seq counts, against the counts that they hold or the fault that they have."""

import re

import pytest

import markovseries as ms
from markovseries._biology import riboseq


def infer(counts, density, *values, **options):
    return ms.infer(counts, density, *values, **{"cores": 1, "progress": False} | options)


@pytest.mark.parametrize(
    "text",
    [
        "GCA \t 7 \nUCC \t 0 \nTAA \t 1200 \n",
        "7\n0\n1200\n",
        "codon aa count\nGCA A 7\nTCC S 0\nTAA * 1200\n",
        "\ufeffPosition;Codon;Reads\r\n4;TAA;1200\r\n2;GCA;7\r\n3;TCC;0\r\n",
        "# sample 3\n2 7\n3 0\n4 1.2e3\n",
        '"","gene","position","count"\n"1","YAL",2,7\n"2","YAL",3,0\n"3","YAL",4,1200\n',
    ],
)
def test_layouts_of_counts(write, text):
    ((name, profile),) = riboseq.read_counts(write("A-site_YAL.dat", text)).items()
    assert name == "YAL" and list(profile.counts) == [7, 0, 1200] and not profile.notes


@pytest.mark.parametrize(
    "text, options, message",
    [
        ("position,count\n2,5\n4,5\n", "", "line 3: position 3 is missing"),
        ("position,count\n1,5\n2,5\n", "", "the position is 1"),
        ("position,count\n2,5\n2,5\n", "", "also on line 2"),
        ("GCA 5\nTCC -1\nTAA 5\n", "", "line 2: the count is -1"),
        ("GCA 5\nTCC NA\nTAA 5\n", "", "'NA' is not a number"),
        ("codon,log2_count\nGCA,5\nTAA,5\n", "", "not to be the count"),
        ("codon_pos,count\n2,5\n3,5\n7,5\n", "", "even steps"),
        ("start,count\n9,5\n6,5\n3,5\n0,5\n", "", "even steps"),
        ("gene,sample,count\nnan,wt,5\nnan,wt,5\nnan,ko,5\n", "", "nan: .*both 'wt' and 'ko'"),
        ("GCA 5\nTCC 1.270\nTAA 5\n", "", "may mark thousands"),
        ('count\n5\n6\n""\n7\n', "", "line 4: it has no count"),
        ("gene,replicate,count\na,1,5\na,2,5\n", "", "both '1' and '2'"),
        ("entry,count\n101,5\n101,6\n205,5\n205,6\n", "", "both '101' and '205'"),
        ("mRNA reads,other\n5,7\n9,7\n", "", "RNA-seq"),
        ("gene,frame,count\na,0,5\na,1,5\na,2,9\n", "", "both '0' and '1'"),
        ("gene,count\na,5\nb,6\na,7\n", "--gene a", "not together"),
        ("GCA 0\nTAA 0\n", "", "no reads"),
        ("GCA 5\nTAA 5\n", "--density 3", "between 0 and 1"),
        ("GCA 5\nTAA 5\n", "--set beta=3", "comes from the counts"),
        ("GCA 5\nTAA 5\n", "--gene YAL", "no gene 'YAL'"),
        ("5\n6\n9\n", "--by-codon", "column 'codon'"),
    ],
)
def test_bad_counts(cli, write, text, options, message):
    assert re.search(message, cli("infer", write("c.txt", text), "--density 0.01", options, status=2).err)


@pytest.mark.parametrize(
    "text", ["gene,density,unit\nA,0.01,1/nt\n", "ribosomes per nucleotide\ngene,density\nA,0.01\n"]
)
def test_a_density_in_another_unit_is_refused(write, text):
    with pytest.raises(ms.InputError, match="ribosomes a codon"):
        infer({"A": [5, 5]}, write("d.csv", text))


def test_a_start_codon_among_the_counts_is_noticed(write):
    assert "begins with ATG" in infer(write("g.txt", "ATG 50\nGCA 5\nTAA 7\n"), 0.01)["warning"][0]
