"""Solve x A = b for a block of a generator, where A = diag(leak + row sums) - rates.

`leak` is the rate of leaving the block. It is kept apart from the diagonal so that pivots can be
formed by sums alone (Grassmann, Taksar and Heyman), which stays accurate when rates span many decades.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from markovseries._base.errors import ConvergenceError
from markovseries._base.limits import Limit
from markovseries._base.types import ROUNDING, Floats
from .gmres import KRYLOV_TOLERANCE, check_balance, fixed_point

# Elimination costs about the cube of the widest front.
WIDEST_FRONT = 2000
WIDEST_ELIMINATION = 12_000  # where an iteration has failed; ordering more takes minutes
_MOST_ITERATED_LOSS = 1e-9
_MOST_LOSS = 5e-13
_MOST_FOR_SUPERLU = 50_000  # rates; it cannot tell its fill beforehand


class Solver(NamedTuple):
    solve: Callable[[Floats], Floats]
    loss: float = 0.0  # a relative error beyond that of a few roundings
    false_leaks: Floats | None = None  # by state, a rate of leaving that rounding may have added to its pivot
    is_iterated: bool = False


def front(rates: sparse.csr_array) -> int:
    """The widest level of a breadth-first search: an estimate of the largest separator."""
    if rates.shape[0] <= 2 * WIDEST_FRONT or rates.nnz > max(rates.shape[0] ** 2 / 10, _MOST_FOR_SUPERLU):
        return 0
    distance = csgraph.dijkstra(rates, directed=False, unweighted=True, indices=0)
    return int(np.bincount(distance[np.isfinite(distance)].astype(int)).max())


def _eliminated(rates: sparse.csr_array, leak: Floats, limit: Limit) -> Callable[[Floats], Floats]:
    from . import fronts  # It loads Numba, which SuperLU saves most small solves.
    from .gth import Factors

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
    from .gauss_seidel import relax

    inflows, diagonal = rates.T.tocsr(), leak + rates.sum(axis=1)

    def sweep(x: np.ndarray, inflow: np.ndarray) -> np.ndarray:
        x = x.copy()
        relax(inflows.indptr, inflows.indices, inflows.data, diagonal, inflow, x, 1.0)
        return x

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
