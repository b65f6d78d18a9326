"""What each command does."""

from __future__ import annotations

import contextlib
import itertools
import json
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy

import markovseries as ms

from .._catalogue import model_names
from .._compilation.binding import BoundModel
from .._compilation.values import number
from .._declaration import display
from .._declaration.chain import Chain
from .._declaration.model import Model
from .._errors import AccuracyWarning, Error, InputError
from .._export.plots import figure_format, save_panels
from .._files.spreadsheet import csv_writer, write_csv
from .._files.tables.cells import is_number, plain_number
from .._files.tables.rates import read_list
from .._files.text import check_output, replacing
from .._results import formatting
from .._results.saving import FORMAT
from .._results.series import Estimate, Series, document
from .._types import Expression, ParameterValue

if TYPE_CHECKING:
    from .._batches.scan import Batch

_MOST_PLOTTED = 8
_MOST_LISTED = 30


def _pair(text: str, option: str) -> tuple[str, str]:
    name, _, value = (part.strip() for part in text.partition("="))
    if not name or not value:
        raise InputError(f"{option} takes NAME=VALUE, not '{text}'.")
    return name, value


def _values(options: Namespace, model: Model | Chain) -> dict[str, ParameterValue]:
    values: dict[str, ParameterValue] = {}
    first_sites = {}
    for name, text in (_pair(each, "--set") for each in options.set):
        if name in values:
            raise InputError(f"'{name}' is set twice. Keep one.")
        if text[0] == "@":
            entries, first_sites[name] = read_list(text[1:], name)
        else:
            entries = [plain_number(entry.strip()) for entry in text.split(",")]
        values[name] = entries[0] if len(entries) == 1 else entries
    if isinstance(model, Model) and any(site is not None for site in first_sites.values()):
        _compare_sites(model, values, first_sites)
    return values


def _compare_sites(
    model: Model, values: dict[str, ParameterValue], first_sites: dict[str, int | None]
) -> None:
    """A file that numbers its sites otherwise than the model may be one site off."""
    with contextlib.suppress(Error):  # The command itself will say what is wrong.
        spans = BoundModel(model, values, 0 if model.small else None, observables=[]).layout.spans
        for name in first_sites.keys() & spans.keys():
            if first_sites[name] not in (None, first := int(spans[name][0, 0])):
                message = (
                    f"The file of '{name}' begins at site {first_sites[name]}, which is taken as {first}."
                )
                warnings.warn(message, AccuracyWarning, stacklevel=1)


def _model(options: Namespace) -> Model | Chain:
    """The model, once the paths of the outputs are known to be safe."""
    given = vars(options)
    inputs = [given.get(key) for key in ("model", "fasta", "alpha", "codon_rates")]
    inputs += [each.partition("=")[2].strip().removeprefix("@") for each in options.set]
    outputs = {key: given[key] for key in ("out", "profiles", "plot") if given.get(key)}
    for key, path in outputs.items():
        (figure_format if key == "plot" else check_output)(path, *inputs)
    for one, other in itertools.combinations(outputs, 2):
        if os.path.realpath(outputs[one]) == os.path.realpath(outputs[other]):
            raise InputError(f"--{one} and --{other} name the same file. Give each its own.")
    model = ms.load_model(options.model)
    if given.get("small") and not isinstance(model, ms.Model):
        raise InputError(
            "--small needs a Model declared by rules. Name a Chain's small parameter in its file."
        )
    return model.variant(small=options.small) if given.get("small") else model


def _report(result: Series | Estimate, options: Namespace) -> None:
    print(json.dumps(document(result)) if options.json else result)
    if options.out:
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):  # They are out already.
            table = result.table().astype(object)
        write_csv(options.out, list(table), table.where(table.notna(), None).to_dict("records"))
    if options.plot:
        save_panels(options.plot, {result.model: result}, list(result)[:3])


