"""`solve(engine="reference")`: a `Series` from the coefficients of `reference.py`.

The graph engine solves the same states. It sets any cutoff, and notes what the errors of estimates rest on.
The rounding error of the reference is its distance from that engine, plus that engine's own.
"""

from dataclasses import replace

import networkx as nx
import numpy as np

from markovseries._base import costs, progress
from markovseries._base.errors import ConvergenceError, InputError, warn
from markovseries._base.types import Floats
from markovseries._compile.layout import places_of
from markovseries._linalg.laurent import Laurent
from markovseries._linalg.noise import Noise
from markovseries._results.observable_series import ObservableSeries
from markovseries._results.series import Series
from markovseries._states.dynamics import Problem
from markovseries._states.state_graph import as_networkx
from markovseries._states.statespace import StateSpace
from . import reference
from .convergence.graph_diagnostics import diagnostics_of
from .graph.observable_sums import measure
from .graph.perturbation import cumulants_on
from .graph.solution import Solution, solve_on_graph
from .naming import as_series

_SHOWN = 1e-6  # A result prints six digits.
_MOST_GROWTH = 1e3  # of a rounding error, which the threshold for pivots allows even in a coefficient of 0
_CAUSE = "Its LU subtracts nearly equal numbers in this model. Use the graph engine, best with exact=True."
_NO_DIGITS = f"The reference engine has lost every digit. {_CAUSE}"


def by_reference(problem: Problem, order: int) -> Series:
    solution = solve_on_graph(problem.dynamics(order), order, problem.limit)
    dynamics, space = solution.dynamics, solution.space
    needed = costs.NETWORKX.state * len(space) + costs.NETWORKX.edge * len(space.target)
    needed += costs.BYTES_PER_RATE * _most_fill(space)
    job = f"Order {order} has {len(space):,} states on the reference engine,"
    problem.limit.reserve(needed, job, "Use the graph engine.")
    graph = as_networkx(dynamics, space, order)
    if not reference.has_one_closed_class(graph):
        raise InputError(
            "With the small parameter at 0 this model has several closed classes, and the reference engine "
            "takes one. Use the graph engine."
        )
    progress.stage("solving the plain systems")
    (rows, rounding), diagnostics = solution.observables(), diagnostics_of(solution)
    expected = as_series(dynamics, "graph", rows, rounding, diagnostics, {})
    try:
        found = _observables(solution, graph)
        series = as_series(dynamics, "reference", found, np.abs(found - rows) + rounding, diagnostics, {})
    except (RuntimeError, InputError):  # a pivot of 0, or numbers that have gone out of range
        raise ConvergenceError(_NO_DIGITS) from None
    series.observables = {name: _compared(name, item, expected[name]) for name, item in series.items()}
    return series


def _most_fill(space: StateSpace) -> int:
    """The envelope of the cycles: an LU fills a row or a column no further back than its first entry."""
    source, target, power, _ = space.transitions(space.deepest)
    cycle = space.components.first[space.components.place]
    rank = np.argsort(np.argsort(cycle, kind="stable"))
    inside = (power == 0) & (cycle[source] == cycle[target])
    start, end = rank[source[inside]], rank[target[inside]]
    widths = np.zeros((2, len(space)), np.int64)  # of each row, and of each column
    np.maximum.at(widths, (1 * (start > end), np.maximum(start, end)), np.abs(start - end))
    return int(widths.sum())


def _compared(name: str, found: ObservableSeries, expected: ObservableSeries) -> ObservableSeries:
    """The series with its rounding error, and with a warning if it has lost digits that the other has."""
    if len(found.coefficients) != len(expected.coefficients):  # A divisor has drowned in its rounding error.
        raise ConvergenceError(_NO_DIGITS)
    distance = np.abs(found.coefficients - expected.coefficients)
    allowed = _SHOWN * np.abs(expected.coefficients) + _MOST_GROWTH * expected.rounding
    if any(np.sum(row) > np.sum(most) for row, most in zip(distance, allowed, strict=True)):
        warn(f"The reference engine has under six digits of '{name}'. {_CAUSE}")
    return replace(found, rounding=distance + expected.rounding)


def _observables(solution: Solution, graph: nx.MultiDiGraph) -> Floats:
    """Their flat rows. Each term of a cumulant's eigenvector takes the same systems, with a source added."""
    dynamics, space, order = solution.dynamics, solution.space, solution.order
    steady = reference.coefficients(graph, order)
    (found,) = measure(dynamics, space, [list(steady)]).values

    def correction(_: Laurent, source: Laurent) -> Laurent:
        generator, rows = reference.generator_by_power(graph), np.zeros(steady.shape)
        for n, own in enumerate(source.rows):
            matrix, right_side = reference.system(generator, rows[:n])
            rows[n] = reference.solve(matrix, np.append(0, (right_side - own)[1:]))
        return replace(source, rows=rows)

    for name, series in cumulants_on(dynamics, space, order, correction)(Laurent(0, steady, Noise())).items():
        found[:, places_of(dynamics.outputs)[name]] = series.rows
    return found
