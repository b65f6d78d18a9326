"""Time and memory. docs/benchmarks.md has the commands and the current figures."""

import argparse
import collections
import contextlib
import csv
import json
import signal
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import psutil

import markovseries as ms
from markovseries._compile.binding import BoundModel
from markovseries._methods.series.sweep.plan import Plan
from markovseries._methods.series.sweep.sweep_orders import Sweep, count_states
from markovseries._methods.simulation import batch_means as gillespie
from markovseries.models import tasep, translation

GENES = ms.read_genes()
VARIANTS = Path(__file__).parent.parent / "tests/variants"
COMMAND = [sys.executable, "-m", "markovseries"]
# Linux only: getrusage would report the parent's peak.
PEAK = """
import json, re, sys, time
import markovseries as ms
from markovseries._base import tiers
from markovseries._methods.series.graph.recursion import Recursion
def peak():
    return int(re.search(r"VmHWM:\\s+(\\d+)", open("/proc/self/status").read())[1]) * 1024 / 1e9
name, order, values, warm, options = json.loads(sys.argv[1])
tiers._LOADING_SECONDS = tiers._COMPILING_SECONDS = 0  # so that the small solve loads the kernels
ms.solve(model := ms.load_model(name), *warm, **options)
sizes, factor = [0], Recursion._factor
Recursion._factor = lambda self: sizes.append(len(self.space)) or factor(self)
before, start = peak(), time.perf_counter()
ms.solve(model, order, values, **options)
print(json.dumps([time.perf_counter() - start, peak(), peak() - before, sizes[-1]]))
"""


def timed(job: Callable[[], Any], repeats: int = 5) -> float:
    """The median in seconds. With repeats, one more run warms up."""
    times = []
    for _ in range(repeats + (repeats > 1)):
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return statistics.median(times[-repeats:])


def in_turns(jobs: dict[Any, Callable[[], Any]]) -> dict[Any, float]:
    """Medians from alternating runs, so that a busy moment of the machine does not skew their ratios."""
    rounds = [[timed(job, 2) for job in jobs.values()] for _ in range(7)]
    return dict(zip(jobs, np.median(rounds, axis=0), strict=True))


def in_new_process(name: str, order: int, values: Any, warm: Any, **options: Any) -> list[float]:
    """Seconds, the whole process's peak in GB, the solve's share of it, and the graph engine's states."""
    job = json.dumps([name, order, values, warm, options], default=np.ndarray.tolist)
    return json.loads(
        subprocess.run([sys.executable, "-c", PEAK, job], capture_output=True, check=True).stdout
    )


def slope(sizes: Any, costs: Any) -> float:
    return np.polyfit(np.log(sizes), np.log(costs), 1)[0]


def peer(options: argparse.Namespace) -> None:
    sys.path.insert(0, str(options.tasepy))
    import TASEPy

    rates = np.loadtxt(options.tasepy / "applications/YAL008W_rates.dat", usecols=1)
    TASEPy.psa_compute(rates[:30].tolist(), 2, 10)
    for order, own in ((3, rates), (4, rates[:100])):
        values, found = {"L": len(own) + 1, "omega": own[:-1], "beta": own[-1], "mu": 0}, []
        theirs = timed(lambda: found.append(TASEPy.psa_compute(own.tolist(), order, 10)), 1)
        density = ms.solve(translation.model, order, values)["density"].coefficients
        gap = np.abs(density.T - found[0][0]).max() / np.abs(density).max()
        print(f"{len(own)} codons, order {order}: TASEPy {theirs:.2f} s; densities differ by {gap:.0e}")
        for label, names in (("density and current", ["density", "current"]), ("all six observables", None)):
            ours = timed(lambda: ms.solve(translation.model, order, values, observables=names), 101)
            print(f"  {label}: {1e3 * ours:.1f} ms, {theirs / ours:,.0f} times faster")


def cycles(options: argparse.Namespace) -> None:
    costs = in_turns(
        {
            eta: partial(ms.solve, translation.model, 3, GENES["YDR233C"] | {"eta": eta})
            for eta in (0, 0.2, 0.99)
        }
    )
    for eta, seconds in costs.items():
        print(
            f"YDR233C, order 3, eta = {eta}: {1e3 * seconds:.0f} ms, {seconds / costs[0]:.1f} times that at 0"
        )
    for length, q in ((300, 0.5), (100, 1)):
        seconds = timed(
            lambda: ms.solve(ms.load_model("asep"), 3, {"L": length, "beta": 1, "q": q}, engine="sweep"), 1
        )
        print(f"asep, {length} sites, order 3, q = {q} omega: {seconds:.1f} s")


