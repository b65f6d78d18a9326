"""Markov chains given without rules: by a function, a graph or matrices."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from markovseries._base.errors import InputError
from markovseries._base.types import Matrix, Number, Parameter, Rate, State
from .model import name_of

if TYPE_CHECKING:
    import networkx as nx


class Chain:
    """A model that is given by a function from a state to its transitions, and not by rules.

    Parameters
    ----------
    transitions : callable
        From a state to its (next state, rate) pairs. A rate is a number, a SymPy expression, or a tuple of
        the coefficients of the powers 0, 1, ... of the small parameter.
    initial : hashable
        A state. Any hashable object may be one.
    small : str or sympy.Symbol
    observables : mapping, optional
        By name, a function from a state to a number or an array.
    name : str

    Raises
    ------
    InputError
        If a function is not callable.

    Examples
    --------
    >>> def moves(n):
    ...     return [(n + 1, (0, 1))] + [(n - 1, 2)] * (n > 0)
    >>> queue = ms.Chain(moves, 0, observables={"length": lambda n: n})
    >>> print(*ms.solve(queue, 2, exact=True)["length"].coefficients)
    0 1/2 1/4
    """

    def __init__(
        self,
        transitions: Callable[[Any], Iterable[tuple[State, Rate]] | Mapping[Any, Rate]],
        initial: Hashable,
        small: Parameter = "epsilon",
        observables: Mapping[str, Callable[[Any], ArrayLike]] | None = None,
        *,
        name: str = "chain",
    ) -> None:
        self.observables = dict(observables or {})
        functions = {f"Observable '{key}'": value for key, value in self.observables.items()}
        for what, function in (functions | {"`transitions`": transitions}).items():
            if not callable(function):
                raise InputError(f"{what} must be a function of the state, not {function!r}.")
        self.transitions, self.initial = transitions, initial
        self.states: Sequence[State] | None = None
        self.matrices: list[sparse.csr_array] | None = None  # Q0, Q1, ... in floats, with no diagonal
        self.small, self.name = name_of(small), name

    @classmethod
    def from_graph(
        cls,
        graph: nx.DiGraph,
        small: Parameter = "epsilon",
        observables: Mapping[str, Callable[[Any], ArrayLike]] | None = None,
        *,
        rate: str = "rate",
    ) -> Chain:
        """Make a chain from a directed networkx graph whose edges have the attribute `rate`."""
        if not hasattr(graph, "is_directed") or not graph.is_directed() or not len(graph):
            raise InputError("The graph must be a networkx DiGraph or MultiDiGraph with at least one node.")
        edges: dict[State, list[tuple[State, Rate]]] = {node: [] for node in graph}
        for source, target, value in graph.edges(data=rate):
            if value is None:
                raise InputError(f"The edge {source!r} -> {target!r} has no '{rate}' attribute. Give it one.")
            edges[source].append((target, value))
        chain = cls(edges.__getitem__, next(iter(edges)), small, observables)
        chain.states = list(edges)
        return chain

    @classmethod
    def from_matrices(
        cls,
        matrices: Sequence[Matrix],
        small: Parameter = "epsilon",
        observables: Mapping[str, Callable[[Any], ArrayLike]] | None = None,
    ) -> Chain:
        """Make the chain with the generator Q0 + small * Q1 + ..., from sparse or dense matrices.

        Entry [a, b] is the rate from state a to state b. Rows sum to zero, or the diagonal is empty.
        """
        shapes = {np.shape(matrix) for matrix in matrices} if isinstance(matrices, list | tuple) else set()
        shape = shapes.pop() if len(shapes) == 1 else ()
        if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
            raise InputError("Give a list [Q0, Q1, ...] of square matrices of one size.")
        rates = [_RateMatrix(matrix, power) for power, matrix in enumerate(matrices)]

        def transitions(state: int) -> list[tuple[int, list[Number]]]:
            found: dict[int, list[Number]] = {}
            for power, matrix in enumerate(rates):
                for target, value in matrix.row(state):
                    found.setdefault(target, [0] * len(rates))[power] = value
            return list(found.items())

        chain = cls(transitions, 0, small, observables)
        chain.states, chain.matrices = range(shape[0]), [matrix.floats for matrix in rates]
        return chain

    def __repr__(self) -> str:
        return f"{self.name} (small parameter: {self.small}; observables: {', '.join(self.observables)})"


class _RateMatrix:
    """One of Q0, Q1, ... without its diagonal. Whole numbers and fractions are kept for exact arithmetic."""

    def __init__(self, matrix: Matrix, power: int) -> None:
        given: Any = matrix if sparse.issparse(matrix) else np.asarray(matrix)
        # Fractions convert only as "unsafe", which would let a complex array through as well.
        casting = "unsafe" if given.dtype == object else "same_kind"
        try:
            floats = sparse.csr_array(given.astype(float, casting=casting, copy=False), copy=True)
        except (TypeError, ValueError):
            raise InputError(f"Q{power} must hold numbers. For formulas use Chain.from_graph.") from None
        floats.sum_duplicates()
        sums, sizes = floats.sum(axis=1), abs(floats).sum(axis=1)
        if not np.isfinite(sizes).all():
            raise InputError(f"Row {np.argmin(np.isfinite(sizes))} of Q{power} must hold finite numbers.")
        if (diagonal := floats.diagonal()).any():
            if (unbalanced := np.abs(sums) > 1e-9 * sizes).any():
                raise InputError(
                    f"Row {np.argmax(unbalanced)} of Q{power} does not sum to zero. Entry [a, b] is the rate "
                    "from a to b: transpose the matrices if their columns sum to zero."
                )
            filled = np.flatnonzero(diagonal)
            floats[filled, filled] = 0
        floats.eliminate_zeros()
        self.floats, self._values = floats, floats.data
        if given.dtype.kind in "iuO" and floats.nnz:
            entries = floats.tocoo()
            indexed = sparse.csr_array(given) if sparse.issparse(given) else given
            self._values = np.ravel(indexed[entries.row, entries.col])

    def row(self, state: int) -> Iterable[tuple[int, Number]]:
        own = slice(*self.floats.indptr[state : state + 2])
        return zip(self.floats.indices[own].tolist(), self._values[own].tolist(), strict=True)
