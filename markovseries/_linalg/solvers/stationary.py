"""The solution of P Q = 0."""

from __future__ import annotations

from scipy import sparse

from markovseries._base import costs, progress
from markovseries._base.errors import ConvergenceError
from markovseries._base.limits import Limit
from . import factorise, fronts
from .bicgstab import iterate
from .gth import Distribution, Factors, bytes_needed

_QUICK_ELIMINATION = 1e11  # multiply-adds; a few seconds
_OPERATIONS_PER_RATE = 2e5  # With more, an iteration is several times quicker.


def stationary(rates: sparse.csr_array, limit: Limit) -> Distribution:
    """By elimination, unless that is slow or too large and an iteration converges."""
    job = f"The chain has {rates.nnz:,} transitions"
    limit.reserve(costs.BYTES_PER_RATE * rates.nnz, job, "Use a smaller model.")
    width = factorise.front(rates)
    progress.stage("ordering states")
    planned = fronts.plan(rates) if width <= factorise.WIDEST_FRONT else None
    quick = min(_QUICK_ELIMINATION, _OPERATIONS_PER_RATE * (rates.nnz + 1))
    if planned and planned.operations <= quick and bytes_needed(rates, planned) <= limit.bytes:
        return Factors(rates, planned, limit).stationary()
    try:
        return iterate(rates)
    except ConvergenceError:
        if width > factorise.WIDEST_ELIMINATION:
            raise
        progress.stage("ordering states")
        planned = planned or fronts.plan(rates)
        if bytes_needed(rates, planned) > limit.bytes:
            raise
    return Factors(rates, planned, limit).stationary()