def variants(options: argparse.Namespace) -> None:
    P, i = tasep.P, tasep.i
    paused = tasep.lattice.particle("paused", size=tasep.ell)
    pausing = tasep.model.variant(
        add=[ms.Rule("pause", P[i] >> paused[i], 0.1), ms.Rule("resume", paused[i] >> P[i], 1)]
    )
    rates = np.random.default_rng(0).uniform(2, 15, 299)
    plain = {"L": 300, "ell": 10, "omega": rates, "beta": 35}
    cases = {
        "translation": {"L": 301, "omega": rates},
        "two_step": {"L": 301, "k": rates},
        "langmuir": plain | {"attach": 0.01, "detach": 0.01},
        "collision": plain | {"rescue": 1},
        "bursty_entry": plain | {"k_on": 1, "k_off": 1},
        "pausing": plain,
    }
    models = {name: pausing if name == "pausing" else ms.load_model(name) for name in cases}
    jobs = {
        n: partial(ms.solve, models[n], 3, v, observables=["density", "current"], cores=1)
        for n, v in cases.items()
    }
    costs = {}
    for name, seconds in in_turns(jobs).items():
        plan = Plan(BoundModel(models[name], cases[name], 3), 3)
        states, sweeps = count_states(plan, 3), Sweep(plan, 1).sweeps
        costs[name] = seconds / states / sweeps
        ratio = costs[name] / costs["translation"]
        print(
            f"{name}: {states:.1e} states, {sweeps} sweep, {1e9 * costs[name]:.1f} ns each, {ratio:.1f} times"
        )


def memory(options: argparse.Namespace) -> None:
    warm = 3, {"L": 40, "omega": 1, "eta": 0.2}
    for gene, eta, cores in (("YDR233C", 0, 1), ("YDR233C", 0, 2), ("YDR233C", 0.2, 2), ("YDR223W", 0, 2)):
        seconds, peak, *_ = in_new_process("translation", 4, GENES[gene] | {"eta": eta}, warm, cores=cores)
        print(f"{gene}, order 4, eta = {eta}, {cores} cores: {seconds:.1f} s, peak {peak:.2f} GB")


def scaling(options: argparse.Namespace) -> None:
    import tracemalloc

    lengths, times, peaks = (100, 200, 400, 700, 1000), [], []
    for length in lengths:
        values = {"L": length, "omega": np.random.default_rng(0).uniform(2, 15, length - 2)}
        times.append(timed(lambda: ms.solve(translation.model, 3, values, cores=1)))
        tracemalloc.start()
        ms.solve(translation.model, 3, values, cores=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        print(f"sweep, order 3, {length} codons: {1e3 * times[-1]:.1f} ms, {peaks[-1] / 1e6:.2f} MB")
    print(f"  time as L^{slope(lengths, times):.2f}, memory as L^{slope(lengths, peaks):.2f}")


def graph(options: argparse.Namespace) -> None:
    def run(name: str, values: dict[str, float]) -> tuple[float, float, float]:
        warm = 2, values | ({} if name in ("uorf", "defects") else {"L": 40})
        seconds, _, added, states = in_new_process(
            str(next(VARIANTS.glob(f"*/{name}.py"))), 3, values, warm, engine="graph"
        )
        print(
            f"{name}, L = {values['L']}: {states:.2g} states, {seconds:.1f} s, "
            f"{1e6 * seconds / states:.2f} us and {1e9 * added / states:.0f} bytes a state"
        )
        return states, seconds, added

    codons = {"u": 20, "e": 60, "m": 100, "a": 5, "b": 10}
    for name, values in {
        "degradation": {"L": 300, "delta": 0.1, "beta": 0.5},
        "pool_one": {"L": 300, "N": 30, "beta": 0.5},
        "uorf": {"L": 300, "v": 2, "w": 1, "k": 1.5, "res": 0.5, "beta": 0.75} | codons,
        "defects": {"L": 300, "s": 150, "kon": 0.5, "koff": 0.3, "beta": 1},
        "branch": {"L": 100, "p": 0.3, "beta": 0.5, "gamma": 2},
        "bridge": {"L": 100, "q": 0.5, "c": 2, "beta": 0.3},
        "small_beta": {"L": 100, "alpha": 0.75},
    }.items():
        run(name, values)
    for name, values in {"degradation": {"delta": 0.1, "beta": 0.5}, "small_beta": {"alpha": 0.75}}.items():
        sizes, times, peaks = zip(*(run(name, values | {"L": n}) for n in (85, 182, 392)), strict=True)
        print(f"  time as states^{slope(sizes, times):.2f}, memory as states^{slope(sizes, peaks):.2f}")


def storm(options: argparse.Namespace) -> None:
    import stormpy

    sys.path.insert(0, str(VARIANTS.parent))
    from support.references import dehp_current

    def by_storm(path: Path) -> float:
        program = stormpy.parse_prism_program(str(path), prism_compatibility=True)
        (query,) = stormpy.parse_properties('R{"current"}=? [ S ]', program)
        chain = stormpy.build_model(program, [query])
        return stormpy.model_checking(chain, query).get_value(chain.initial_states[0])

    ms.steady_state(tasep.model, {"L": 15, "alpha": 0.3, "beta": 0.7})
    for length, alpha, beta in ((18, 0.3, 0.7), (18, 0.5, 0.5), (20, 0.3, 0.7)):
        values, truth = {"L": length, "alpha": alpha, "beta": beta}, dehp_current(length, alpha, beta)
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "tasep.prism")).write_text(ms.to_prism(tasep.model, values))
            jobs = {
                "ours": lambda: ms.steady_state(tasep.model, values)["current"].value,
                "Storm": lambda: by_storm(path),
            }
            for name, job in jobs.items():
                found: list[float] = []
                seconds = timed(lambda: found.append(job()), 1)
                print(f"{values}, {name}: {seconds:.1f} s, off by {abs(found[0] / truth - 1):.0e}")


