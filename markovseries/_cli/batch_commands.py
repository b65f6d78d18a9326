"""The commands that work through many genes."""

from __future__ import annotations

import contextlib
import json
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np

import markovseries as ms
from markovseries._base import progress
from markovseries._base.errors import AccuracyWarning, InputError
from markovseries._base.types import ParameterValue
from markovseries._batch.dispatch import Row, Runner
from markovseries._batch.scan import Batch
from markovseries._biology.riboseq import FIRST_SITE
from markovseries._io.plots import save_panels
from markovseries._io.spreadsheet import csv_writer
from markovseries._model.model import Model
from markovseries._results import formatting
from markovseries._results.saving import FORMAT
from markovseries._results.series import Estimate, Series, document
from .options import check_outputs, model_of, number_or_path, values_of

if TYPE_CHECKING:
    from markovseries._batch.infer import Counts, Inferred

_MOST_PLOTTED = 8
_MOST_LISTED = 30


def _runner(options: Namespace) -> Runner:
    return Runner(options.out, options.cores, options.memory, options.scheduler)


def genes(options: Namespace) -> None:
    model, alpha = model_of(options), options.alpha
    fasta = None if options.fasta == "examples" and not os.path.isfile("examples") else options.fasta
    if alpha is None and fasta is not None:
        raise InputError("--alpha is needed: one initiation rate, or a table of genes and rates.")
    alpha = None if alpha is None else number_or_path(alpha, "--alpha")
    cases = ms.read_genes(
        fasta, alpha, codon_rates=options.codon_rates, model=model, genetic_code=options.genetic_code
    )
    selected = [key for name in options.gene for key in cases.select(name)] if options.gene else cases
    names = list(dict.fromkeys(selected))
    # The tolerance is on what the table shows, unless JSON asks for everything.
    usual = [name for name in ("density", "mean_density", "current") if name in model.observables]
    observables = options.observable or (None if options.json or not usual else usual)
    batch = Batch(model, cases, values_of(options, model), options.order, options.tol, observables)
    plotted: dict[str, Series | Estimate] = {}
    lines = _Lines()

    def deliver(row: Row, result: Series | Estimate | None) -> None:
        if result is not None and options.plot and len(plotted) < _MOST_PLOTTED:
            plotted[row["gene"]] = result
        if result is not None and options.profiles:
            add_profiles(row["gene"], result)
        if options.json:
            head = {"gene": row["gene"], "codons": row["codons"]}
            lines.add(head | ({"failure": row["failure"]} if result is None else document(result)))

    keep = set(names[: 3 * _MOST_PLOTTED] if options.plot else ())  # with some to spare for failures
    if options.json or options.profiles:
        keep = set(names)
    with _profile_table(options.profiles, batch) as add_profiles:
        columns, rows = batch.run(names, _runner(options), keep, deliver)
    _report([column for column in columns if column not in ("warning", "failure")], rows, options)
    if options.plot and plotted:
        profiles = [name for name, item in next(iter(plotted.values())).items() if item.sites]
        shown = profiles[:1] + (["current"] if "current" in batch.observables else [])
        save_panels(options.plot, plotted, shown or batch.observables[:1])
        _note_figure(len(plotted), len(names))


def infer(options: Namespace) -> None:
    from markovseries._batch.infer import Counts

    check_outputs(options)
    values = values_of(options, ms.load_model("translation"))
    counts = Counts(options.counts, number_or_path(options.density, "--density"), options.gene)
    fit = _infer_by_codon if options.by_codon else _infer_by_site
    fit(options, counts, values)


def _infer_by_codon(options: Namespace, counts: Counts, values: dict[str, ParameterValue]) -> None:
    from markovseries._batch.infer import CODON_COLUMNS
    from markovseries._biology.rate_plots import save_codon_rates

    with progress.job("infer"):
        rows = counts.by_codon(values, _runner(options))
    codons, rates, errors, sites = ([row[column] for row in rows] for column in CODON_COLUMNS)
    if options.json:
        _Lines().add(
            {"kind": "rates", "codons": codons, "rates": rates, "rate_errors": errors, "sites": sites}
        )
    else:
        _print_rows(list(CODON_COLUMNS), rows, saved=False)
    if options.plot:
        save_codon_rates(options.plot, codons, rates, errors)


