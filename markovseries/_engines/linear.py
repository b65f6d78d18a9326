"""Solve x A = b for a block of a generator, where A = diag(leak + row sums) - rates.

`leak` is the rate of leaving the block. It is kept apart from the diagonal so that pivots can be
formed by sums alone (Grassmann, Taksar and Heyman), which stays accurate when rates span many decades.
"""

from __future__ import annotations

import functools
import heapq
import math
from collections.abc import Callable, Iterable
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from .._compilation.limits import Limit
from .._errors import ConvergenceError
from .._types import Floats

ROUNDING = float(np.finfo(float).eps)
KRYLOV_TOLERANCE = 1e-13
KRYLOV_VECTORS = 24
# Elimination costs about the cube of the widest front.
WIDEST_FRONT = 2000
WIDEST_ELIMINATION = 12_000  # where an iteration has failed; ordering more takes minutes
_MOST_ITERATED_LOSS = 1e-9
_MOST_LOSS = 5e-13
_HUGE = 10**300
_MOST_FOR_SUPERLU = 50_000  # rates; it cannot tell its fill beforehand

Watch = Callable[[object], None]


class Solver(NamedTuple):
    solve: Callable[[Floats], Floats]
    loss: float = 0.0  # a relative error beyond that of a few roundings
    false_leaks: Floats | None = None  # by state, a rate of leaving that rounding may have added to its pivot
    is_iterated: bool = False


def as_floats(numbers: np.ndarray) -> Floats:
    """An exact number that is too large becomes infinite."""
    if numbers.dtype != object:
        return numbers
    return np.vectorize(lambda c: float(c) if abs(c) < _HUGE else math.inf, [float])(numbers)


class Arithmetic(Protocol):
    def __add__(self, other: Any, /) -> Any: ...
    def __mul__(self, other: Any, /) -> Any: ...
    def __truediv__(self, other: Any, /) -> Any: ...


Entry = TypeVar("Entry", bound=Arithmetic)


class Elimination(Generic[Entry]):
    """Sparse elimination over any numbers with +, * and /: rationals, formulas or power series."""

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


def front(rates: sparse.csr_array) -> int:
    """The widest level of a breadth-first search: an estimate of the largest separator."""
    if rates.shape[0] <= 2 * WIDEST_FRONT or rates.nnz > max(rates.shape[0] ** 2 / 10, _MOST_FOR_SUPERLU):
        return 0
    distance = csgraph.dijkstra(rates, directed=False, unweighted=True, indices=0)
    return int(np.bincount(distance[np.isfinite(distance)].astype(int)).max())


def _eliminated(rates: sparse.csr_array, leak: Floats, limit: Limit) -> Callable[[Floats], Floats]:
    from .gth import fronts  # It loads Numba, which SuperLU saves most small solves.
    from .gth.factors import Factors

    chain = sparse.block_array([[rates, leak[:, None]], [None, np.zeros((1, 1))]], format="csr")
    return Factors(chain, fronts.plan(chain), limit).solve


def solver_for(rates: sparse.csr_array, leak: Floats, limit: Limit) -> Solver:
    """A wide block is iterated, unless that misses a slow mode."""
    if (width := front(rates)) <= WIDEST_FRONT:
        return factor(rates, leak, limit)
    try:
        return iterate(rates, leak)
    except ConvergenceError:
        if width > WIDEST_ELIMINATION:
            raise
    return Solver(_eliminated(rates, leak, limit))


