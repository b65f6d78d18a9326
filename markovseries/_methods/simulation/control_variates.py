"""Control variates for the simulation of a lattice, from the balance of flows.

In the steady state each cell gains as much as it loses, so its measured net inflow r has mean 0, and any
fixed multiple of r can be taken from an average without bias. With rho the occupancies, and f an observable,

    r = A rho + (terms of several particles),    f = B rho + (such terms),    controlled f = f - c B A^-1 r.

With c = 1 only the noise of those terms is left, such as that of contacts. c is fitted within 0..1.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from markovseries._base.types import Floats, Integers
from markovseries._compile.binding import BoundModel, RateTable


def control_variates_of(bound: BoundModel) -> Callable[[Floats], Floats] | None:
    """The map from the rules' mean rates to the noise in the observables, each with a row for each batch.

    None if the model has no lattice, or single particles never leave it.
    """
    rules, cells = [table for table in bound.rules if table.rates], bound.space.cells
    templates = [table.instances.template for table in rules]
    if not (cells and rules) or any(each.takes.whole_kinds or each.puts.whole_kinds for each in templates):
        return None
    linear_parts = {id(table): _linear_part(table, bound) for table in rules}
    changes = sparse.vstack(
        [_ones(table.instances.puts, cells) - _ones(table.instances.takes, cells) for table in rules]
    )
    inflows = sparse.csc_array(changes.T @ sparse.vstack(list(linear_parts.values())))
    # A cell that no single particle leaves, such as one that is never filled, is left as it is measured.
    used = np.flatnonzero(inflows.diagonal() < 0)
    try:
        solver = linalg.splu(sparse.csc_array(inflows[used][:, used]))
    except (RuntimeError, ValueError):
        return None
    observed = sparse.csr_array((bound.width, cells))
    for table, entries in bound.observed():
        if table.rates:
            own = linear_parts[id(table)] if id(table) in linear_parts else _linear_part(table, bound)
            observed += _ones(entries[:, None], bound.width).T @ own
    observed, changes = observed[:, used], sparse.csc_array(changes)[:, used]
    return lambda rates: (observed @ solver.solve(changes.T @ rates.T)).T


def _ones(cells: Integers, width: int) -> sparse.csr_array:
    """A matrix with a 1 in each row at each of that row's cells. A cell of -1 is padding."""
    rows, columns = np.nonzero(cells >= 0)
    return sparse.csr_array((np.ones(len(rows)), (rows, cells[rows, columns])), shape=(len(cells), width))


def _linear_part(table: RateTable, bound: BoundModel) -> sparse.csr_array:
    """[instance, cell]: how much a particle there, alone on the lattice, changes the instance's value."""
    instances, (rates,), cells = table.instances, table.rates, bound.space.cells
    counts, taken = bound.layout.initial[1], (instances.takes >= 0).sum(axis=1)

    def value(n: int, occupied: list[int]) -> float:
        factor = rates.float_factor(n, occupied, counts)
        return factor if math.isfinite(factor) else 0.0

    with np.errstate(all="ignore"):
        alone = [value(n, own) for n, own in enumerate(instances.takes.tolist())] if rates.factors else 1.0
        weights = rates.weights * alone
        needed = sparse.diags_array(weights * (taken == 1)) @ _ones(instances.takes, cells)
        blocked = sparse.diags_array(weights * (taken == 0)) @ _ones(instances.blockers, cells)
        watched = [
            (rates.weights[n] * (value(n, [cell]) - value(n, [])), n, cell)
            for n in (np.flatnonzero(taken == 0).tolist() if rates.factors else ())
            for cell in rates.watched(n)
            if cell not in instances.blockers[n]
        ]
    values, rows, columns = np.array(watched).reshape(-1, 3).T
    by_factors = sparse.csr_array((values, (rows.astype(int), columns.astype(int))), shape=needed.shape)
    return sparse.csr_array(needed - blocked + by_factors)


def with_control_variates(averages: Floats, noise: Floats, times: Floats) -> Floats:
    """One observable's batch averages, less as much of their estimated noise as helps.

    In a jam the linear part is a poor guide. Each half of the run takes its multiple from the other.
    """
    result, halves = averages.copy(), np.array_split(np.arange(len(times)), 2)
    for own, other in (halves, halves[::-1]):
        spread, guess = (each[other] - np.average(each[other], 0, times[other]) for each in (averages, noise))
        unit = np.abs(guess).max(initial=0)
        if not 0 < unit < np.inf:
            continue
        multiple = ((spread / unit) * (guess / unit)).sum() / ((guess / unit) ** 2).sum()
        if multiple > 0:
            result[own] -= min(multiple, 1.0) * noise[own]
    return result
