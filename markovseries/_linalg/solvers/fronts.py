"""Plan an elimination: the order of the states, their grouping into dense fronts, and the cost."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from markovseries._base.jit import kernel
from markovseries._base.types import Integers

_SMALL_FRONT = 48  # states; fewer would spend the time in Python
_DENSE_SHARE = 0.1  # of all pairs of states; from here on fill makes the matrix full anyway


@dataclass(frozen=True)
class Fronts:
    """Front f eliminates `order[starts[f]:starts[f + 1]]`, and has `widths[f]` states in all."""

    order: Integers
    starts: Integers
    widths: Integers

    @property
    def operations(self) -> float:
        """The number of multiply-adds."""
        widths = self.widths.astype(float)
        return float((widths**3 - (widths - np.diff(self.starts)) ** 3).sum() / 3)

    @property
    def entries(self) -> float:
        """The most numbers held at once: the factors, and the largest front's remainder twice."""
        widths = self.widths.astype(float)
        left = widths - np.diff(self.starts)
        return float((widths**2 - left**2).sum() + 2 * left.max() ** 2)


def plan(rates: sparse.csr_array) -> Fronts:
    """Fronts that eliminate every state but the last."""
    size = rates.shape[0]
    if size <= 4 * _SMALL_FRONT or rates.nnz > _DENSE_SHARE * size**2:
        return Fronts(np.arange(size), np.array([0, size - 1]), np.array([size]))
    links = sparse.csr_array(rates.astype(bool) + rates.T.astype(bool))
    order = _minimum_degree(links)
    parent, counts, visit = np.full(size, size - 1), np.zeros(size, np.int64), np.full(size, size - 1)
    _elimination_tree(links.indptr.astype(np.int64), links.indices.astype(np.int64), order, parent, counts)
    _postorder(parent, visit)
    place = np.argsort(visit)
    counts = counts[visit]
    starts = np.zeros(size, np.int64)
    starts = starts[: _group(place[parent[visit]], counts, starts) + 1]
    return Fronts(order[visit], starts, np.diff(starts) + counts[starts[1:] - 1])


def _minimum_degree(links: sparse.csr_array) -> Integers:
    """SuperLU's ordering, with hubs at the end because they would make it take quadratic time."""
    size = links.shape[0]
    is_late = np.diff(links.indptr) > 10 * size**0.5
    is_late[-1] = True
    early = np.flatnonzero(~is_late)
    pattern = links[early][:, early] + size * sparse.eye_array(len(early))
    # SciPy gives the ordering only with a factorisation, so ask for one that drops every entry.
    dummy = linalg.spilu(
        pattern.tocsc(),
        drop_tol=1,
        fill_factor=1,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )
    return np.concatenate([early[np.argsort(dummy.perm_c)], np.flatnonzero(is_late)])


@kernel(nogil=True)
def _elimination_tree(
    starts: Integers, neighbours: Integers, order: Integers, parent: Integers, counts: Integers
) -> None:
    """For each step, find the first later state that it touches, and how many it touches."""
    size = len(order)
    place, last_seen = np.empty(size, np.int64), np.full(size, -1)
    for k in range(size):
        place[order[k]] = k
    for k in range(size):
        for entry in range(starts[order[k]], starts[order[k] + 1]):
            j = place[neighbours[entry]]
            while j < k and last_seen[j] != k:
                if not counts[j]:
                    parent[j] = k
                counts[j] += 1
                last_seen[j] = k
                j = parent[j]


@kernel()
def _postorder(parent: Integers, visit: Integers) -> None:
    """List the steps in an order that keeps each subtree together. Parents come after their children."""
    size = len(parent)
    weight, free = np.ones(size, np.int64), np.full(size, size - 2)
    for k in range(size - 1):
        weight[parent[k]] += weight[k]
    for k in range(size - 2, -1, -1):
        place = free[parent[k]]
        free[parent[k]] -= weight[k]
        visit[place], free[k] = k, place - 1


@kernel()
def _group(parent: Integers, counts: Integers, starts: Integers) -> int:
    """Find the runs of steps that pass all their fill to one later state. Returns their number."""
    last, runs = len(parent) - 1, 0
    while starts[runs] < last:
        start = end = starts[runs]
        furthest = parent[start]
        for k in range(start + 1, min(start + _SMALL_FRONT, last)):
            if parent[k] >= furthest:
                end, furthest = k, parent[k]
        zeros = 0
        while end + 1 < last and parent[end] == end + 1:
            length = end + 1 - start
            zeros += length * (counts[end + 1] + 1 - counts[end])
            if 8 * zeros > length * (length + counts[end + 1]):
                break
            end += 1
        runs += 1
        starts[runs] = end + 1
    return runs
