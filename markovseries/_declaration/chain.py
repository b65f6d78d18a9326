"""Markov chains given without rules: by a function, a graph or matrices."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from .._errors import InputError
from .model import name_of


class Chain:
    """A model given by a function from a state to its `(next state, rate)` pairs.

    States are hashable. A rate is a number, a SymPy expression, or a tuple of the coefficients of
    the powers 0, 1, ... of the small parameter. An observable is a function from a state to a number
    or an array.
    """

    def __init__(
        self,
        transitions: Callable[[Any], Iterable[tuple[Any, Any]] | Mapping[Any, Any]],
        initial: Hashable,
        small: Any = "epsilon",
        observables: Mapping[str, Callable[[Any], Any]] | None = None,
        *,
        name: str = "chain",
    ) -> None:
        self.observables = dict(observables or {})
        functions = {f"Observable '{key}'": value for key, value in self.observables.items()}
        for what, function in (functions | {"`transitions`": transitions}).items():
            if not callable(function):
                raise InputError(f"{what} must be a function of the state, not {function!r}.")
        self._transitions, self._initial = transitions, initial
        self._states: Sequence[Any] | None = None
        self.small, self.name = name_of(small), name

    @classmethod
    def from_graph(
        cls,
        graph: Any,
        small: Any = "epsilon",
        observables: Mapping[str, Callable[[Any], Any]] | None = None,
        *,
        rate: str = "rate",
    ) -> Chain:
        """From a directed networkx graph whose edges have the attribute `rate`."""
        if not hasattr(graph, "is_directed") or not graph.is_directed() or not len(graph):
            raise InputError("The graph must be a networkx DiGraph or MultiDiGraph with at least one node.")
        edges: dict[Any, list[tuple[Any, Any]]] = {node: [] for node in graph}
        for source, target, value in graph.edges(data=rate):
            if value is None:
                raise InputError(f"The edge {source!r} -> {target!r} has no '{rate}' attribute. Give it one.")
            edges[source].append((target, value))
        return cls._finite(edges, small, observables)

    @classmethod
    def from_matrices(
        cls,
        matrices: Sequence[Any],
        small: Any = "epsilon",
        observables: Mapping[str, Callable[[Any], Any]] | None = None,
    ) -> Chain:
        """From Q0, Q1, ..., sparse or dense, with entry [a, b] the rate from state a to state b.

        Each matrix has rows that sum to zero, or an empty diagonal.
        """
        shapes = {np.shape(matrix) for matrix in matrices} if isinstance(matrices, list | tuple) else set()
        shape = shapes.pop() if len(shapes) == 1 else ()
        if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
            raise InputError("Give a list [Q0, Q1, ...] of square matrices of one size.")
        rates: list[dict[int, list[Any]]] = [{} for _ in range(shape[0])]
        for power, matrix in enumerate(matrices):
            for row, column, value in _off_diagonal(matrix, power):
                rates[row].setdefault(column, [0] * len(matrices))[power] += value
        return cls._finite({state: list(row.items()) for state, row in enumerate(rates)}, small, observables)

    @classmethod
    def _finite(cls, edges: dict[Any, Any], small: Any, observables: Any) -> Chain:
        chain = cls(edges.__getitem__, next(iter(edges)), small, observables)
        chain._states = list(edges)
        return chain

    def __repr__(self) -> str:
        return f"{self.name} (small parameter: {self.small}; observables: {', '.join(self.observables)})"


def _off_diagonal(matrix: Any, power: int) -> Iterable[tuple[int, int, Any]]:
    if hasattr(matrix, "tocoo"):
        entries = matrix.tocoo()
        rows, columns, values = entries.row, entries.col, entries.data
    else:
        rows, columns = np.nonzero(dense := np.asarray(matrix))
        values = dense[rows, columns]
    try:
        floats = values.astype(float)
    except (TypeError, ValueError):
        raise InputError(f"Q{power} must hold numbers. For formulas use Chain.from_graph.") from None
    if not np.isfinite(floats).all():
        raise InputError(f"Row {rows[np.argmin(np.isfinite(floats))]} of Q{power} must hold finite numbers.")
    unbalanced = np.abs(np.bincount(rows, floats)) > 1e-9 * np.bincount(rows, np.abs(floats))
    if floats[rows == columns].any() and unbalanced.any():
        raise InputError(
            f"Row {np.argmax(unbalanced)} of Q{power} does not sum to zero. Entry [a, b] is the rate "
            "from a to b: transpose the matrices if their columns sum to zero."
        )
    keep = rows != columns
    return zip(rows[keep].tolist(), columns[keep].tolist(), values[keep].tolist(), strict=True)