def models(options: Namespace) -> None:
    if options.model:
        print(ms.load_model(options.model))
        return
    for name in model_names():
        try:
            model = ms.load_model(name)
        except InputError as error:
            warnings.warn(str(error), stacklevel=1)
            continue
        parameters = (
            f"; parameters: {display.parameters(model.structure)}" if isinstance(model, ms.Model) else ""
        )
        print(f"{name:<16}small: {model.small or 'none'}{parameters}")
        print(f"{'':<16}observables: {', '.join(model.observables)}")


def solve(options: Namespace) -> None:
    model = _model(options)
    values = _values(options, model)
    shared = {"observables": options.observable, "memory": options.memory, "cores": options.cores}
    if options.tol is not None:
        if options.engine or options.exact or options.match:
            raise InputError("--engine, --exact and --match need --order, not --tol.")
        return _report(ms.estimate(model, values, tol=options.tol, **shared), options)
    if options.match and model.small in values:
        raise InputError(f"--match finds '{model.small}', so it cannot also be set.")
    series = ms.solve(model, options.order, values, engine=options.engine, exact=options.exact, **shared)
    if series.fallback:
        print(f"note: the graph engine ran, because {series.fallback}.", file=sys.stderr)
    if options.match:
        found = series.invert(*_pair(options.match, "--match"))
        print(f"{series.small} = {found.value:.6g} +- {found.error:.2g}", file=sys.stderr)
        series.at = found.value
    if series.at is not None or options.plot:
        series.estimate()  # for its warnings
    _report(series, options)


def steady_state(options: Namespace) -> None:
    model = _model(options)
    values = _values(options, model)
    _report(ms.steady_state(model, values, observables=options.observable, memory=options.memory), options)


def closure(options: Namespace) -> None:
    model = _model(options)
    if not isinstance(model, Model):
        raise InputError("The closure needs a Model declared by rules. For a Chain use steady-state.")
    settings = {"window": options.window, "observables": options.observable, "memory": options.memory}
    _report(ms.closure(model, _values(options, model), **settings), options)


def simulate(options: Namespace) -> None:
    model = _model(options)
    settings = {key: getattr(options, key) for key in ("events", "tol", "burn_in", "seed")}
    _report(ms.simulate(model, _values(options, model), observables=options.observable, **settings), options)


def formulas(options: Namespace) -> None:
    model = _model(options)
    values = _values(options, model)
    result = ms.derive(model, options.order, values, observables=options.observable, memory=options.memory)
    rows: list[tuple[Expression | str, Expression]] = []
    for name, terms in result.items():
        for place in np.ndindex(*terms.coefficients.shape[1:]):
            at = [int(axis[k]) for axis, k in zip(terms.sites, place, strict=True)]
            rows += [
                (ms.coefficient(n, name, *at), row) for n, row in enumerate(terms.coefficients[:, *place])
            ]
    for state, column in zip(result.states, result.coefficients.T, strict=True) if options.states else ():
        label = str(state).replace("_", " ") if options.latex else state
        rows += [
            (rf"c_{{{n}}}(\text{{{label}}})" if options.latex else f"c{n}({label})", c)
            for n, c in enumerate(column)
        ]
    if not options.latex:
        print("\n".join(f"{left} = {right}" for left, right in rows))
        return
    lines = (f"{a if isinstance(a, str) else sympy.latex(a)} &= {sympy.latex(b)}" for a, b in rows)
    print("\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}")


def equations(options: Namespace) -> None:
    model = _model(options)
    found = ms.balance_equations(model, options.order, _values(options, model))
    print(found.latex() if options.latex else found)


def export(options: Namespace) -> None:
    model = _model(options)
    program = ms.to_prism(model, _values(options, model), memory=options.memory)
    if not options.out:
        print(program, end="")
        return
    with replacing(options.out) as stream:
        stream.write(program.encode())


