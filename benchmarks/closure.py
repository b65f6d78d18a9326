"""How right `--tol 0.01` is on yeast genes, against long simulations. docs/accuracy.md has the figures."""

import argparse
import collections
import random
import warnings
import zlib
from pathlib import Path

import loky
import numpy as np
from tqdm import tqdm

import markovseries as ms

TOL, NOISE, HIGH_ALPHA = 0.01, 0.001, 0.4
OBSERVABLES = ["density", "mean_density", "current"]
# By name: the model, further values, and how many genes.
SETS = {
    "plain": ("translation", {}, 300),
    "eta": ("translation", {"eta": 0.2}, 50),
    "two_step": ("two_step", {}, 50),
}


def sample(options: argparse.Namespace, name: str) -> dict[str, dict]:
    """From the half of the genome that was not used for tuning. `plain` has every gene of high alpha."""
    model, more, count = SETS[name]
    genes, usable = ms.read_genes(options.fasta, options.alpha, model=ms.load_model(model)), {}
    for gene in genes:
        try:
            if (values := genes[gene])["alpha"] > 0:
                usable[gene] = values | more
        except ms.InputError:
            continue
    high = [gene for gene in usable if usable[gene]["alpha"] > HIGH_ALPHA and name == "plain"]
    others = [gene for gene in usable if zlib.crc32(gene.encode()) % 2 and gene not in high]
    return {gene: usable[gene] for gene in high + random.Random(name).sample(others, count - len(high))}


def reference(model: ms.Model, values: dict, path: Path) -> ms.Estimate:
    events, burn_in = 2000 * values["L"], 500 * values["L"]
    while not path.exists():
        found = ms.simulate(
            model, values, events=events, burn_in=burn_in, observables=OBSERVABLES, seed=events
        )
        if (noise := max(item.relative_error for item in found.values())) < NOISE:
            found.save(path)
        events = round(events * 1.25 * (noise / NOISE) ** 2)
    return ms.load(path)


def judge(model_name: str, values: dict, path: Path) -> tuple[str, list[tuple[float, float, float]]]:
    """The method, and for each observable the true error, the reported one, and the reference's noise."""
    warnings.simplefilter("ignore", ms.AccuracyWarning)
    model = ms.load_model(model_name)
    truth, found = (
        reference(model, values, path),
        ms.estimate(model, values, tol=TOL, observables=OBSERVABLES),
    )
    distances = (
        np.abs(found[name].value - item.value).sum() / np.sum(item.value) for name, item in truth.items()
    )
    return found.method, [
        (distance, found[name].relative_error, truth[name].relative_error)
        for name, distance in zip(truth, distances, strict=True)
    ]


def report(name: str, rows: list[tuple[str, list[tuple[float, float, float]]]]) -> None:
    true, reported, noise = np.array([errors for _, errors in rows]).T
    print(f"{name}: {len(rows)} genes, {dict(collections.Counter(method for method, _ in rows))}")
    for k, observable in enumerate(OBSERVABLES):
        print(
            f"  {observable}: {np.sum(true[k] > TOL)} miss, worst {true[k].max():.2%}, "
            f"median true {np.median(true[k]):.3%} and reported {np.median(reported[k]):.3%}, "
            f"within twice the error and the noise {np.mean(true[k] <= 2 * (reported[k] + noise[k])):.1%}, "
            f"most noise {noise[k].max():.3%}"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("fasta")
    parser.add_argument("alpha", help="a table of initiation rates")
    parser.add_argument("cache", type=Path, help="a folder that keeps the reference simulations")
    options = parser.parse_args()
    options.cache.mkdir(exist_ok=True)
    warnings.simplefilter("ignore", ms.AccuracyWarning)
    pool = loky.get_reusable_executor(env={"OPENBLAS_NUM_THREADS": "1"})
    for name, (model, _, _) in SETS.items():
        genes = sample(options, name)
        paths = [options.cache / f"{name}-{gene}.json" for gene in genes]
        jobs = pool.map(judge, [model] * len(genes), genes.values(), paths)
        report(name, list(tqdm(jobs, total=len(genes), disable=None)))
