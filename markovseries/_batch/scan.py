"""Solve one model for many genes or parameter values, a row each."""

from __future__ import annotations

import functools
import itertools
import numbers
import pickle
import uuid
import warnings
from collections.abc import Callable, Container, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

import cloudpickle
import numpy as np
import sympy

from markovseries._analysis.estimate import estimate
from markovseries._base.arguments import checked_order, checked_tolerance
from markovseries._base.errors import AccuracyWarning, InputError
from markovseries._base.types import FilePath, ParameterValue, Values
from markovseries._biology.genes import Genes
from markovseries._compile.binding import check_model, chosen
from markovseries._compile.values import named
from markovseries._methods.series.solve import solve
from markovseries._model.chain import Chain
from markovseries._model.model import Model
from markovseries._model.networks import Table
from markovseries._results.series import Estimate, Series
from .dispatch import Case, Columns, Outcome, Row, Runner, check_some_solved, digest

if TYPE_CHECKING:
    import pandas as pd

_PROBED_STATES = 10_000
_unpickled = functools.lru_cache(maxsize=4)(pickle.loads)


@dataclass(frozen=True)
class _Job:
    """Solves one case. Workers keep the unpickled model, so it is prepared once in each."""

    model: bytes
    order: int  # not used with a tolerance
    tol: float | None
    observables: list[str]
    cores: int | None

    def __call__(self, case: tuple[Values, bool], memory: float) -> Outcome:
        values, keep = case
        model, _ = _unpickled(self.model)
        options: dict[str, Any] = {"observables": self.observables, "memory": memory, "cores": self.cores}
        result: Series | Estimate
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            if self.tol is None:
                result = solve(model, self.order, values, **options)
                found = result.estimate()
            else:
                found = result = estimate(model, values, tol=self.tol, **options)
        row: Row = {
            "method": found.method,
            "order": found.series.order if found.method == "series" and found.series else None,
        }
        for name, item in found.items():
            if item.sites:
                row[f"{name}_relative_error"] = item.relative_error
            else:
                row |= {name: item.value, f"{name}_error": item.error}
        return Outcome(row | {"warning": " ".join(found.warnings) or None}, result if keep else None)


def _identity(model: Model | Chain) -> object:
    """What tells this model from an edited one. A function is known by its moves near the start."""
    if isinstance(model, Model):
        lattices = [kind.lattice for kind in model.structure.kinds]
        spelled = [str(model.structure.spelled_out(expr)) for expr in model.structure.expressions()]
        tables = sympy.Tuple(*model.structure.expressions()).atoms(Table)
        spelled += sorted(f"{table} {table.digest}" for table in tables)
        return repr(model), spelled, list(map(lattices.index, lattices)), model.structure.defaults
    states, seen, found = [model.initial], {model.initial}, [model.small]
    for state in itertools.islice(model.states or states, None if model.states else _PROBED_STATES):
        moves = model.transitions(state) or ()
        moves = list(moves.items() if isinstance(moves, Mapping) else moves)
        found.append(digest(state, moves, [function(state) for function in model.observables.values()]))
        unseen = [target for target in dict(moves) if target not in seen]
        states += unseen
        seen.update(unseen)
    return found


