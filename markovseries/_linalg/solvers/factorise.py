"""Choose a solver for a generator: x A = b within a block of states, or P Q = 0 on a whole chain.

A = diag(leak + row sums) - rates, where `leak` is the rate of leaving the block. That is kept apart from the
diagonal so that pivots can be formed by sums alone (Grassmann, Taksar and Heyman), which stays accurate when
rates span many decades.

Both have one policy: a narrow chain is eliminated. Any other is iterated, and eliminated only if that fails.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from markovseries._base import costs, progress
from markovseries._base.errors import ConvergenceError
from markovseries._base.limits import Limit
from markovseries._base.types import ROUNDING, Floats
from .gmres import block_solver

if TYPE_CHECKING:  # Importing it loads Numba, which SuperLU spares most small solves.
    from .distribution import Distribution
    from .gth import Factors

Result = TypeVar("Result")

# Elimination costs about the cube of the widest front.
WIDEST_FRONT = 2000
WIDEST_ELIMINATION = 12_000  # where an iteration has failed; ordering more takes minutes
_QUICK_ELIMINATION = 1e11  # multiply-adds; a few seconds
_OPERATIONS_PER_RATE = 2e5  # With more, an iteration is several times quicker for a single solve.
_MOST_FOR_SUPERLU = 50_000  # rates; it cannot tell its fill beforehand
_MOST_LOSS = 5e-13


class Solver(NamedTuple):
    """The map from b to the x with x A = b, and what is known of its accuracy."""

    solve: Callable[[Floats], Floats]
    loss: float = 0.0  # a relative error beyond that of a few roundings
    false_leaks: Floats | None = None  # by state, a rate of leaving that rounding may have added to its pivot
    is_iterated: bool = False


def factorise(rates: sparse.csr_array, leak: Floats, limit: Limit) -> Solver:
    """A solver for a block. It serves every order, so its factors are worth any number of operations."""
    width = _widest_front(rates)
    if width <= WIDEST_FRONT and rates.nnz <= _MOST_FOR_SUPERLU:
        return direct_solver(rates, leak, limit)
    return _by_policy(
        _with_exit(rates, leak),
        width,
        math.inf,
        limit,
        eliminated=lambda factors: Solver(factors.solve),
        iterated=lambda: Solver(*block_solver(rates, leak), is_iterated=True),
    )


def stationary(rates: sparse.csr_array, limit: Limit) -> Distribution:
    """The solution of P Q = 0, for a chain in which every state leads to every other."""
    from .bicgstab import iterate

    job = f"The chain has {rates.nnz:,} transitions"
    limit.reserve(costs.BYTES_PER_RATE * rates.nnz, job, "Use a smaller model.")
    quick = min(_QUICK_ELIMINATION, _OPERATIONS_PER_RATE * (rates.nnz + 1))
    width = _widest_front(rates)
    return _by_policy(rates, width, quick, limit, lambda found: found.stationary(), lambda: iterate(rates))


def _by_policy(
    chain: sparse.csr_array,
    width: int,
    most_operations: float,
    limit: Limit,
    eliminated: Callable[[Factors], Result],
    iterated: Callable[[], Result],
) -> Result:
    from .fronts import plan
    from .gth import Factors, bytes_needed

    progress.stage("ordering states")
    fronts = plan(chain) if width <= WIDEST_FRONT else None
    if not fronts or fronts.operations > most_operations or bytes_needed(chain, fronts) > limit.bytes:
        try:
            return iterated()
        except ConvergenceError:
            if width > WIDEST_ELIMINATION:
                raise
            progress.stage("ordering states")
            fronts = fronts or plan(chain)
            if bytes_needed(chain, fronts) > limit.bytes:
                raise
    return eliminated(Factors(chain, fronts, limit))


def _widest_front(rates: sparse.csr_array) -> int:
    """The widest level of a breadth-first search: an estimate of the largest separator."""
    if rates.shape[0] <= 2 * WIDEST_FRONT or rates.nnz > max(rates.shape[0] ** 2 / 10, _MOST_FOR_SUPERLU):
        return 0
    distance = csgraph.dijkstra(rates, directed=False, unweighted=True, indices=0)
    return int(np.bincount(distance[np.isfinite(distance)].astype(int)).max())


def _with_exit(rates: sparse.csr_array, leak: Floats) -> sparse.csr_array:
    """The block as a chain, with one last state into which it leaks."""
    return sparse.block_array([[rates, leak[:, None]], [None, np.zeros((1, 1))]], format="csr")


def direct_solver(rates: sparse.csr_array, leak: Floats, limit: Limit) -> Solver:
    """SuperLU's factors of a block, or wherever those lose digits, factors that never subtract."""

    @functools.cache
    def careful() -> Callable[[Floats], Floats]:
        from .fronts import plan
        from .gth import Factors

        chain = _with_exit(rates, leak)
        return Factors(chain, plan(chain), limit).solve

    diagonal = leak + rates.sum(axis=1)
    if not rates.nnz:
        return Solver(lambda inflow: inflow / diagonal)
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
