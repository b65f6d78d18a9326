"""`expand`: a series that keeps its state graph, its matrices and every c_n(C)."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import replace
from fractions import Fraction
from functools import cached_property
from typing import Any

import networkx as nx
import numpy as np
from scipy import sparse

from markovseries._base import progress
from markovseries._base.arguments import checked_order
from markovseries._base.errors import InputError
from markovseries._base.types import Configuration, Expression, Floats, Scalar, State, Values
from markovseries._compile.layout import Space
from markovseries._compile.values import number
from markovseries._model.chain import Chain
from markovseries._model.coefficients import coefficient
from markovseries._model.model import Model
from markovseries._results.series import Series
from markovseries._states.dynamics import Problem
from markovseries._states.state_graph import as_networkx
from . import reference
from .convergence.graph_diagnostics import diagnostics_of
from .graph.solution import Solution, solve_on_graph
from .naming import as_series, in_full


class Expansion(Series):
    """A `Series` that keeps its states, from `expand` or `derive`.

    Attributes
    ----------
    states : list
        By depth. Arrays and matrices are in this order.
    coefficients : numpy.ndarray
        c_n(C), with a row for each order.
    matrices : list of scipy.sparse.csr_array
        Q0, Q1, ...
    graph : networkx.MultiDiGraph

    Examples
    --------
    >>> ms.expand(ms.load_model("tasep"), 1, {"L": 3, "beta": 1}).coefficient(1, ms.nothing)
    -3.0
    """

    solution: Solution
    to_formula: Callable[[Scalar], Expression] | None

    @cached_property
    def states(self) -> list[Any]:
        """The states of the cut, by depth."""
        return list(map(self.solution.dynamics.label, self.solution.space.states))

    @cached_property
    def coefficients(self) -> np.ndarray:
        """c_n(C), with a row for each order and a column for each state."""
        if not self.to_formula:
            return self._numbers
        with progress.job("derive"):
            progress.stage("factoring the formulas")
            return np.vectorize(self.to_formula, [object])(self._numbers)

    @cached_property
    def _numbers(self) -> np.ndarray:
        return self.solution.probabilities()

    @cached_property
    def graph(self) -> nx.MultiDiGraph:
        """The state graph, as from `state_graph`."""
        return as_networkx(self.solution.dynamics, self.solution.space, self.order, self.to_formula)

    @cached_property
    def matrices(self) -> list[sparse.csr_array]:
        """Q0, Q1, ... in floats, with [a, b] the rate from a to b. Diagonals count moves past the cut."""
        space = self.solution.space
        if self.to_formula:
            raise InputError("SciPy matrices hold numbers, not formulas. Use expand, or this result's graph.")
        moves = space.transitions(space.deepest)
        entries, shape = moves._replace(value=moves.value.astype(float)).with_diagonal(), (len(space),) * 2
        by_power = (entries.only(entries.power == k) for k in range(moves.power.max(initial=0) + 1))
        return [sparse.csr_array((own.value, (own.source, own.target)), shape=shape) for own in by_power]

    def system(self, order: int) -> tuple[sparse.csc_array, Floats]:
        """Build the linear system A @ c_n = b of one order, in floats, over all the `states`.

        Its rows are those of c_n Q0 = -sum(c_(n-k) Q_k), but the first is sum(c_n) = 1 for n = 0, or else 0.

        Parameters
        ----------
        order : int

        Returns
        -------
        scipy.sparse.csc_array, numpy.ndarray

        Raises
        ------
        InputError
            If the coefficients are formulas, or Q0 has several closed classes.

        Examples
        --------
        >>> matrix, right_side = ms.expand(ms.load_model("tasep"), 1, {"L": 1, "beta": 2}).system(1)
        >>> matrix.toarray().tolist(), right_side.tolist()
        ([[1.0, 1.0], [0.0, -2.0]], [0.0, -1.0])
        """
        self._check_order(order)
        if len(self.solution.recursion.roots) > 1:
            raise InputError(
                "Q0 has several closed classes, so no one system fixes an order. Use `matrices`."
            )
        return reference.system(self.matrices, self.coefficients[:order].astype(float))

    def _check_order(self, order: int) -> None:
        if checked_order(order) > self.order:
            raise InputError(f"The series ends at order {self.order}. Expand again for order {order}.")

    def coefficient(self, order: int, *state: Hashable) -> Any:
        """c_n(C) of one state, as in `coefficient(2, R[3], R[14])`, `coefficient(1, 2 * queue)`.

        For a Chain, give the state itself.
        """
        self._check_order(order)
        dynamics = self.solution.dynamics
        if not dynamics.bound:
            return self._at(order, state[0] if len(state) == 1 else state)
        symbol, sizes = coefficient(order, *state), dynamics.values

        def whole(expr: Expression) -> int:
            known = {s: sizes[s.name] for s in expr.free_symbols if isinstance(sizes.get(s.name), int)}
            if not isinstance(value := number(expr.xreplace(known), "A site or count", True), int):
                raise InputError(f"A site or count must be a whole number, not {expr}.")
            return value

        if symbol.observable:
            raise InputError(f"For an observable use result['{symbol.observable}'].coefficients.")
        particles = [(each.kind_of.name, whole(each.site)) for each in symbol.particles]
        return self.state_coefficient(
            order, particles, {kind.name: whole(n) for kind, n in symbol.counts.items()}
        )

    def state_coefficient(
        self, order: int, particles: list[tuple[str, int]], counts: Mapping[str, int], ordered: bool = False
    ) -> Any:
        """c_n(C) by names. With `ordered`, each lattice's particles must be listed from rear to front."""
        assert self.solution.dynamics.bound
        space = self.solution.dynamics.bound.space
        if not {name for name, _ in particles} | counts.keys() <= set(space.names):
            raise InputError(f"This model's states are made of {', '.join(space.names)}.")
        if (state := configuration_of(space, particles, counts, ordered)) is None:
            raise InputError("There is no such state: particles overlap, or a site or count is out of range.")
        return self._at(order, state)

    @cached_property
    def _index(self) -> dict[State, int]:
        return {state: n for n, state in enumerate(self.solution.space.states)}

    def _at(self, order: int, state: State) -> Any:
        value = self._numbers[order, self._index[state]] if state in self._index else Fraction(0)
        if self.to_formula:
            return self.to_formula(value)
        return value if self.solution.dynamics.exact else float(value)