def genes(options: Namespace) -> None:
    from .._batches.scan import Batch, check_some_solved

    model, alpha = _model(options), options.alpha
    fasta = None if options.fasta == "examples" and not os.path.isfile("examples") else options.fasta
    if alpha is None and fasta is not None:
        raise InputError("--alpha is needed: one initiation rate, or a table of genes and rates.")
    if alpha is not None and (is_number(alpha) or alpha.lower().lstrip("+-") in ("nan", "inf")):
        alpha = number(alpha if "," in alpha else plain_number(alpha), "--alpha", exact=False)
    elif alpha is not None:
        alpha = alpha.removeprefix("@")
    cases = ms.read_genes(
        fasta, alpha, codon_rates=options.codon_rates, model=model, genetic_code=options.genetic_code
    )
    names = list(
        dict.fromkeys(key for name in options.gene for key in cases.select(name)) if options.gene else cases
    )
    # The tolerance is on what the table shows, unless JSON asks for everything.
    usual = [name for name in ("density", "mean_density", "current") if name in model.observables]
    observables = options.observable or (None if options.json or not usual else usual)
    batch, solved = (
        Batch(model, cases, _values(options, model), options.order, options.tol, observables),
        False,
    )
    plotted: dict[str, Series | Estimate] = {}
    unprinted: list[dict[str, object]] = []

    def deliver(row: dict[str, Any], result: Series | Estimate | None) -> None:
        nonlocal solved
        solved |= result is not None
        if result is not None and options.plot and len(plotted) < _MOST_PLOTTED:
            plotted[row["gene"]] = result
        if result is not None and options.profiles:
            add_profiles(row["gene"], result)
        if options.json:
            head = {"format": FORMAT, "gene": row["gene"], "codons": row["codons"]}
            unprinted.append(head | ({"failure": row["failure"]} if result is None else document(result)))
            while solved and unprinted:  # If all fail, one message says so and nothing is printed.
                print(json.dumps(unprinted.pop(0)), flush=True)

    needs_all = options.json or options.profiles
    with _profile_table(options.profiles, batch) as add_profiles:
        columns, rows = batch.run(
            names,
            out=options.out,
            keep=set(names if needs_all else names[: 3 * _MOST_PLOTTED] if options.plot else ()),
            deliver=deliver,
            cores=options.cores,
            memory=options.memory,
            scheduler=options.scheduler,
        )
        check_some_solved(rows)
    if not options.json:
        _print_rows([c for c in columns if c not in ("warning", "failure")], rows, bool(options.out))
    for column, what in (("warning", "cannot be trusted"), ("failure", "were not solved")):
        found = [row for row in rows if row.get(column)]
        for row in found[:5]:
            warnings.warn(_printable(f"{row['gene']}: {row[column]}"), AccuracyWarning, stacklevel=1)
        if len(found) > 5:
            warnings.warn(
                f"In all, {len(found)} genes {what}. Each row says why.", AccuracyWarning, stacklevel=1
            )
    if options.plot and plotted:
        profiles = [name for name, item in next(iter(plotted.values())).items() if item.sites]
        save_panels(
            options.plot,
            plotted,
            (profiles[:1] + ["current"] * ("current" in batch.observables)) or batch.observables[:1],
        )
        if len(names) > _MOST_PLOTTED:
            print(f"note: the figure shows {len(plotted)} genes. Choose others with --gene.", file=sys.stderr)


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


def _print_rows(columns: list[str], rows: list[dict[str, Any]], saved: bool) -> None:
    shown = rows[:_MOST_LISTED] if saved else rows
    header = ["error" if c.removesuffix("_error") in columns and c.endswith("_error") else c for c in columns]
    cells = [
        [formatting.shown(row.get(c), 2 if c.endswith("_error") else 6) for c in columns] for row in shown
    ]
    lines = formatting.aligned([header, *([_printable(cell) for cell in row] for row in cells)]).split("\n")
    notes = ["", *(row.get("failure") or "(not to be trusted)" * bool(row.get("warning")) for row in shown)]
    print("\n".join(f"{line}  {_printable(note)}".rstrip() for line, note in zip(lines, notes, strict=True)))
    if len(shown) < len(rows):
        print(f"... and {len(rows) - len(shown)} more in the file")
