"""True against reported errors. docs/accuracy.md has the commands and the current figures.

The constants of the error estimate were calibrated on genes whose names have an even CRC-32, and on
random models from seeds below 100,000. This script reports on the odd genes and on other seeds.
"""

import argparse
import random
import sys
import warnings
import zlib
from collections import Counter
from pathlib import Path
from typing import Any

import loky
import numpy as np
from tqdm import tqdm

import markovseries as ms
from markovseries.models import batch_queue, translation

TESTS = Path(__file__).resolve().parent.parent / "tests"
sys.path.append(str(TESTS))
from support import rare_cases  # noqa: E402

NOISE = 0.003  # the standard error of each reference profile, relative L1
LONGEST, HIGH_ALPHA = 600, 0.5


def distance(found: Any, truth: Any) -> float:
    return np.abs(found - truth).sum() / np.abs(truth).sum()


def honesty(true: np.ndarray, reported: np.ndarray) -> str:
    honest = np.mean((true <= 2 * reported) | (true < 0.01))
    least = reported[true > 0.05].min(initial=np.inf)
    return f"honest {honest:.1%}, least reported where over 5% off {least:.1%}"


def one_gene(name: str, values: dict[str, Any], cache: Path | None) -> dict[str, Any]:
    warnings.simplefilter("ignore", ms.AccuracyWarning)
    model, saved = translation.model, cache and cache / f"{zlib.crc32(repr((name, values)).encode())}.json"
    # Its seed differs from that of `estimate`, so that the two simulations are independent.
    run = (
        ms.load(saved)
        if saved and saved.exists()
        else ms.simulate(model, values, tol=NOISE, seed=1, observables="density")
    )
    if saved:
        run.save(saved)
    truth, series = run["density"].value, ms.solve(model, 3, values, cores=1)
    row: dict[str, Any] = {"noise": run["density"].relative_error}
    for order in (2, 3):
        found = series.estimate(order=order)["density"]
        plain = series["density"](values["alpha"], order)
        row[str(order)] = distance(found.value, truth), found.relative_error, distance(plain, truth)
    found = ms.estimate(model, values, tol=0.01, observables=["density", "mean_density", "current"], cores=1)
    return row | {"tol": distance(found["density"].value, truth), "method": found.method}


def genes(options: argparse.Namespace) -> None:
    everything, usable = ms.read_genes(options.fasta, options.alpha), {}
    for name in everything:
        try:
            if zlib.crc32(name.encode()) % 2 and (values := everything[name])["alpha"] > 0:
                usable[name] = values
        except ms.InputError:
            continue
    sample = random.Random(0).sample([name for name in usable if usable[name]["L"] <= LONGEST], options.count)
    names = sample + [name for name in usable if usable[name]["alpha"] > HIGH_ALPHA and name not in sample]
    if options.cache:
        options.cache.mkdir(exist_ok=True)
    jobs = loky.get_reusable_executor().map(
        one_gene, names, map(usable.get, names), [options.cache] * len(names)
    )
    rows = list(tqdm(jobs, total=len(names), disable=None))
    print(f"{len(sample)} random genes; median noise {np.median([row['noise'] for row in rows]):.2%}")
    for order in "23":
        true, reported, plain = np.array([row[order] for row in rows[: len(sample)]]).T
        print(
            f"order {order}: within 2% {np.mean(true < 0.02):.1%} (partial sum {np.mean(plain < 0.02):.1%}), "
            f"{honesty(true, reported)}, median true {np.median(true):.2%}, "
            f"median reported {np.median(reported):.2%}"
        )
    high = [row for name, row in zip(names, rows, strict=True) if usable[name]["alpha"] > HIGH_ALPHA]
    for label, group in (("random", rows[: len(sample)]), (f"alpha > {HIGH_ALPHA}", high)):
        within = sum(row["tol"] <= 0.01 + row["noise"] for row in group)
        worst, methods = max(row["tol"] for row in group), dict(Counter(row["method"] for row in group))
        print(
            f"tol 0.01, {label}: {within} of {len(group)} within 1% plus noise, "
            f"worst {worst:.2%}, by {methods}"
        )


