"""What each command on one model does."""

import json
import sys
import warnings
from argparse import Namespace

import numpy as np
import sympy

import markovseries as ms
from markovseries._base.errors import AccuracyWarning, InputError
from markovseries._base.text_files import replacing
from markovseries._base.types import Expression
from markovseries._io.catalogue import model_names
from markovseries._io.plots import save_panels
from markovseries._io.spreadsheet import write_csv
from markovseries._model import display
from markovseries._model.model import Model
from markovseries._results.series import Estimate, Series, document
from .options import model_of, pair, values_of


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
        line = f"{name:<16}small: {model.small or 'none'}"
        if isinstance(model, Model):
            line += f"; parameters: {display.parameters(model.structure)}"
        print(line)
        print(f"{'':<16}observables: {', '.join(model.observables)}")


def solve(options: Namespace) -> None:
    model = model_of(options)
    values = values_of(options, model)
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
        found = series.invert(*pair(options.match, "--match"))
        print(f"{series.small} = {found.value:.6g} +- {found.error:.2g}", file=sys.stderr)
        series.at = found.value
    if series.at is not None or options.plot:
        series.estimate()  # for its warnings
    _report(series, options)


def steady_state(options: Namespace) -> None:
    model = model_of(options)
    values = values_of(options, model)
    _report(ms.steady_state(model, values, observables=options.observable, memory=options.memory), options)


def closure(options: Namespace) -> None:
    model = model_of(options)
    if not isinstance(model, Model):
        raise InputError("The closure needs a Model declared by rules. For a Chain use steady-state.")
    settings = {"window": options.window, "observables": options.observable, "memory": options.memory}
    _report(ms.closure(model, values_of(options, model), **settings), options)


def simulate(options: Namespace) -> None:
    model = model_of(options)
    values = values_of(options, model)
    settings = {key: getattr(options, key) for key in ("events", "tol", "burn_in", "seed")}
    _report(ms.simulate(model, values, observables=options.observable, **settings), options)


def formulas(options: Namespace) -> None:
    model = model_of(options)
    values = values_of(options, model)
    result = ms.derive(model, options.order, values, observables=options.observable, memory=options.memory)
    rows: list[tuple[Expression | str, Expression]] = []
    for name, terms in result.items():
        for place in np.ndindex(*terms.coefficients.shape[1:]):
            at = [int(axis[k]) for axis, k in zip(terms.sites, place, strict=True)]
            for n, formula in enumerate(terms.coefficients[:, *place]):
                rows.append((ms.coefficient(n, name, *at), formula))
    for state, column in zip(result.states, result.coefficients.T, strict=True) if options.states else ():
        label = str(state).replace("_", " ") if options.latex else state
        for n, formula in enumerate(column):
            rows.append((rf"c_{{{n}}}(\text{{{label}}})" if options.latex else f"c{n}({label})", formula))
    if not options.latex:
        print("\n".join(f"{left} = {right}" for left, right in rows))
        return
    lines = (f"{a if isinstance(a, str) else sympy.latex(a)} &= {sympy.latex(b)}" for a, b in rows)
    print("\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}")


def equations(options: Namespace) -> None:
    model = model_of(options)
    found = ms.balance_equations(model, options.order, values_of(options, model))
    print(found.latex() if options.latex else found)


def export(options: Namespace) -> None:
    model = model_of(options)
    program = ms.to_prism(model, values_of(options, model), memory=options.memory)
    if not options.out:
        print(program, end="")
        return
    with replacing(options.out) as stream:
        stream.write(program.encode())