def _infer_by_site(options: Namespace, counts: Counts, values: dict[str, ParameterValue]) -> None:
    from markovseries._biology.rate_plots import save_gene_rates

    lines = _Lines()

    def deliver(gene: Inferred) -> None:
        if options.json:
            lines.add(_json_line(gene))

    with progress.job("infer"):
        found = counts.by_site(values, _runner(options), deliver)
    columns = ["gene", "codons", "reads", "median_rate", "loose", "misfit"]
    _report(columns, list(map(_printed_row, found)), options)
    if options.plot:
        solved = [(each.gene, each.rates) for each in found if each.rates][:_MOST_PLOTTED]
        save_gene_rates(options.plot, dict(solved))
        _note_figure(len(solved), len(found))


def _json_line(found: Inferred) -> Row:
    if not (rates := found.rates):
        return {"gene": found.gene, "failure": found.failure}
    return {
        "kind": "rates",
        "gene": found.gene,
        "rates": rates.rates.tolist(),
        "rate_errors": rates.errors.tolist(),
        "misfit": rates.misfit,
        "loose": (FIRST_SITE + np.flatnonzero(rates.is_loose)).tolist(),
        "warning": found.warning,
    }


def _printed_row(found: Inferred) -> Row:
    if not (found.profile and (rates := found.rates)):
        return {"gene": found.gene, "failure": found.failure}
    return {
        "gene": found.gene,
        "codons": len(rates.rates) + 1,
        "reads": round(found.profile.counts.sum()),
        "median_rate": float(np.median(rates.rates)),
        "loose": int(rates.is_loose.sum()),
        "misfit": rates.misfit,
        "warning": found.warning,
    }


class _Lines:
    """JSON, a line a gene. If all fail, one message says so and nothing is printed."""

    def __init__(self) -> None:
        self._unprinted: list[Row] = []
        self._has_solved = False

    def add(self, line: Row) -> None:
        self._unprinted.append({"format": FORMAT} | line)
        self._has_solved |= "failure" not in line
        while self._has_solved and self._unprinted:
            print(json.dumps(self._unprinted.pop(0)), flush=True)


def _report(columns: list[str], rows: list[Row], options: Namespace) -> None:
    """Print the table unless JSON was printed, and warn of the first genes with a warning or a failure."""
    if not options.json:
        _print_rows(columns, rows, saved=bool(options.out))
    for column, what in (("warning", "cannot be trusted"), ("failure", "were not solved")):
        found = [row for row in rows if row.get(column)]
        for row in found[:5]:
            warnings.warn(_printable(f"{row['gene']}: {row[column]}"), AccuracyWarning, stacklevel=1)
        if len(found) > 5:
            warnings.warn(
                f"In all, {len(found)} genes {what}. Each row says why.", AccuracyWarning, stacklevel=1
            )


def _note_figure(shown: int, genes: int) -> None:
    if genes > _MOST_PLOTTED:
        print(f"note: the figure shows {shown} genes. Choose others with --gene.", file=sys.stderr)


@contextlib.contextmanager
def _profile_table(path: str | None, batch: Batch) -> Iterator[Callable[[str, Series | Estimate], object]]:
    """A function that adds a gene's rows to the file, if there is one."""
    if path is None:
        yield lambda gene, result: None
        return
    assert isinstance(batch.model, Model)
    if not (names := [name for name in batch.observables if batch.model.structure.axes(name) == 1]):
        raise InputError("--profiles needs an observable with an entry for each codon, such as density.")
    with csv_writer(path, ["gene", "codon", *formatting.profile_columns(names)[1:]]) as write:

        def add(gene: str, result: Series | Estimate) -> None:
            estimate = result.resummed() if isinstance(result, Series) else result
            write([gene, *row] for row in formatting.profile_rows(estimate, names))

        yield add


def _printable(text: str) -> str:
    return "".join(character if character.isprintable() else "?" for character in text)


def _print_rows(columns: list[str], rows: list[Row], saved: bool) -> None:
    shown = rows[:_MOST_LISTED] if saved else rows
    header = ["error" if c.endswith("_error") and c.removesuffix("_error") in columns else c for c in columns]
    digits = {column: 2 if column.endswith("_error") else 6 for column in columns}
    cells = [[_printable(formatting.shown(row.get(c), digits[c])) for c in columns] for row in shown]
    lines = formatting.aligned([header, *cells]).split("\n")
    notes = ["", *(row.get("failure") or "(not to be trusted)" * bool(row.get("warning")) for row in shown)]
    print("\n".join(f"{line}  {_printable(note)}".rstrip() for line, note in zip(lines, notes, strict=True)))
    if len(shown) < len(rows):
        print(f"... and {len(rows) - len(shown)} more in the file")
