"""Rates from Ribo-seq counts, against the known rates that made the counts."""

import functools

import numpy as np
import pytest

import markovseries as ms
from markovseries._biology import codon_inference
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


def test_counts_deeper_than_the_closure_is_accurate_warn():
    _, density = simulated()
    assert "times that of the data" in infer({"deep": np.round(1e9 * density)}, density.mean())["warning"][0]
