"""`fit`: the parameters that make measured observables or counts most probable."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterable, Mapping

import numpy as np
import sympy

from markovseries._analysis.sensitivity import checked_method, usual_method
from markovseries._base import progress
from markovseries._base.arguments import checked_order
from markovseries._base.errors import AccuracyWarning, ConvergenceError, InputError
from markovseries._base.limits import Limit
from markovseries._base.types import Floats, Integers, Parameter, Values
from markovseries._compile.binding import BoundModel, check_model, chosen
from markovseries._compile.values import number
from markovseries._methods.closure.closure import checked_window
from markovseries._methods.series.graph_linearisation import Problem
from markovseries._methods.simulation.simulate import for_simulation
from markovseries._model.chain import Chain
from markovseries._model.model import Model, name_of
from markovseries._results.arithmetic import Alignment, Sites
from markovseries._results.records import Value, as_value
from markovseries._results.series import Estimate
from .closure_predictor import ClosurePredictor
from .experiments import Experiment
from .fit_result import Fit, imprecise, loose, missed
from .observations import Pair, observations_of
from .optimiser import Optimum, check_size, optimise
from .predictors import MOST_EXACT_DERIVATIVES, ExactPredictor, Predictor, SeriesPredictor
from .priors import Prior, prior_of


def fit(
    model: Model | Chain,
    parameters: Iterable[Parameter],
    values: Values | None = None,
    *,
    measured: Mapping[str, Value | Pair] | None = None,
    counts: Mapping[str, Pair] | None = None,
    prior: Mapping[Parameter, Pair] | None = None,
    order: int | None = None,
    method: str | None = None,
    window: int | None = None,
    memory: float | None = None,
) -> Fit:
    """Find the parameters that make the data most probable, with standard errors.

    It minimises sum(((observable - value) / error) ** 2), plus Poisson's deviance of the counts, plus
    sum((log(number / median) / log(factor)) ** 2) for the prior. The fitted numbers stay positive. The errors
    come from Fisher's information at the minimum that the start leads to.

    Parameters
    ----------
    model : Model or Chain
    parameters : list of str or symbols
        Those to fit. A per-site parameter that starts as one number stays one for all sites.
    values : mapping
        By parameter, as for `solve`. The fitted ones start from theirs.
    measured : mapping, optional
        By observable, a `Value` or a tuple (value, standard error). NaN leaves an entry out.
    counts : mapping, optional
        By observable, a tuple (counts, exposure). A count has the mean exposure * observable.
    prior : mapping, optional
        By parameter, a tuple (median, factor): it is within that factor of the median, with chance 68%.
        Those with the median None share one, which is fitted too.
    order : int, optional
        Predict by the resummed series of this order.
    method : {"steady_state", "closure"}, optional
        With no order. By default a small chain is solved exactly, and a large one by the closure if it can.
    window : int, optional
        As for `closure`.
    memory : float, optional
        The limit in gigabytes. By default 4.

    Returns
    -------
    Fit

    Raises
    ------
    InputError
        If the data do not match the observables, or a parameter is a size or does not start above 0.
    ConvergenceError
        If no minimum is found.

    Warns
    -----
    AccuracyWarning
        If the data do not fix a parameter, the model misses them, or the method's error exceeds theirs.

    Examples
    --------
    >>> values = {"L": 200, "alpha": 0.1, "beta": 1}
    >>> found = ms.fit(ms.load_model("tasep"), ["alpha"], values, counts={"current": (1600, 10_000)})
    >>> round(found["alpha"].value, 3), round(found["alpha"].error, 3)
    (0.2, 0.007)
    """
    check_model(model)
    if order is not None and (method or window):
        raise InputError("Give an order for the series, or else a method or a window.")
    if not all(isinstance(each, Mapping | None) for each in (values, measured, counts, prior)):
        raise InputError("`values`, `measured`, `counts` and `prior` are mappings, by name.")
    is_one = isinstance(parameters, str | sympy.Basic) or not isinstance(parameters, Iterable)
    names = list(dict.fromkeys(map(name_of, [parameters] if is_one else parameters)))
    if not names or not (measured or counts):
        raise InputError("Name a parameter to fit, and give data in `measured` or `counts`.")
    given = {name_of(key): value for key, value in (values or {}).items()}
    problem = Problem(model, given, names, Limit.of(memory))
    settings = (
        None if order is None else checked_order(order),
        checked_method(method, window),
        checked_window(window),
    )
    with progress.job("fit"):
        found = _fit(
            problem,
            measured or {},
            counts or {},
            {name_of(k): v for k, v in (prior or {}).items()},
            *settings,
        )
    for message in found.warnings:
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return found


def _fit(
    problem: Problem,
    measured: Mapping[str, Value | Pair],
    counts: Mapping[str, Pair],
    prior: Mapping[str, Pair],
    order: int | None,
    method: str | None,
    window: int | None,
) -> Fit:
    sites, starts = problem.sites(None), _starts(problem)
    for name in (name for name, axes in sites.items() if not all(map(len, axes))):
        raise InputError(f"'{name}' has no entries at these sizes. Fit another parameter.")
    ends = np.cumsum([0, *(each.size for each in starts.values())])
    own = {
        name: first + np.arange(each.size).reshape(each.shape)
        for (name, each), first in zip(starts.items(), ends, strict=False)
    }
    check_size(ends[-1], problem.limit)
    observables = chosen(problem.model, [*measured, *counts])
    predictor = _predictor(problem, observables, order, method, window, ends[-1])
    unknowns = {name: np.broadcast_to(own[name], tuple(map(len, sites[name]))) for name in own}
    start = np.log(np.concatenate([each.ravel() for each in starts.values()]))
    observations = observations_of(_shapes(problem, observables), measured, counts)
    experiment = Experiment(predictor, problem.values or {}, unknowns, observations)
    optimum, predicted = _optimum(experiment, *prior_of(prior, own, start))
    fitted = {name: _fitted_value(optimum, own[name], sites[name] if own[name].ndim else ()) for name in own}
    parameters = {**(problem.values or {}), **{name: item.value for name, item in fitted.items()}}
    deviance = float(optimum.residuals @ optimum.residuals)
    freedom = len(optimum.residuals) - len(start)
    predicted.warnings += imprecise(predicted, observations)
    notes = [*loose(fitted), *missed(deviance, freedom), *predicted.warnings]
    return Fit(
        fitted,
        parameters,
        predicted,
        optimum.covariance[: len(start), : len(start)],
        deviance,
        freedom,
        notes,
    )


def _predictor(
    problem: Problem,
    names: list[str],
    order: int | None,
    method: str | None,
    window: int | None,
    unknowns: int,
) -> Predictor:
    if order is not None:
        return SeriesPredictor(problem, names, order)
    if (method or usual_method(problem, names)) == "closure":
        return ClosurePredictor(problem, names, window, is_rough=unknowns > MOST_EXACT_DERIVATIVES)
    return ExactPredictor(problem, names)


def _shapes(problem: Problem, observables: list[str]) -> dict[str, tuple[int, ...]]:
    source = for_simulation(problem.model, problem.values, observables, problem.limit)
    shapes = {name: output.shape for name, output in source.outputs.items()}
    for name, definition in source.derived.items():
        shapes[name] = Alignment(definition, [source.outputs[part].axes for part in definition.parts]).shape
    return {name: shapes[name] for name in observables}


def _optimum(experiment: Experiment, start: Floats, prior: Prior) -> tuple[Optimum, Estimate]:
    """With the prediction there."""
    predictor = experiment.predictor

    def search_from(x: Floats) -> tuple[Optimum, Estimate]:
        is_rough = isinstance(predictor, ClosurePredictor) and predictor.is_rough
        optimum = optimise([experiment.compare], x, prior, is_rough)
        return optimum, predictor.estimate(experiment.values(optimum.x))

    if not isinstance(predictor, ClosurePredictor):
        return search_from(start)
    predictor.settle_to(experiment.observations.precision)
    try:
        optimum, predicted = search_from(start)
    except ConvergenceError:
        predictor.may_jam = True
        optimum, predicted = search_from(start)
    if predictor.correct_at(experiment.values(optimum.x), predicted):
        with contextlib.suppress(ConvergenceError):
            return search_from(optimum.x)
    return optimum, predicted


def _fitted_value(optimum: Optimum, unknowns: Integers, sites: Sites) -> Value:
    value = np.exp(optimum.x[unknowns.ravel()])
    return as_value(value, value * np.sqrt(optimum.covariance.diagonal()[unknowns.ravel()]), sites)


def _starts(problem: Problem) -> dict[str, Floats]:
    model, values, names, _ = problem
    if isinstance(model, Model):
        known = BoundModel(model, values, None, observables=[]).values
    else:
        known = {name: number(value, f"Parameter '{name}'", False) for name, value in (values or {}).items()}
    for name in (name for name in names if not np.all(np.asarray(known.get(name, 0)) > 0)):
        raise InputError(f"'{name}' is fitted, so it must start above 0. Give it such a value in `values`.")
    return {name: np.asarray(known[name], float) for name in names}
