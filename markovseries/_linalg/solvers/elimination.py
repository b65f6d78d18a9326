"""Solve x A = b, for the A of `factorise.py`, by sparse elimination without subtraction.

The pivot of state k is its total rate out. Eliminating it adds rate(i, k) * rate(k, j) / pivot to rate(i, j).
The state that adds the fewest rates goes first (Markowitz).
"""

from __future__ import annotations

import heapq
from collections.abc import Callable, Iterable
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

Watch = Callable[[object], None]


class Arithmetic(Protocol):
    def __add__(self, other: Any, /) -> Any: ...
    def __mul__(self, other: Any, /) -> Any: ...
    def __truediv__(self, other: Any, /) -> Any: ...


Entry = TypeVar("Entry", bound=Arithmetic)


class Elimination(Generic[Entry]):
    """The factors of A, in any numbers with +, * and /: rationals, formulas or power series."""

    def __init__(
        self, size: int, rates: Iterable[tuple[int, int, Entry]], watch: Watch = lambda number: None
    ) -> None:
        """`rates` holds (source, target, rate), with -1 as the target of a leak.

        `watch` is shown each pivot, and later each entry of a solution, and may refuse to go on.
        """
        self.watch = watch
        rows: list[dict[int, Entry]] = [{} for _ in range(size)]
        sources: list[set[int]] = [set() for _ in range(size + 1)]
        for source, target, rate in rates:
            _add(rows[source], target, rate)
            sources[target].add(source)
        self.steps: list[tuple[int, Entry, dict[int, Entry], dict[int, Entry]]] = []
        heap = sorted((len(sources[k]) * len(rows[k]), k) for k in range(size))
        done = set()
        while heap:
            cost, k = heapq.heappop(heap)
            if k in done or cost != len(sources[k]) * len(rows[k]):
                continue
            done.add(k)
            first, *others = rows[k].values()
            pivot = sum(others, first)
            watch(pivot)
            shares = {i: rows[i].pop(k) / pivot for i in sources[k]}
            for j, rate in rows[k].items():
                sources[j].discard(k)
                for i, share in shares.items():
                    if i != j:
                        _add(rows[i], j, share * rate)
                        sources[j].add(i)
            rows[k].pop(-1, None)
            for touched in (*shares, *rows[k]):
                heapq.heappush(heap, (len(sources[touched]) * len(rows[touched]), touched))
            self.steps.append((k, pivot, rows[k], shares))

    def solve_sparse(self, inflow: dict[int, Entry]) -> dict[int, Entry]:
        x = dict(inflow)
        for k, pivot, row, _ in self.steps:
            if k in x:
                x[k] = x[k] / pivot
                self.watch(x[k])
                for j, rate in row.items():
                    _add(x, j, x[k] * rate)
        for k, _, _, shares in reversed(self.steps):
            for i in shares.keys() & x.keys():
                _add(x, k, x[i] * shares[i])
        return x

    def __call__(self, inflow: np.ndarray) -> np.ndarray:
        result = inflow.copy()
        for k, value in self.solve_sparse({k: b for k, b in enumerate(inflow) if b != 0}).items():
            result[k] = value
        return result


def _add(row: dict[int, Entry], key: int, value: Entry) -> None:
    row[key] = row[key] + value if key in row else value
