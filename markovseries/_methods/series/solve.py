"""`solve`: choose an engine for a series, run it, and name its results."""

import math
from collections.abc import Iterable
from dataclasses import replace

from markovseries._base import progress
from markovseries._base.arguments import checked_order
from markovseries._base.errors import ConvergenceError, InputError, LimitError, unknown
from markovseries._base.limits import Limit
from markovseries._base.machine import available_cores
from markovseries._base.types import Values
from markovseries._model.chain import Chain
from markovseries._model.model import Model
from markovseries._results.series import Series
from markovseries._states.dynamics import Dynamics, Problem
from .naming import as_series, in_full

_ENGINES = "graph", "sweep", "reference"
_MOST_CANCELLATION = 1e4  # of the terms of a rate, before a small model leaves the sweep
_QUICK_GRAPH_STATES = 2_000_000


def solve(
    model: Model | Chain,
    order: int,
    values: Values | None = None,
    *,
    observables: Iterable[str] | None = None,
    engine: str | None = None,
    exact: bool = False,
    memory: float | None = None,
    cores: int | None = None,
) -> Series:
    """Expand the steady state in the small parameter.

    With the generator Q = Q0 + small * Q1 + ... and the steady state P = sum(c_n * small ** n), it solves
    c_n Q0 = -sum(c_(n-k) Q_k for k >= 1) order by order, and returns the means of the observables.

    Parameters
    ----------
    model : Model or Chain
    order : int
        The highest power of the small parameter.
    values : mapping
        By parameter: a number, a fraction such as "3/4", or for a per-site parameter a list.
        The small parameter needs none.
    observables : list of str, optional
        Compute only these.
    engine : {"graph", "sweep", "reference"}, optional
        By default the sweep runs whatever it covers. The reference is the plain method, for small models.
    exact : bool
        Work in rationals. 0.1 then means one tenth.
    memory : float, optional
        The limit in gigabytes. By default 4.
    cores : int, optional
        The most threads to use.

    Returns
    -------
    Series

    Raises
    ------
    InputError
        If a value is missing or invalid, or the steady state is not unique.
    LimitError
        If the job does not fit.
    ConvergenceError
        If an iteration over the model's cycles stalls.

    Examples
    --------
    >>> series = ms.solve(ms.load_model("tasep"), 3, {"L": 2, "beta": 1}, exact=True)
    >>> print(*series["current"].coefficients)
    0 1 -1 0
    """
    order, cores = checked_order(order), available_cores(cores)
    if engine not in (None, *_ENGINES):
        raise unknown("engine", engine, _ENGINES)
    if engine == "sweep" and (exact or isinstance(model, Chain)):
        raise InputError("The sweep engine runs lattice rules in floats. Leave the engine out.")
    if engine == "reference" and exact:
        raise InputError("The reference engine works in floats. For rationals use the graph engine.")
    with progress.job("solve"):
        return solve_series(Problem.of(model, values, observables, memory), order, cores, engine, exact)


def solve_series(
    problem: Problem, order: int, cores: int, engine: str | None = None, exact: bool = False
) -> Series:
    """`solve`, for arguments that have been checked."""

    def solve_to(order: int, problem: Problem) -> Series:
        if engine == "reference":
            from .reference_series import by_reference

            return by_reference(problem, order)
        if exact or engine == "graph":
            return _on_graph(problem.dynamics(order, exact=exact), order, problem.limit)
        dynamics = problem.dynamics(order, problem.limit.swept_states)
        if not engine and not dynamics.cells:
            return _on_graph(dynamics, order, problem.limit)
        if isinstance(outcome := _on_sweep(dynamics, order, problem.limit, cores, not engine), Series):
            return outcome
        if engine:
            raise InputError(f"The sweep engine cannot run this model: {outcome}. Use the graph engine.")
        try:
            return replace(_on_graph(dynamics, order, problem.limit), fallback=outcome)
        except (LimitError, ConvergenceError) as error:
            raise type(error)(f"{error} The sweep engine was not used: {outcome}.") from None

    return in_full(solve_to, order, problem)


def _on_graph(dynamics: Dynamics, order: int, limit: Limit) -> Series:
    from .convergence.graph_diagnostics import diagnostics_of
    from .graph.solution import solve_on_graph  # It loads FLINT and networkx.

    solution = solve_on_graph(dynamics, order, limit)
    diagnostics = diagnostics_of(solution)
    return as_series(solution.dynamics, "graph", *solution.observables(), diagnostics, solution.lost_orders)


def _on_sweep(dynamics: Dynamics, order: int, limit: Limit, cores: int, may_decline: bool) -> Series | str:
    """The series, or the reason why the graph engine is needed."""
    from .sweep.clusters import NotCovered
    from .sweep.plan import Plan  # It loads Numba.
    from .sweep.sweep_orders import Sweep, check_size, count_states

    assert dynamics.bound
    try:
        plan = Plan(dynamics.bound, order)
        check_size(plan, limit)
        is_small = count_states(plan, order) < min(limit.graph_states / 10, limit.states, _QUICK_GRAPH_STATES)
        if may_decline and is_small and plan.cancellation() > _MOST_CANCELLATION:
            return "a neighbour slows a rule down so much that the sweep would lose digits"
        sweep = Sweep(plan, threads=min(2, cores))
    except NotCovered as reason:
        return str(reason)
    except ConvergenceError:
        return "its iteration over the model's cycles did not converge"
    return as_series(
        dynamics, "sweep", sweep.coefficients, sweep.rounding, sweep.diagnostics(dynamics.bound), {}
    )


def sweep_seconds(problem: Problem, order: int) -> float | None:
    """What the sweep would take, or None if the model needs the graph engine."""
    bound = problem._replace(names=[]).dynamics(order, math.inf).bound
    if not (bound and bound.space.cells):
        return None
    from .sweep.clusters import NotCovered
    from .sweep.plan import Plan
    from .sweep.sweep_orders import count_seconds

    try:
        return count_seconds(Plan(bound, order))
    except NotCovered:
        return None