def configuration_of(
    space: Space, particles: list[tuple[str, int]], counts: Mapping[str, int], ordered: bool
) -> Configuration | None:
    """The state with these particles and counts, or None if there is none."""
    cells = [int(space.cell(space.names.index(name), site)) for name, site in particles]
    held = tuple(counts.get(name, 0) for name in space.counters)
    pairs = [(a, b) for k, a in enumerate(cells) for b in cells[k + 1 :] if space.lane[a] == space.lane[b]]
    if (
        -1 in cells
        or any(space.overlap(a, b) or (ordered and a > b) for a, b in pairs)
        or not all(0 <= count <= most for count, most in zip(held, space.maxima, strict=True))
    ):
        return None
    return tuple(sorted(cells)), held


def expansion_of(solution: Solution, to_formula: Callable[[Scalar], Expression] | None = None) -> Expansion:
    """A solution as users hold it. `to_formula` converts the engine's numbers, if they are symbolic."""
    diagnostics = None if to_formula else diagnostics_of(solution)
    series = as_series(solution.dynamics, "graph", *solution.observables(), diagnostics, solution.lost_orders)
    result = Expansion(**vars(series))
    result.solution, result.to_formula = solution, to_formula
    if to_formula:
        progress.stage("factoring the formulas")
        formulas = np.vectorize(to_formula, [object])
        result.observables = {
            name: replace(item, coefficients=formulas(item.coefficients)) for name, item in result.items()
        }
        result.at = None if result.at is None else to_formula(result.at)
    return result


def expand(
    model: Model | Chain,
    order: int,
    values: Values | None = None,
    *,
    observables: Iterable[str] | None = None,
    exact: bool = False,
    memory: float | None = None,
) -> Expansion:
    """Solve as `solve` does on the graph engine, and keep the graph, the matrices and every c_n(C).

    Parameters
    ----------
    model : Model or Chain
    order : int
        The highest power of the small parameter.
    values : mapping
        By parameter: a number, a fraction such as "3/4", or for a per-site parameter a list.
    observables : list of str, optional
        Compute only these.
    exact : bool
        Work in rationals.
    memory : float, optional
        The limit in gigabytes. By default 4.

    Returns
    -------
    Expansion

    Raises
    ------
    InputError
        If a value is missing or invalid, or the steady state is not unique.
    LimitError
        If the job does not fit.

    Examples
    --------
    >>> ms.expand(ms.load_model("tasep"), 2, {"L": 3, "beta": 1}).coefficients.shape
    (3, 7)
    """

    def expand_to(order: int, problem: Problem) -> Expansion:
        return expansion_of(
            solve_on_graph(problem.dynamics(order, exact=exact), order, problem.limit, prune=False)
        )

    with progress.job("expand"):
        return in_full(expand_to, checked_order(order), Problem.of(model, values, observables, memory))
