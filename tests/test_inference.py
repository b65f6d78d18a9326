"""Rates from Ribo-seq counts. The counts come from simulations at known rates."""

import functools
import re

import numpy as np
import pandas as pd
import pytest

import markovseries as ms
from markovseries._batch import dispatch
from markovseries._batch import infer as inference
from markovseries._biology import codon_inference, riboseq
from markovseries.models import translation


@functools.cache
def simulated():
    """A gene's true rates in units of alpha, and its density."""
    gene = ms.read_genes()["YOR045W"] | {"mu": 0}
    density = ms.simulate(translation.model, gene, tol=0.002, observables="density")["density"].value
    return np.append(gene["omega"], 35) / gene["alpha"], density


def infer(counts, density, *values, **options):
    return ms.infer(counts, density, *values, **{"cores": 1, "progress": False} | options)


def test_rates_come_back_and_errors_cover_them():
    (rates, density), draw = simulated(), np.random.default_rng(0)
    means = 200 * density / density.mean()
    table = infer({"clean": means} | {f"noisy{k}": draw.poisson(means) for k in range(8)}, density.mean())
    clean, noisy = table[: len(rates)], table[len(rates) :]
    assert np.median(np.abs(clean["rate"] / rates - 1)) < 0.005 and "not whole numbers" in clean["warning"][0]
    assert 0.9 < (np.abs(noisy["rate"] - np.tile(rates, 8)) < 2 * noisy["rate_error"]).mean() < 0.99


def test_a_zero_and_a_missing_queue_give_finite_loose_rates():
    counts = np.full(40, 100)
    counts[[5, 20, 30]] = 0, 20, 3000
    table = infer({"gene": counts}, 0.01)
    assert list(table["position"][table["is_loose"]]) == [7, 22] and np.isfinite(table["rate_error"]).all()
    assert table["misfit"][0] == pytest.approx((table["fitted"] - table["density"]).abs().sum() / 0.4)


def test_drop_off_is_in_units_of_alpha():
    gene = {"L": 30, "ell": 3, "alpha": 0.1, "mu": 0.05, "omega": 2, "beta": 2}
    density = ms.closure(translation.model, gene)["density"].value
    counts = {"gene": np.round(1e6 * density)}
    assert infer(counts, density.mean(), {"ell": 3, "alpha": 0.1, "mu": 0.05})[
        "rate"
    ].to_numpy() == pytest.approx(20, rel=0.01)
    with pytest.warns(ms.AccuracyWarning, match="units of alpha"):
        assert infer(counts, density.mean(), {"ell": 3, "mu": 0.5})["rate"].to_numpy() == pytest.approx(
            20, rel=0.01
        )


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


def test_codon_rates_come_back_in_a_table_that_genes_reads(cli, write, tmp_path):
    draw, codons = np.random.default_rng(0), list(codon_inference.sense_codons())
    sequences = {f"gene{k}": [*draw.permutation(codons * 2), "TAA"] for k in range(4)}
    fasta = write("g.fasta", "".join(f">{name}\nATG{''.join(each)}\n" for name, each in sequences.items()))
    genes, rows, densities = ms.read_genes(fasta, 0.1), ["gene,codon,reads"], ["gene,density"]
    for k, (name, sequence) in enumerate(sequences.items()):
        density = ms.closure(translation.model, genes[name] | {"mu": 0, "alpha": 0.05 * (k + 1)})[
            "density"
        ].value
        rows += [
            f"{name},{codon},{count}"
            for codon, count in zip(sequence, draw.poisson(1e6 * density), strict=True)
        ]
        densities.append(f"{name},{density.mean()}")
    counts, density = write("c.csv", "\n".join(rows)), write("d.csv", "\n".join(densities))
    run = cli(
        "infer",
        counts,
        "--by-codon --json --density",
        density,
        "--out",
        tmp_path / "k.csv",
        "--plot",
        tmp_path / "k.png",
    )
    assert len(ms.load(write("k.json", run.out))["rates"]) == 61 and not run.err
    found = ms.read_genes(fasta, 0.1, codon_rates=tmp_path / "k.csv")["gene0"]["omega"]
    assert found == pytest.approx(genes["gene0"]["omega"], rel=0.02)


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


def test_counts_deeper_than_the_closure_is_accurate_warn():
    _, density = simulated()
    assert "times that of the data" in infer({"deep": np.round(1e9 * density)}, density.mean())["warning"][0]
