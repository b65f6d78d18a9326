"""Solve x = b + F(x) for a linear F by GMRES, which needs no matrix. F is one sweep over the states."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from markovseries._base.errors import ConvergenceError
from markovseries._base.types import Floats

KRYLOV_TOLERANCE = 1e-13
KRYLOV_VECTORS = 24
_MOST_LOSS = 1e-9  # a relative error, or a share of the probability flow


def block_solver(rates: sparse.csr_array, leak: Floats) -> tuple[Callable[[Floats], Floats], float]:
    """A solver of x A = b as in `factorise.py`, with Gauss-Seidel sweeps as F. Then its relative error."""
    from .gauss_seidel import relax

    inflows, diagonal = rates.T.tocsr(), leak + rates.sum(axis=1)
    zero = np.zeros(len(leak))

    def sweep(x: Floats, inflow: Floats) -> Floats:
        x = x.copy()
        relax(inflows.indptr, inflows.indices, inflows.data, diagonal, inflow, x, 1.0)
        return x

    def solve(inflow: Floats) -> Floats:
        x = fixed_point(lambda x: sweep(x, zero), sweep(zero, inflow))
        check_balance(inflow.sum(), x @ leak, np.abs(inflow).sum())
        return x

    # A small residual can hide a slow mode, so try it on a solution that is known.
    known = np.linspace(0.1, 1, len(leak)) * np.random.default_rng(0).random(len(leak))
    loss = np.abs(solve(known * diagonal - inflows @ known) - known).sum() / known.sum()
    if not loss < _MOST_LOSS:
        raise ConvergenceError(
            f"A cycle of {len(leak):,} states is too wide to eliminate, and mixes too slowly to iterate. "
            "Use a smaller model or a lower order."
        )
    return solve, max(10 * loss, 100 * KRYLOV_TOLERANCE)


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
    """The share of the flow that a solution loses, which shows a slow mode that its residual can hide."""
    mismatch = abs(inflow - outflow) / scale if scale else 0.0
    if not mismatch < _MOST_LOSS:
        raise ConvergenceError(
            f"The iteration over the model's cycles lost a fraction {mismatch:.1e} of the probability flow. "
            "Use exact arithmetic, a smaller model or a lower order."
        )
    return mismatch