def factor(rates: sparse.csr_array, leak: Floats, limit: Limit) -> Solver:
    """A direct solver in floats."""
    diagonal = leak + rates.sum(axis=1)
    if not rates.nnz:
        return Solver(lambda inflow: inflow / diagonal)

    careful = functools.cache(lambda: _eliminated(rates, leak, limit))
    if rates.nnz > _MOST_FOR_SUPERLU:
        return Solver(careful())
    try:
        lu = linalg.splu(
            (sparse.diags_array(diagonal) - rates).T.tocsc(),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )
    except RuntimeError:
        return Solver(careful())
    # Every state leaves the block with probability 1. Pivots that lost digits spoil that.
    if not (loss := float(np.abs(lu.solve(leak, "T") - 1).max())) < _MOST_LOSS:
        return Solver(careful())

    def solve(inflow: Floats) -> Floats:
        x = lu.solve(inflow)
        # In a cycle, what underflows on a ridge can grow again behind it.
        underflows = ((x != 0) & (np.abs(x) < 1e-250)).any()
        return careful()(inflow) if underflows else x

    # Each jump may lose a rounding of the weight, and `loss` shows how much of that has happened.
    jumps = float(lu.solve(diagonal, "T").max())
    return Solver(solve, loss, diagonal * min(ROUNDING, (loss + ROUNDING) / jumps**0.5))


def iterate(rates: sparse.csr_array, leak: Floats) -> Solver:
    """A solver for a block too large to factor: GMRES, with a Gauss-Seidel sweep each way."""
    from .relaxation import relax

    inflows, diagonal = rates.T.tocsr(), leak + rates.sum(axis=1)

    def sweep(x: np.ndarray, inflow: np.ndarray) -> np.ndarray:
        return relax(inflows.indptr, inflows.indices, inflows.data, diagonal, inflow, x.copy(), 1.0)

    def solve(inflow: np.ndarray) -> np.ndarray:
        zero = np.zeros(len(leak))
        x = fixed_point(lambda x: sweep(x, zero), sweep(zero, inflow))
        check_balance(inflow.sum(), x @ leak, np.abs(inflow).sum())
        return x

    # A small residual can hide a slow mode, so try it on a solution that is known.
    known = np.linspace(0.1, 1, len(leak)) * np.random.default_rng(0).random(len(leak))
    loss = np.abs(solve(known * diagonal - inflows @ known) - known).sum() / known.sum()
    if not loss < _MOST_ITERATED_LOSS:
        raise ConvergenceError(
            f"A cycle of {len(leak):,} states is too wide to eliminate, and mixes too slowly to iterate. "
            "Use a smaller model or a lower order."
        )
    return Solver(solve, max(10 * loss, 100 * KRYLOV_TOLERANCE), is_iterated=True)


def fixed_point(
    feedback: Callable[[Floats], Floats], start: np.ndarray, tolerance: float = KRYLOV_TOLERANCE
) -> np.ndarray:
    """Solve x = start + feedback(x) by restarted GMRES, for as long as the residual falls."""
    size, scale = len(start), np.abs(start).max()
    if not 0 < scale < np.inf:
        return start
    operator = linalg.LinearOperator((size, size), lambda x: x - feedback(x), dtype=float)
    restart = min(size, max(KRYLOV_VECTORS, min(300, 5_000_000 // size)))
    goal = start / scale
    x, history = np.zeros(size), [1.0]
    while True:
        x, failed = linalg.gmres(operator, goal, x, rtol=tolerance, restart=restart, maxiter=1)
        if not failed:
            return x * scale
        residual = np.linalg.norm(goal - operator @ x)
        # With strong feedback x is far larger than `start`, and sets the size of rounding errors.
        if residual <= tolerance * np.linalg.norm(x) / 10:
            return x * scale
        history.append(float(residual / np.linalg.norm(goal)))
        if not history[-1] < (0.5 * history[-9] if len(history) > 8 else np.inf):
            raise ConvergenceError(
                f"The iteration over the model's cycles stalled at a relative residual of {history[-1]:.1e}. "
                "Use exact arithmetic, a smaller model or a lower order."
            )


def check_balance(inflow: float, outflow: float, scale: float) -> float:
    """A small residual can hide a large error in a slow mode, which shows as lost probability."""
    mismatch = abs(inflow - outflow) / scale if scale else 0.0
    if not mismatch < 1e-9:
        raise ConvergenceError(
            f"The iteration over the model's cycles lost a fraction {mismatch:.1e} of the probability flow. "
            "Use exact arithmetic, a smaller model or a lower order."
        )
    return mismatch
