"""Genes from FASTA files and codon tables, against the names, ranges and rates that those state."""

import warnings

import numpy as np
import pytest

import markovseries as ms

CDS = "ATGGCTAAAGGTCCAGATTTGAAACGTTAA"
TAGGED = f">lcl|XX_000001.1_cds_XP_000001.1_1 [gene=abcA] [locus_tag=z0001] [protein=made up]\n{CDS}\n"
RECODED = ">selA [transl_except=(pos:7..9,aa:Sec)]\nATGGCTTGAGGTTAA\n"


def test_anticodons_are_not_taken_for_codons(write):
    fasta = write("g", ">tiny\nATGGCTTAA")
    genes = ms.read_genes(fasta, codon_rates=write("c", "anticodon,mRNA codon,omega\nAGC,GCT,4\nGCT,AGC,9"))
    assert list(genes["tiny"]["omega"]) == [4]
    with pytest.raises(ms.InputError, match="no column holds codons"):
        ms.read_genes(fasta, codon_rates=write("c", "anticodon,omega\nAGC,4\nGCT,9"))


def test_dwell_times_are_elongation_times(write):
    fasta, times = (
        write("g", ">tiny\nATGGCTAAAGCTAAATAA"),
        write("c", "codon,time_ms\nATG,100\nGCT,20\nAAA,200"),
    )
    assert list(ms.read_genes(fasta, codon_rates=times)["tiny"]["omega"]) == [50, 5, 50, 5]
    with pytest.raises(ms.InputError, match="needs the delivery rates"):
        ms.read_genes(fasta, codon_rates=times, model=ms.load_model("two_step"))


@pytest.mark.parametrize(
    "header, names",
    [
        (TAGGED.split("\n")[0], ["abcA", "z0001", "Z0001"]),
        (
            ">ENST00000456328.2 cds gene:ENSG00000223972.5 gene_symbol:DDX11L1",
            ["ENST00000456328", "ENSG00000223972.5", "ENSG00000223972", "DDX11L1"],
        ),
        (">ENST00000456328", ["ENST00000456328.2"]),
        (">TX0001.1|GN0001.1|-|-|ABC-201|ABC|30|CDS:1-30|", ["TX0001", "GN0001.1", "ABC-201", "ABC"]),
        (">YAL001C TFC3 SGDID:S000000001, Chr I", ["TFC3"]),
    ],
)
def test_a_gene_answers_to_the_names_in_its_header(cli, write, header, names):
    fasta = write("g", f"{header}\n{CDS}\n>other\nATGTAA")
    for name in names:
        table = write("a", f"gene\talpha\n{name}\t0.1")
        assert ms.read_genes(fasta, table)[name]["alpha"] == 0.1
        (found,) = cli("genes", fasta, "--order 2 --json --gene", name, "--alpha", table).json()
        assert (found["gene"], found["codons"], found["at"]) == (header[1:].split()[0], 10, 0.1)


def test_a_name_that_fits_two_genes_is_reported(cli, write):
    fasta = write("g", f">a [gene=insA] [locus_tag=b1]\n{CDS}\n>b [gene=insA] [locus_tag=b2]\n{CDS}\n")
    genes = ms.read_genes(fasta, write("a", "insA 0.1\nb2 0.2"))
    with pytest.raises(ms.InputError, match="'insA' fits 2 genes: a, b"):
        genes["a"]
    assert genes["b"]["alpha"] == 0.2
    assert "fits 2 genes" in cli("genes", fasta, "--order 1 --alpha 0.1 --gene insA", status=2).err


def test_isoforms_do_not_stop_a_batch(cli, write):
    records = ["t1 gene:G1", "t2 gene:G1", "x isoform 1", "x isoform 2", "twin", "twin"]
    fasta, table = (
        write("g", "".join(f">{title}\n{CDS}\n" for title in records)),
        write("a", "G1 0.1\nx 0.2\ntwin 1"),
    )
    run = cli("genes", fasta, "--order 2 --json --cores 1 --alpha", table)
    assert [(row["gene"], row.get("at")) for row in run.json()] == [
        ("t1", 0.1),
        ("t2", 0.1),
        ("x#1", 0.2),
        ("x#2", 0.2),
        ("twin#1", None),
        ("twin#2", None),
    ]
    assert "'G1' fits 2 isoforms: t1, t2" in run.err and "'twin' is also on line 9" in run.err
    assert len(cli("genes", fasta, "--order 2 --json --cores 1 --gene G1 --alpha 0.1").json()) == 2


def test_a_coding_range_is_honoured_and_a_leader_is_reported(cli, write):
    fasta = write(
        "g",
        f">T|G|-|-|A-201|A|36|UTR5:1-6|CDS:7-36|\nGCCACC{CDS}\n"
        f">cds\n{CDS}\n>led\nGCCACC{CDS}\n>off CDS:7-99\n{CDS}",
    )
    genes = ms.read_genes(fasta, 0.1)
    np.testing.assert_array_equal(genes["A-201"]["omega"], genes["cds"]["omega"])
    with pytest.warns(ms.AccuracyWarning, match="begins with GCC, which starts in no genetic code"):
        assert genes["led"]["L"] == 12
    with pytest.raises(ms.InputError, match="30 bases, but its header says CDS:7-99"):
        genes["off"]
    assert "begins with GCC" in cli("genes", fasta, "--order 3 --alpha 0.01 --cores 1").err


def test_a_stop_codon_that_codes(cli, write):
    rates = write("c", "codon,omega\nGCT,5\nGGT,7\nTGA,0.5\nTAA,0")
    with pytest.raises(
        ms.InputError, match="TGA at codon 3, which its header declares to code for selenocysteine"
    ):
        ms.read_genes(write("g", RECODED))["selA"]
    plain, tabled = (
        write(name, RECODED.replace("[transl_except=(pos:7..9,aa:Sec)]", tag))
        for name, tag in (("p", ""), ("t", "[transl_table=4]"))
    )
    with warnings.catch_warnings(action="error"):
        for fasta, code in ((write("g", RECODED), None), (plain, 4), (plain, "Mycoplasma"), (tabled, None)):
            assert list(ms.read_genes(fasta, codon_rates=rates, genetic_code=code)["selA"]["omega"]) == [
                5,
                0.5,
                7,
            ]
    with pytest.warns(ms.AccuracyWarning, match="TGA at codon 3, which is taken to code"):
        assert ms.read_genes(plain, codon_rates=rates)["selA"]["L"] == 5
    mitochondrial = write("m", ">m\nATAGCTAGA")
    assert (
        cli("genes", mitochondrial, "--order 2 --alpha 0.1 --genetic-code 2 --json").json()[0]["codons"] == 3
    )
    assert (
        "no genetic code '99'"
        in cli("genes", mitochondrial, "--order 1 --alpha 1 --genetic-code 99", status=2).err
    )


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
