"""The kernel of the iterative solvers. It stands apart so that a direct solve need not load Numba."""

import numpy as np

from markovseries._base.jit import kernel
from markovseries._base.types import Floats, Integers


@kernel(error_model="numpy", nogil=True)
def relax(
    starts: Integers,
    sources: Integers,
    rates: Floats,
    diagonal: Floats,
    inflow: Floats,
    x: Floats,
    step: float,
) -> None:
    """x_k <- (1 - step) * x_k + step * (inflow_k + sum(x_j * rate(j -> k))) / diagonal_k, in place.

    It is a Gauss-Seidel sweep forwards and one backwards. Row k lists the rates into state k.
    """
    size = len(x)
    for visit in range(2 * size):
        k = visit if visit < size else 2 * size - 1 - visit
        total = inflow[k]
        # Unsigned indices spare the test for negative ones.
        for entry in range(np.uint64(starts[k]), np.uint64(starts[k + 1])):
            total += rates[entry] * x[np.uint64(sources[entry])]
        x[k] = (1 - step) * x[k] + total * (step / diagonal[k])
