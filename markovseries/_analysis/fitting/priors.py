"""Log-normal priors on the fitted numbers."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse

from markovseries._base.errors import InputError, unknown
from markovseries._base.types import Floats, Integers
from .observations import Pair, as_arrays


class Prior(NamedTuple):
    """The residuals (x - centre) / width. A width may be infinite. The `pooled` have x[-1] as centre."""

    centres: Floats
    widths: Floats
    pooled: Integers = np.zeros(0, np.int64)

    def residuals(self, x: Floats) -> Floats:
        centres = self.centres.copy()
        centres[self.pooled] = x[-1]
        return (x - centres) / self.widths

    @property
    def jacobian(self) -> sparse.csr_array:
        size, weights = len(self.widths), 1 / self.widths
        last = np.full(len(self.pooled), size - 1)
        pooling = sparse.csr_array((weights[self.pooled], (self.pooled, last)), (size, size))
        return sparse.csr_array(sparse.diags_array(weights) - pooling)


def prior_of(
    given: Mapping[str, Pair], unknowns: Mapping[str, Integers], start: Floats
) -> tuple[Floats, Prior]:
    """The start and the prior. A median that several share is one more unknown, with their widest factor."""
    centres, widths, is_pooled = start.copy(), np.full(len(start), math.inf), np.zeros(len(start), bool)
    for name, pair in given.items():
        if name not in unknowns:
            raise unknown("fitted parameter", name, unknowns)
        median, factor = as_arrays(pair, f"The prior of '{name}' must be a tuple (median, factor)")
        is_pooled[unknowns[name]] = has_none = isinstance(pair, tuple) and pair[0] is None
        fits = {median.shape, factor.shape} <= {(), unknowns[name].shape}
        if not (fits and (has_none or ((median > 0) & (median < math.inf)).all()) and (factor > 1).all()):
            raise InputError(
                f"The prior of '{name}' needs a median above 0 and a factor above 1, for all or for each."
            )
        centres[unknowns[name]], widths[unknowns[name]] = np.log(median), np.log(factor)
    if not is_pooled.any():
        return start, Prior(centres, widths)
    common = start[is_pooled].mean()
    centres, widths = np.append(centres, common), np.append(widths, widths[is_pooled].max())
    return np.append(start, common), Prior(centres, widths, np.flatnonzero(is_pooled))