def closure(options: argparse.Namespace) -> None:
    import tracemalloc

    gene, lengths, times, peaks = GENES["YDR233C"], (300, 3000, 35_000), [], []
    for length in lengths:
        values = gene | {"L": length, "omega": np.resize(gene["omega"], length - 2)}
        times.append(timed(partial(ms.closure, translation.model, values), 3))
        tracemalloc.start()
        error = ms.closure(translation.model, values)["density"].relative_error
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        print(f"{length} codons: {times[-1]:.3f} s, {peaks[-1] / 1e6:.1f} MB, error {error:.2%}")
    print(f"  time as L^{slope(lengths, times):.2f}, memory as L^{slope(lengths, peaks):.2f}")


def tolerance(options: argparse.Namespace) -> None:
    with tempfile.TemporaryDirectory() as folder:
        out, start, peak = Path(folder, "genes.csv"), time.perf_counter(), 0
        words = ["genes", options.fasta, "--alpha", options.alpha, "--tol", "0.01", "--out", out]
        process = psutil.Popen([*COMMAND, *words], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        while process.poll() is None:
            with contextlib.suppress(psutil.Error):
                peak = max(peak, sum(each.memory_info().rss for each in (process, *process.children())))
            time.sleep(0.2)
        seconds, rows = time.perf_counter() - start, list(csv.DictReader(out.open()))
    methods = collections.Counter(
        row["method"] + " with a warning" * bool(row["warning"]) for row in rows if row["method"]
    )
    print(f"{methods.total()} genes to 1%: {seconds:.0f} s, {peak / 1e9:.2f} GB in all, {dict(methods)}")


def genome(options: argparse.Namespace) -> None:
    with tempfile.TemporaryDirectory() as folder:
        whole, resumed = Path(folder, "whole.csv"), Path(folder, "resumed.csv")
        command = [*COMMAND, "genes", options.fasta, "--alpha", options.alpha, "--order", "2", "--out"]
        controlled: dict[str, Any] = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        seconds = timed(lambda: subprocess.run([*command, whole], check=True, **controlled), 1)
        rows = whole.read_text().splitlines()[1:]
        print(f"{sum(',series,' in row for row in rows)} of {len(rows)} genes at order 2: {seconds:.1f} s")
        process, peak, deadline = (
            psutil.Popen([*command, resumed], **controlled),
            0,
            time.perf_counter() + seconds / 2,
        )
        while time.perf_counter() < deadline:
            time.sleep(0.5)
            peak = max(peak, sum(each.memory_info().rss for each in (process, *process.children())))
        process.send_signal(signal.SIGKILL)
        done = Path(f"{resumed}.partial").read_text().count("\n") - 1
        seconds = timed(lambda: subprocess.run([*command, resumed], check=True, **controlled), 1)
        same = whole.read_bytes() == resumed.read_bytes()
        print(
            f"killed after {done} genes at {peak / 1e9:.2f} GB in all, "
            f"resumed in {seconds:.1f} s; same table: {same}"
        )


def simulation(options: argparse.Namespace) -> None:
    seconds = timed(lambda: ms.simulate(translation.model, GENES["YDR233C"], events=20_000_000, burn_in=0), 3)
    print(f"YDR233C: {1e9 * seconds / 20_000_000:.0f} ns an event")
    for gene, values in (dict(GENES) | {"YOR045W at alpha = 1": GENES["YOR045W"] | {"alpha": 1}}).items():
        costs = []
        for balance in (gillespie.control_variates_of, lambda bound: None):
            runs = []
            with mock.patch.object(gillespie, "control_variates_of", balance):
                seconds = timed(
                    lambda: runs.append(ms.simulate(translation.model, values, events=8_000_000)), 1
                )
            costs.append(seconds * (runs[0]["density"].relative_error / 0.001) ** 2)
        print(f"{gene}: simulation to 0.1% {costs[0]:.2g} s, {costs[1] / costs[0]:.0f} times less than plain")
        jobs = {
            f"order {n}": lambda n=n: ms.solve(translation.model, n, values, observables="density").estimate()
            for n in (2, 3, 4)
            if count_states(Plan(BoundModel(translation.model, values, n), n), n) < 3e8
        } | {
            f"window {n}": partial(ms.closure, translation.model, values, window=n, observables="density")
            for n in (31, 41)
        }
        for name, job in jobs.items():
            print(f"  {name}: {job()['density'].relative_error:.2%} in {timed(job, 1):.3f} s")


def startup(options: argparse.Namespace) -> None:
    solve = "solve tasep --order 3 --set L=10 --set beta=1 --set alpha=0.1"
    for words in ("--help", solve, f"{solve} --exact"):
        seconds = timed(lambda: subprocess.run([*COMMAND, *words.split()], check=True, capture_output=True))
        print(f"{words}: {seconds:.2f} s")


def symbolic(options: argparse.Namespace) -> None:
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    from support import closed_forms

    for name, form in closed_forms.ALL.items():
        start = time.perf_counter()
        print(f"{name}: {form.verdict().status} in {time.perf_counter() - start:.1f} s")
    seconds = timed(lambda: ms.derive(translation.model, 2, {"L": 6, "ell": 2}).coefficients, 1)
    print(f"order 2 with L = 6, ell = 2, every state and observable: {seconds:.1f} s")


def refusals(options: argparse.Namespace) -> None:
    defects = VARIANTS / "lattices/defects_all.py"
    for job in (
        f"solve {defects} --order 1 --set L=300 --set kon=1 --set koff=1 --set beta=1",
        "solve slow_bond --order 2 --set L=300",
        "solve tasep --order 1000000 --set L=5 --set beta=1",
        "solve tasep --order 1000000 --set L=5 --set beta=1 --exact",
        "solve tasep --order 2 --set L=25000000 --set beta=1",
        "solve tasep --order 4 --set L=150 --set beta=1 --exact",
        "formulas tasep --order 3 --set L=12 --memory 0.2",
        "formulas tasep --order 3 --set L=12",
    ):
        run = partial(subprocess.run, [*COMMAND, *job.split()], capture_output=True, text=True)
        print(f"{job}: {timed(run, 1):.1f} s, {run().stderr.partition('error: ')[2][:60]}")


def exact(options: argparse.Namespace) -> None:
    rates = np.random.default_rng(1).random((1400, 1400)) * (1 - np.eye(1400))
    dense, queues = ms.Chain.from_matrices([rates]), VARIANTS / "counters/two_queues.py"
    for label, job in {
        "dense, 1,400 states": partial(ms.steady_state, dense, {"epsilon": 0}, memory=0.1),
        "NumPy on the same size": partial(np.linalg.solve, rates, np.ones(1400)),
        "two queues, 16,471 states": partial(ms.steady_state, ms.load_model(queues), {"c": 90, "lam": 360}),
        "tasep, 14 sites": partial(ms.steady_state, tasep.model, {"L": 14, "alpha": 0.5, "beta": 0.5}),
    }.items():
        print(f"{label}: {timed(job, 2):.2f} s")


if __name__ == "__main__":
    parts = {
        job.__name__: job
        for job in (
            peer,
            cycles,
            variants,
            memory,
            scaling,
            graph,
            storm,
            closure,
            tolerance,
            genome,
            simulation,
            startup,
            symbolic,
            refusals,
            exact,
        )
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--tasepy", type=Path, help="for `peer`: a checkout of ExclusionProcess-tools/TASEPy")
    parser.add_argument("--fasta", help="for `genome`: coding sequences")
    parser.add_argument("--alpha", help="for `genome`: a table of initiation rates")
    arguments = parser.parse_args()
    if "peer" in arguments.parts and not arguments.tasepy:
        parser.error("peer needs --tasepy")
    if {"genome", "tolerance"} & set(arguments.parts) and not (arguments.fasta and arguments.alpha):
        parser.error("genome and tolerance need --fasta and --alpha")
    warnings.simplefilter("ignore", ms.AccuracyWarning)
    for part in arguments.parts:
        print(f"== {part}", flush=True)
        parts[part](arguments)
