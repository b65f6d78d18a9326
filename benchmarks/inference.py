"""Speed and accuracy of sensitivities and of inferred rates. docs/inference.md has the commands and figures.

True profiles come from simulations, so that they share nothing with the closure that is fitted to them.
"""

import argparse
import io
import random
import subprocess
import sys
import tempfile
import time
import timeit
import warnings
from pathlib import Path
from typing import Any

import loky
import numpy as np
import pandas as pd
from accuracy import distance
from Bio import SeqIO

import markovseries as ms
from markovseries._base.text_files import read_text
from markovseries._biology.genes import DATA
from markovseries.models import translation

FOOTPRINT, READS = 10, 200
TRANSLOCATION = 35


def simulated(values: dict[str, Any], tol: float) -> np.ndarray:
    warnings.simplefilter("ignore", ms.AccuracyWarning)
    return ms.simulate(translation.model, values | {"mu": 0}, tol=tol, observables="density")["density"].value


def all_simulated(cases: list[dict[str, Any]], tol: float) -> list[np.ndarray]:
    return list(loky.get_reusable_executor().map(simulated, cases, [tol] * len(cases)))


def at_rates(rates: np.ndarray) -> dict[str, Any]:
    return {"L": len(rates) + 1, "alpha": 1, "omega": rates[:-1], "beta": rates[-1]}


def mean_field(density: np.ndarray) -> np.ndarray:
    """The rates at which the current of MacDonald and Gibbs is the same at every site."""
    padded = np.append(density, np.zeros(FOOTPRINT))
    free = 1 - np.lib.stride_tricks.sliding_window_view(padded[1:], FOOTPRINT).sum(axis=1)
    return (1 - density[:FOOTPRINT].sum()) * (free + padded[FOOTPRINT:]) / (density * free)


def sensitivity(options: argparse.Namespace) -> None:
    model, gene = translation.model, ms.read_genes()["YDR233C"]
    jobs = {
        "solve": lambda: ms.solve(model, 2, gene, observables=["mean_density"], engine="graph"),
        "its 294 derivatives": lambda: ms.sensitivity(model, 2, gene, "mean_density", "omega"),
        "closure": lambda: ms.closure(model, gene, observables=["mean_density"]),
        "the closure's 294 derivatives": lambda: ms.sensitivity(model, None, gene, "mean_density", "omega"),
    }
    for name, job in jobs.items():
        print(f"{name}: {np.median(timeit.repeat(job, number=1, repeat=9)):.3f} s")


def sample(options: argparse.Namespace, count: int) -> dict[str, dict[str, Any]]:
    genes, found = ms.read_genes(options.fasta, options.alpha), {}
    for name in random.Random(options.seed).sample(sorted(genes), len(genes)):
        try:
            found[name] = genes[name]
        except ms.InputError:
            continue
        if len(found) == count:
            break
    return found


def recovery(options: argparse.Namespace) -> None:
    genes, draw = sample(options, 20), np.random.default_rng(options.seed)
    profiles = dict(zip(genes, all_simulated(list(genes.values()), 0.001), strict=True))
    truth = np.concatenate(
        [np.append(each["omega"], TRANSLOCATION) / each["alpha"] for each in genes.values()]
    )
    densities = {name: profile.mean() for name, profile in profiles.items()}
    means = {name: READS * profile / profile.mean() for name, profile in profiles.items()}
    misses = np.abs(ms.infer(means, densities)["rate"] / truth - 1)
    print(
        f"no noise: median {misses.median():.3%}, 99% within {misses.quantile(0.99):.2%}, {len(truth)} rates"
    )
    found = ms.infer({name: draw.poisson(mean) for name, mean in means.items()}, densities)
    is_covered = np.abs(found["rate"] - truth) <= 2 * found["rate_error"]
    by_gene = is_covered.groupby(found["gene"]).mean()
    print(f"two errors cover {is_covered.mean():.1%}; by gene {by_gene.min():.1%} to {by_gene.max():.1%}")


def codons(options: argparse.Namespace) -> None:
    genes, draw = sample(options, 200), np.random.default_rng(options.seed)
    records = SeqIO.to_dict(SeqIO.parse(io.StringIO(read_text(options.fasta)), "fasta"))
    rows, densities = [], {}
    for name, profile in zip(genes, all_simulated(list(genes.values()), 0.01), strict=True):
        bases, densities[name] = str(records[name].seq), profile.mean()
        counts = draw.poisson(READS * profile / profile.mean())
        rows += [(name, n, bases[3 * n - 3 : 3 * n], count) for n, count in enumerate(counts, 2)]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "counts.csv")
        pd.DataFrame(rows, columns=["gene", "position", "codon", "count"]).to_csv(path, index=False)
        start = time.perf_counter()
        found = ms.infer(path, densities, by_codon=True).set_index("codon")
    delivery = pd.read_csv(DATA / "codon-rates.tsv", sep="\t", comment="#", index_col=0)["k"]
    misses = np.abs(found["omega"] * (1 / delivery + 1 / TRANSLOCATION) - 1)
    seconds = time.perf_counter() - start
    print(f"{len(found)} codons in {seconds:.0f} s: median {misses.median():.2%}, worst {misses.max():.2%}")


def misfits(table: pd.DataFrame) -> np.ndarray:
    """[gene, method], of simulations at the rates found and at those of the mean-field formula."""
    cases, data = [], []
    for _, gene in table.groupby("gene"):
        raised = np.maximum(gene["count"].to_numpy(), 1)
        data += [raised * gene["density"].mean() / raised.mean()] * 2
        cases += [at_rates(gene["rate"].to_numpy()), at_rates(mean_field(data[-1]))]
    return np.reshape(list(map(distance, all_simulated(cases, 0.002), data)), (-1, 2))


def one_gene(options: argparse.Namespace) -> None:
    def job() -> pd.DataFrame:
        return ms.infer(options.counts, float(options.density))

    table, seconds = job(), np.median(timeit.repeat(job, number=1, repeat=5))
    ((ours, formula),) = misfits(table)
    print(
        f"{seconds:.2f} s, reported {table['misfit'][0]:.1%}, simulated {ours:.2%}, mean field {formula:.1%}"
    )


def many_genes(options: argparse.Namespace) -> None:
    with tempfile.TemporaryDirectory() as folder:
        start, out = time.perf_counter(), Path(folder, "rates.csv")
        command = [
            sys.executable,
            "-m",
            "markovseries",
            "infer",
            options.counts,
            "--density",
            options.density,
        ]
        subprocess.run([*command, "--out", out], check=True, capture_output=True)
        seconds, table = time.perf_counter() - start, pd.read_csv(out)
    found, reported = misfits(table), table.groupby("gene")["misfit"].first()
    print(f"{len(found)} genes in {seconds:.1f} s, {table['is_loose'].mean():.0%} of their codons loose")
    for name, each in (("reported", reported), ("simulated", found[:, 0]), ("mean field", found[:, 1])):
        print(f"{name}: median {np.median(each):.1%}, worst {each.max():.1%}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(required=True)
    inputs = {
        sensitivity: "",
        recovery: "fasta alpha",
        codons: "fasta alpha",
        one_gene: "counts density",
        many_genes: "counts density",
    }
    for run, names in inputs.items():
        command = commands.add_parser(run.__name__.replace("_", "-"))
        command.set_defaults(run=run, seed=2026)
        for name in names.split():
            command.add_argument(name)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ms.AccuracyWarning)
    arguments.run(arguments)
