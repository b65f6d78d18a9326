"""Fixed points of a linear map, by GMRES."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.sparse import linalg

from markovseries._base.errors import ConvergenceError
from markovseries._base.types import Floats

KRYLOV_TOLERANCE = 1e-13
KRYLOV_VECTORS = 24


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
