"""The graph engine's sparse algebra, in floats or exact numbers: maps, and blocks that are factored once."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import flint
import numpy as np
from scipy import sparse

from .._compilation.limits import Limit
from .._compilation.statespace import StateSpace
from .._types import Integers
from . import linear
from .linear import as_floats

_SMALL_CYCLE = 64


class SparseMap:
    """`vector -> vector @ matrix`."""

    def __init__(self, rows: Integers, columns: Integers, values: np.ndarray, shape: tuple[int, int]) -> None:
        self.shape, self.width, self.matrix = shape, shape[1], None
        if values.dtype == object:
            self.entries = rows, columns, values
        else:
            self.matrix = sparse.csr_array((values, (columns, rows)), shape=shape[::-1])

    def __call__(self, vector: np.ndarray) -> np.ndarray:
        if self.matrix is not None:
            return self.matrix @ vector
        rows, columns, values = self.entries
        result, used = np.full(self.width, flint.fmpq(0), object), (vector != 0)[rows]
        np.add.at(result, columns[used], vector[rows[used]] * values[used])
        return result

    def in_floats(self) -> sparse.csr_array:
        """The transpose of the matrix."""
        if self.matrix is not None:
            return self.matrix
        rows, columns, values = self.entries
        return sparse.csr_array((as_floats(values), (columns, rows)), shape=self.shape[::-1])

    def magnitude(self, vector: np.ndarray) -> np.ndarray:
        """The sum of the sizes of the terms in each entry of the result. It is 0 in exact numbers."""
        return np.zeros(self.width) if self.matrix is None else abs(self.matrix) @ np.abs(vector)


class Block:
    """States that are solved together."""

    def __init__(self, states: Integers, edges: BlockEdges, limit: Limit, watch: linear.Watch) -> None:
        source, inner, value = edges.source, edges.inner, edges.value
        self.states, size, leaves = states, len(states), inner < 0
        self.receivers, columns = np.unique(edges.target[leaves], return_inverse=True)
        self.outflow = SparseMap(source[leaves], columns, value[leaves], (size, len(self.receivers)))
        self.solve: Callable[[np.ndarray], np.ndarray]
        self.loss, self.is_iterated = 0.0, False
        if value.dtype == object:
            self.solve = linear.Elimination(
                size, zip(source.tolist(), inner.tolist(), value, strict=True), watch
            )
            return
        rates = sparse.csr_array((value[~leaves], (source[~leaves], inner[~leaves])), shape=(size, size))
        leak = np.bincount(source[leaves], value[leaves], size).astype(float)
        if edges.is_cyclic and linear.front(rates) > linear.WIDEST_FRONT:
            (self.solve, self.loss), self.is_iterated = linear.iterate(rates, leak), True
        else:
            self.solve, self.loss = linear.factor(rates, leak, limit, ordered=not edges.is_cyclic)


class BlockEdges(NamedTuple):
    """The edges without the small parameter that start in a block."""

    source: Integers  # numbered within the block
    inner: Integers  # the target, numbered within the block, or -1 if it lies outside
    target: Integers
    value: np.ndarray
    is_cyclic: bool


def blocks_of(
    space: StateSpace, roots: list[int], value: np.ndarray, limit: Limit, watch: linear.Watch
) -> list[Block]:
    """Deepest first, since rules without the small parameter never lead deeper.

    Within a depth, components follow the flow, and each large cycle is a block of its own.
    """
    is_root = np.isin(np.arange(len(space.states)), roots)
    edges = np.flatnonzero((space.power == 0) & ~is_root[space.source])
    source, target = space.source[edges], space.target[edges]
    labels = space.components(edges)[:-1]
    # SciPy numbers the components against the flow, but does not promise to.
    if (labels[source] < labels[target]).any():
        labels = np.zeros_like(labels)
    cycle = np.where(np.bincount(labels)[labels] > _SMALL_CYCLE, labels, -1)
    ordered = np.lexsort((-labels, -space.depth))
    ordered = ordered[~is_root[ordered]]
    breaks = np.flatnonzero((np.diff(space.depth[ordered]) != 0) | (np.diff(cycle[ordered]) != 0)) + 1
    place = np.full(len(labels), -1)
    place[ordered] = np.arange(len(ordered))
    by_place = np.argsort(place[source], kind="stable")
    source, target, value = place[source[by_place]], target[by_place], value[edges[by_place]]
    blocks = []
    for start, stop in zip([0, *breaks], [*breaks, len(ordered)], strict=True) if len(ordered) else ():
        own = slice(*np.searchsorted(source, [start, stop]))
        inner = place[target[own]] - start
        inner[(inner < 0) | (inner >= stop - start)] = -1
        states = ordered[start:stop]
        found = BlockEdges(source[own] - start, inner, target[own], value[own], cycle[states[0]] >= 0)
        blocks.append(Block(states, found, limit, watch))
    return blocks
