"""Run a batch: resume from its journal, send the other cases to workers, and deliver them all in order."""

import hashlib
import time
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from concurrent import futures
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from markovseries._base import progress
from markovseries._base.errors import Error, InputError, LimitError
from markovseries._base.types import FilePath
from markovseries._io.spreadsheet import Journal, write_csv
from markovseries._model.model import name_of
from markovseries._results.series import Estimate, Series
from .workers import Workers, workers

_SECONDS_PER_TASK = 0.2  # long enough to hide the cost of sending, short enough to lose little to a kill
_TASKS_PER_WORKER = 4  # the fewest into which the waiting cases are cut, so that all workers end together
Row = dict[str, Any]


class Outcome(NamedTuple):
    row: Row
    result: Series | Estimate | None = None
    too_large: bool = False


Job: TypeAlias = Callable[[Any, float], Outcome]  # solves a case's inputs within so many gigabytes


@dataclass(eq=False)
class Case:
    """One case of a batch. The runner adds the computed columns to its `row`, unless that has a failure."""

    name: Hashable
    row: Row
    inputs: object = None
    identity: tuple[object, ...] = ()  # all that the row depends on; its digest is the key in the journal
    needs_result: bool = False  # The journal holds only rows, so such a case is always solved.


class Columns(NamedTuple):
    """The journal holds the `given` and the `computed` columns, and the finished file those of `table`."""

    given: Sequence[str]
    computed: Sequence[str]
    table: Sequence[str]


class Runner(NamedTuple):
    """Where a batch runs and writes. The fields are the arguments of `scan` and `infer`."""

    out: FilePath | None
    cores: int | None
    memory: float | None
    scheduler: str | None
    shows_progress: bool = True

    def run(
        self,
        job: Job,
        cases: Sequence[Case],
        columns: Columns,
        deliver: Callable[[Case, Series | Estimate | None], Iterable[Row]],
        label: str,
        fresh: bool = False,
    ) -> None:
        """`deliver` gets each case once all before it are done, and returns its rows of the table."""
        journal = Journal(self.out, [*columns.given, *columns.computed])
        unsolved: dict[Case, str] = {}  # with their keys
        for case in (case for case in cases if "failure" not in case.row):
            key = digest(*case.identity) if journal.path else ""
            if key in journal.rows and not case.needs_result:
                case.row |= {column: journal.rows[key][column] for column in columns.computed}
            else:
                unsolved[case] = key
        undelivered = deque(cases)
        results: dict[Case, Series | Estimate | None] = {}
        delivered: list[Iterable[Row]] = []

        def deliver_finished() -> None:
            while undelivered and undelivered[0] not in unsolved:
                case = undelivered.popleft()
                delivered.append(deliver(case, results.pop(case, None)))

        with (
            progress.job("batch") if self.shows_progress else progress.hidden(),
            workers(len(unsolved), self.cores, self.memory, self.scheduler, fresh) as pool,
        ):
            stage = progress.stage(f"{len(unsolved):,} of {len(cases):,} {label}", len(unsolved))
            for case, outcome in _outcomes(job, list(unsolved), pool):
                case.row |= outcome.row
                results[case] = outcome.result
                if "failure" not in outcome.row:
                    journal.add(unsolved[case], case.row)
                del unsolved[case]
                stage.done += 1
                deliver_finished()
        deliver_finished()
        # A run in which nothing was solved is a mistake, and must not replace earlier results.
        is_solved = any(not case.row.get("failure") for case in cases)
        if is_solved and self.out is not None:
            write_csv(self.out, columns.table, (row for rows in delivered for row in rows))
        if is_solved or not journal.rows:
            journal.discard()


def _outcomes(job: Job, cases: Iterable[Case], pool: Workers) -> Iterator[tuple[Case, Outcome]]:
    """Each case with its outcome, as it finishes. One too large for its share of memory runs last, alone."""
    waiting, alone, size = deque(cases), [], 1
    running: dict[futures.Future[tuple[list[Outcome], float]], list[Case]] = {}
    while waiting or running:
        while waiting and len(running) < 2 * pool.count - 1:
            even_share = 1 + len(waiting) // (_TASKS_PER_WORKER * pool.count)
            sent = [waiting.popleft() for _ in range(min(size, even_share, len(waiting)))]
            running[pool.submit(_task, job, [case.inputs for case in sent], pool.share)] = sent
        for future in pool.wait(running):
            found, seconds = future.result()
            size = max(1, min(2 * size, int(_SECONDS_PER_TASK * len(found) / max(seconds, 1e-6))))
            for case, outcome in zip(running.pop(future), found, strict=True):
                if outcome.too_large and pool.whole > pool.share:
                    alone.append(case)
                else:
                    yield case, outcome
    for case in alone:
        (future,) = pool.wait([pool.submit(_task, job, [case.inputs], pool.whole)])
        (outcome,), _ = future.result()
        yield case, outcome


def _task(job: Job, inputs: list[object], memory: float) -> tuple[list[Outcome], float]:
    """What a worker runs: the outcomes of some cases, and the seconds that they took."""
    start, found = time.perf_counter(), []
    for each in inputs:
        try:
            with progress.hidden():
                found.append(job(each, memory))
        except Error as error:
            found.append(Outcome({"failure": str(error)}, too_large=isinstance(error, LimitError)))
    return found, time.perf_counter() - start


def digest(*parts: object) -> str:
    """A key for a journal. If its spelling changes, no interrupted run resumes."""

    def spelled(part: object) -> object:
        if isinstance(part, Mapping):
            return sorted((name_of(name), spelled(value)) for name, value in part.items())
        if hasattr(part, "__array__"):  # The repr of a long one leaves entries out.
            array = np.asarray(part)
            if array.dtype != float:
                return array.tolist()
            return array.shape, hashlib.sha256(array.tobytes()).digest()
        return [spelled(each) for each in part] if isinstance(part, list | tuple) else part

    return "k" + hashlib.sha256(repr(spelled(parts)).encode()).hexdigest()[:24]


def check_some_solved(failures: Sequence[str | None]) -> None:
    if failures and all(failures):
        raise InputError(f"All {len(failures)} failed. The first: " * (len(failures) > 1) + str(failures[0]))