class Batch:
    """One model and its cases, as `scan` and the command `genes` solve them."""

    def __init__(
        self,
        model: Model | Chain,
        cases: Mapping[Any, Values] | Iterable[Values],
        values: Values | None,
        order: int | None,
        tol: float | None,
        observables: Iterable[str] | None,
    ) -> None:
        check_model(model)
        if (order is None) == (tol is None):
            raise InputError("Give either an order or a tolerance.")
        self.model, self.observables = model, chosen(model, observables)
        self.order = checked_order(order or 0)
        self.tol = None if tol is None else checked_tolerance(tol)
        self.cases: Mapping[Any, Values] = cases if isinstance(cases, Mapping) else dict(enumerate(cases))
        self.shared = self._named(values)
        for name in self.shared.keys() & (cases.supplied if isinstance(cases, Genes) else set()):
            raise InputError(f"'{name}' comes from the genes, and cannot be set for all of them.")

    def _named(self, values: Values | None) -> dict[str, ParameterValue]:
        if not isinstance(values, Mapping | None):
            raise InputError(
                f"Each case must be a dict of values, as in [{{'beta': 1}}, ...], not {values!r}."
            )
        return named(self.model, values)

    def _described(self, name: Hashable) -> Row:
        if isinstance(self.cases, Genes):
            return {key: self.shared.get(key, value) for key, value in self.cases.describe(str(name)).items()}
        own = self._named(self.cases[name])
        return {"case": name} | {key: value for key, value in own.items() if isinstance(value, numbers.Real)}

    def _result_columns(self) -> list[str]:
        model, columns = self.model, ["order", "method"]
        for name in self.observables:
            if isinstance(model, Chain):
                axes = np.ndim(model.observables[name](model.initial))
            else:
                axes = model.structure.axes(name)
            columns += [f"{name}_relative_error"] if axes else [name, f"{name}_error"]
        return [*columns, "warning", "failure"]

    def run(
        self,
        names: Sequence[Hashable],
        runner: Runner,
        keep: Container[Hashable],
        deliver: Callable[[Row, Series | Estimate | None], None],
    ) -> tuple[list[str], list[Row]]:
        """The columns and rows. `deliver` gets each row in turn, with its whole result if in `keep`."""
        cases = [Case(name, self._described(name), needs_result=name in keep) for name in names]
        given = list(dict.fromkeys(column for case in cases for column in case.row))
        computed = self._result_columns()
        columns = given + computed
        for clash in {column for column in computed if columns.count(column) > 1}:
            raise InputError(f"Two columns would be called '{clash}'. Rename that parameter or observable.")
        # A Chain's functions may be pickled by name alone, so no earlier copy or worker may stand in for it.
        fresh = isinstance(self.model, Chain)
        packed = cloudpickle.dumps((self.model, uuid.uuid4() if fresh else None))
        # One thread a case, so that its last digits do not depend on where it runs.
        job = _Job(packed, self.order, self.tol, self.observables, runner.cores if len(names) == 1 else 1)
        settings = runner.out and digest(version("markovseries"), _identity(self.model), self.order, self.tol)
        notes = {case: self._read_inputs(case, settings) for case in cases}

        def with_notes(case: Case, result: Series | Estimate | None) -> list[Row]:
            if notes[case]:
                case.row["warning"] = " ".join([*notes[case], case.row.get("warning") or ""]).strip()
            deliver(case.row, result)
            return [case.row]

        runner.run(job, cases, Columns(given, computed, columns), with_notes, "cases to solve", fresh)
        check_some_solved([case.row.get("failure") for case in cases])
        return columns, [case.row for case in cases]

    def _read_inputs(self, case: Case, settings: object) -> list[str]:
        """Give a case its inputs or its failure, and return the warnings about the input itself."""
        try:
            with warnings.catch_warnings(record=True, action="always", category=AccuracyWarning) as caught:
                values = self.shared | self._named(self.cases[case.name])
        except InputError as error:
            case.row["failure"] = str(error)
            return []
        case.inputs = values, case.needs_result
        case.identity = settings, case.name, values
        return [str(each.message) for each in caught or ()]


def scan(
    model: Model | Chain,
    cases: Mapping[Any, Values] | Iterable[Values],
    values: Values | None = None,
    *,
    order: int | None = None,
    tol: float | None = None,
    observables: Iterable[str] | None = None,
    out: FilePath | None = None,
    keep: bool = False,
    cores: int | None = None,
    memory: float | None = None,
    scheduler: str | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Solve one model for many cases, on all cores or on a Dask cluster.

    Parameters
    ----------
    model : Model or Chain
    cases : list or mapping of mappings
        The values of each case, such as those from `read_genes`.
    values : mapping, optional
        The values that all cases share.
    order : int, optional
    tol : float, optional
        Give one of the two, as for `solve` or `estimate`.
    observables : list of str, optional
        Compute only these.
    out : str or path, optional
        A CSV file to write. An interrupted run resumes from it.
    keep : bool
        Add the column `result`, with each whole result.
    cores : int, optional
    memory : float, optional
        The limit in gigabytes. By default 4.
    scheduler : str, optional
        The address of a Dask scheduler.
    progress : bool

    Returns
    -------
    pandas.DataFrame
        A row for each case. One that fails says why in the column `failure`.

    Raises
    ------
    InputError
        If every case fails.
    Error
        If the workers are lost.

    Examples
    --------
    >>> cases = [{"alpha": 0.01}, {"alpha": 0.02}]
    >>> table = ms.scan(ms.load_model("tasep"), cases, {"L": 9, "beta": 1}, order=4, cores=1)
    >>> table["current"].round(6).tolist()
    [0.0099, 0.0196]
    """
    import pandas as pd

    batch, results = Batch(model, cases, values, order, tol, observables), []
    runner = Runner(out, cores, memory, scheduler, progress)
    kept = batch.cases if keep else ()
    columns, rows = batch.run(list(batch.cases), runner, kept, lambda row, result: results.append(result))
    table = pd.DataFrame(rows, columns=columns).astype({"order": "Int64"})
    if keep:
        table["result"] = pd.Series(dict(enumerate(results)), dtype=object)
    return table
