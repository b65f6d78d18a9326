"""The derivatives of a closure's observables, from its linearised equations.

    Jacobian = direct - observable_matrix @ inverse(equations) @ forcing

That takes one solve for each parameter, or by the transpose one for each observed entry if those are fewer.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from markovseries._base import costs
from markovseries._base.errors import ConvergenceError
from markovseries._base.jit import kernel
from markovseries._base.limits import Limit
from markovseries._base.tiers import OPTIONS
from markovseries._base.types import Floats, Indices
from markovseries._compile.rate_derivatives import Derivatives
from markovseries._linalg.solvers.gmres import fixed_point
from markovseries._methods.closure.system import System
from markovseries._methods.closure.windows.cell_sets import bits
from markovseries._states.generator_derivatives import opens_states
from .linearised_equations import Linearisation

_WIDEST_FACTORED = 40  # states at a site; the factors of more fill in too far
_WIDEST_SYMMETRIC = 4  # With more, pivoting spoils a symmetric ordering, and it takes thirty times as long.
_TOLERANCE = 1e-9
_COLUMNS_PER_SOLVE = 64


class ClosureJacobian:
    """The Jacobian at a `window`. It is approximate if the closure was solved at a wider one."""

    def __init__(self, solved: System, window: int, derivatives: Derivatives, limit: Limit) -> None:
        system = System(solved.model.with_derivatives(derivatives), window)
        system.restrict_from(solved)
        _check_cells(system)
        tables = system.tables
        flows = len(tables.terms) + 2 * len(tables.losses.rate) + len(tables.arrivals.rate)
        job = f"The derivative of a window of {window} sites has {flows:,} terms at each site,"
        needed = costs.BYTES_PER_LINEARISED_FLOW * flows * system.model.sites
        limit.reserve(needed, job, "Use a narrower one.")
        linearised = Linearisation(system).run(derivatives.width)
        equations, forcing, self._observable_matrix, self._direct = linearised
        # Rates and probabilities span decades, so each equation is scaled to its own unknown.
        scale = sparse.diags_array(-1 / equations.diagonal())
        self._forcing = sparse.csc_array(scale @ forcing)
        matrix = sparse.csc_array(-scale @ equations)
        ordering = "MMD_AT_PLUS_A" if tables.states <= _WIDEST_SYMMETRIC else "COLAMD"
        self._solve = _factored(matrix, ordering) if tables.states <= _WIDEST_FACTORED else _iterated(matrix)

    def along(self, directions: sparse.csc_array) -> Floats:
        """How the observables change as the parameters move along column k, as [entry, k]."""
        forcing, found = sparse.csc_array(self._forcing @ directions), (self._direct @ directions).toarray()
        is_adjoint = found.shape[0] < found.shape[1]
        sources = sparse.csc_array(self._observable_matrix.T) if is_adjoint else forcing
        for start in range(0, sources.shape[1], _COLUMNS_PER_SOLVE):
            own = slice(start, start + _COLUMNS_PER_SOLVE)
            solved = self._solve(sources[:, own].toarray(order="C"), is_adjoint)
            if is_adjoint:
                found[own] += (forcing.T @ solved).T
            else:
                found[:, own] += self._observable_matrix @ solved
        return found


def _check_cells(system: System) -> None:
    """Refuse a derivative that fills a cell never reached, which has no conditional probabilities yet."""
    cells, is_reached = system.model.cells, system.occupancy() > 0
    for placed in system.model.move_derivatives:
        origins = placed.origins[system.joint(placed.shape, placed.origins) > 0]
        for site, kind in (divmod(cell, cells.kinds) for cell in bits(placed.shape.puts)):
            if not np.all(np.take(is_reached[kind], origins + site)):
                raise opens_states(placed.label)


Solve = Callable[[Floats, bool], Floats]  # for several columns, and whether with the transpose


def _factored(matrix: sparse.csc_array, ordering: str) -> Solve:
    try:
        factors = linalg.splu(matrix, permc_spec=ordering, diag_pivot_thresh=0.01)
    except RuntimeError:
        raise _singular() from None
    lower, upper = factors.L.tocsr(), factors.U.tocsr()

    def solve(columns: Floats, is_transposed: bool) -> Floats:
        if is_transposed:
            return factors.solve(columns, "T")
        x = np.empty(columns.shape)
        x[factors.perm_r] = columns
        _substitute(lower.indptr, lower.indices, lower.data, x, 1)
        _substitute(upper.indptr, upper.indices, upper.data, x, -1)
        return x[factors.perm_c]

    return solve


@kernel(fastmath={"contract"}, **OPTIONS)
def _substitute(starts: Indices, columns: Indices, values: Floats, x: Floats, direction: int) -> None:
    """Solve a triangular system in place, for all right sides at once: five times quicker than SuperLU."""
    for step in range(len(x)):
        row = step if direction > 0 else len(x) - 1 - step
        own, pivot = x[row], 1.0
        for k in range(starts[row], starts[row + 1]):
            if columns[k] == row:
                pivot = values[k]
                continue
            other, value = x[columns[k]], values[k]
            for side in range(len(own)):
                own[side] -= value * other[side]
        for side in range(len(own)):
            own[side] /= pivot


def _iterated(matrix: sparse.csc_array) -> Solve:
    """GMRES on a sweep, which is the lower triangle."""
    lower = linalg.splu(sparse.tril(matrix, format="csc"), permc_spec="NATURAL", diag_pivot_thresh=0)
    upper = sparse.triu(matrix, 1, format="csr")

    def solve(columns: Floats, is_transposed: bool) -> Floats:
        mode, rest = ("T", upper.T) if is_transposed else ("N", upper)
        try:
            solved = [
                fixed_point(lambda x: -lower.solve(rest @ x, mode), lower.solve(column, mode), _TOLERANCE)
                for column in columns.T
            ]
        except ConvergenceError:
            raise _singular() from None
        return np.transpose(solved)

    return solve


def _singular() -> ConvergenceError:
    return ConvergenceError(
        "The derivative of the closure did not converge, as happens in a long jam. Use a narrower window."
    )
