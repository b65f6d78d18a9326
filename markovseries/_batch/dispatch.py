"""Hand the cases of a batch to workers in tasks of a good length, and know a case again on resuming."""

from __future__ import annotations

import hashlib
import time
from collections import deque
from collections.abc import Callable, Hashable, Iterator, Mapping
from concurrent import futures
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

import numpy as np

from markovseries._base.errors import InputError
from markovseries._model.model import name_of
from markovseries._results.series import Estimate, Series
from .workers import Workers

_SECONDS_PER_TASK = 0.2  # long enough to hide the cost of sending, short enough to lose little to a kill
Row = dict[str, Any]
Name = TypeVar("Name", bound=Hashable)
Case = TypeVar("Case")


@dataclass
class Outcome:
    row: Row
    result: Series | Estimate | None = None
    too_large: bool = False


Job: TypeAlias = Callable[[Case, float], Outcome]  # of one case, within so many gigabytes


def _task(job: Job[Case], cases: list[Case], memory: float) -> tuple[list[Outcome], float]:
    start = time.perf_counter()
    return [job(case, memory) for case in cases], time.perf_counter() - start


def outcomes(job: Job[Case], cases: Mapping[Name, Case], pool: Workers) -> Iterator[tuple[Name, Outcome]]:
    """As they finish. A case too large for its share of the memory runs at the end, alone."""
    waiting, alone, size = deque(cases), [], 1
    running: dict[futures.Future[tuple[list[Outcome], float]], list[Name]] = {}
    while waiting or running:
        while waiting and len(running) < 2 * pool.count - 1:
            names = [
                waiting.popleft()
                for _ in range(min(size, 1 + len(waiting) // (4 * pool.count), len(waiting)))
            ]
            running[pool.submit(_task, job, [cases[name] for name in names], pool.share)] = names
        for future in pool.wait(running):
            found, seconds = future.result()
            size = max(1, min(2 * size, int(_SECONDS_PER_TASK * len(found) / max(seconds, 1e-6))))
            for name, outcome in zip(running.pop(future), found, strict=True):
                if outcome.too_large and pool.whole > pool.share:
                    alone.append(name)
                else:
                    yield name, outcome
    for name in alone:
        (future,) = pool.wait([pool.submit(_task, job, [cases[name]], pool.whole)])
        (outcome,), _ = future.result()
        yield name, outcome


def digest(*parts: object) -> str:
    def spelled(part: object) -> object:
        if isinstance(part, Mapping):
            return sorted((name_of(name), spelled(value)) for name, value in part.items())
        if hasattr(part, "__array__"):  # The repr of a long one leaves entries out.
            array = np.asarray(part)
            return (
                (array.shape, hashlib.sha256(array.tobytes()).digest())
                if array.dtype == float
                else array.tolist()
            )
        return [spelled(each) for each in part] if isinstance(part, list | tuple) else part

    return "k" + hashlib.sha256(repr(spelled(parts)).encode()).hexdigest()[:24]


def check_some_solved(rows: list[Row]) -> None:
    if rows and all(row.get("failure") for row in rows):
        raise InputError(f"All {len(rows)} failed. The first: " * (len(rows) > 1) + rows[0]["failure"])