def models(options: argparse.Namespace) -> None:
    draw, orders = np.random.default_rng(2026), (2, 3, 4, 6, 8, 12)
    # The reference for the queue is cut where, below 95% load, no weight is left.
    arrival = ms.Rule(
        "arrival",
        ms.nothing >> batch_queue.batch * batch_queue.queue,
        batch_queue.lam,
        batch_queue.queue < 1500,
    )
    for name, rate in (("asep", "q"), ("collision", "rescue"), ("batch_queue", None)):
        model, found, unstable = ms.load_model(name), {order: [] for order in orders}, []
        reference = model if rate else model.variant(replace=[arrival])
        for n in range(20):
            length = int(draw.integers(3, 11))
            values: dict[str, Any] = {
                "batch": draw.integers(1, 6),
                "servers": draw.integers(1, 5),
                "mu": draw.uniform(0.5, 2),
            }
            if rate:
                hops = draw.uniform(0.5, 2, length - 1) if n % 2 else 1
                values = {
                    "L": length,
                    "ell": draw.integers(1, 3),
                    "omega": hops,
                    "beta": draw.uniform(0.3, 2),
                    rate: draw.uniform(0, 1),
                }
            series = ms.solve(model, max(orders), values)
            for at in next(iter(series.values())).radius * np.array(
                [0.1, 0.25, 0.5, 0.75, 0.9, 1.1, 1.5, 2, 4]
            ):
                load = 0 if rate else at * values["batch"] / values["servers"] / values["mu"]
                if load > 1:
                    unstable += [bool(series.estimate(at, order).warnings) for order in orders]
                elif load < 0.95:
                    exact = ms.steady_state(reference, values | {model.small: at})
                    for order in orders:
                        items = series.estimate(at, order).items()
                        found[order] += [
                            (distance(v.value, exact[k].value), v.relative_error) for k, v in items
                        ]
        for order, pairs in found.items():
            print(f"{name}, order {order}: {len(pairs)} values, {honesty(*np.array(pairs).T)}")
        if unstable:
            print(f"{name} with no steady state: {sum(unstable)} of {len(unstable)} estimates warn")


def rare(options: argparse.Namespace) -> None:
    seeds = range(options.first, options.first + options.count)
    routes = [("tol", "tol, no exact solve")] * len(seeds)
    pool = loky.get_reusable_executor(env={"PYTHONPATH": str(TESTS), "OPENBLAS_NUM_THREADS": "1"})
    cases = list(tqdm(pool.map(rare_cases.judge, seeds, routes, chunksize=5), total=len(seeds), disable=None))
    for how in (*rare_cases.ORDERS, *routes[0]):
        rows = [(seed, *row) for seed, case in zip(seeds, cases, strict=True) for row in case.get(how, ())]
        seed, true, reported, warned = np.array(rows).T
        wrong = rare_cases.is_confidently_wrong(true, reported, warned)
        print(
            f"{how}: {len(rows)} values, {sum(how not in case for case in cases)} cases refused, "
            f"honest {rare_cases.is_honest(true, reported).mean():.2%}, warned {warned.mean():.1%}, "
            f"over 5% off {np.mean(true > 0.05):.1%}, confidently wrong {wrong.sum()} {seed[wrong]}, "
            f"within 0.1% but reported over 2% {np.mean(reported[true < 0.001] > 0.02):.1%}, "
            f"worst without a warning {true[warned == 0].max():.2%}"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(required=True)
    commands.add_parser("models").set_defaults(run=models)
    command = commands.add_parser("rare")
    command.set_defaults(run=rare)
    command.add_argument("--first", type=int, default=100_000, help="the first seed")
    command.add_argument("--count", type=int, default=2000)
    command = commands.add_parser("genes")
    command.set_defaults(run=genes)
    command.add_argument("fasta")
    command.add_argument("alpha", help="a table of initiation rates")
    command.add_argument("--count", type=int, default=340)
    command.add_argument("--cache", type=Path, help="a folder that keeps the reference simulations")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ms.AccuracyWarning)
    arguments.run(arguments)
