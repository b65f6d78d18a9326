"""`fit`: the parameters that make measured observables or counts most probable."""

import contextlib
import math
from collections.abc import Iterable, Mapping

import numpy as np
import sympy

from markovseries._analysis.sensitivity import checked_method, parameter_sites, usual_method
from markovseries._base import progress
from markovseries._base.arguments import checked_order
from markovseries._base.errors import ConvergenceError, InputError, warn
from markovseries._base.types import Floats, Parameter, Values
from markovseries._methods.closure.closure import checked_window
from markovseries._model.chain import Chain
from markovseries._model.model import Model, name_of
from markovseries._results.arithmetic import Alignment
from markovseries._results.series import Estimate
from markovseries._results.value import Value, as_value
from markovseries._states.dynamics import Dynamics, Problem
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
    if order is not None and (method or window):
        raise InputError("Give an order for the series, or else a method or a window.")
    if not all(isinstance(each, Mapping | None) for each in (values, measured, counts, prior)):
        raise InputError("`values`, `measured`, `counts` and `prior` are mappings, by name.")
    is_one = isinstance(parameters, str | sympy.Basic) or not isinstance(parameters, Iterable)
    names = list(dict.fromkeys(map(name_of, [parameters] if is_one else parameters)))
    if not names or not (measured or counts):
        raise InputError("Name a parameter to fit, and give data in `measured` or `counts`.")
    given = {name_of(key): value for key, value in (values or {}).items()}
    measured, counts = measured or {}, counts or {}
    problem = Problem.of(model, given, [*measured, *counts], memory)
    order = None if order is None else checked_order(order)
    method, window = checked_method(method, window), checked_window(window)
    with progress.job("fit"):
        dynamics = problem.dynamics(None, math.inf)
        unknowns = _Unknowns(dynamics, names)
        check_size(len(unknowns.start), problem.limit)
        predictor: Predictor = ExactPredictor(problem, names)
        if order is not None:
            predictor = SeriesPredictor(problem, names, order)
        elif (method or usual_method(problem, dynamics)) == "closure":
            predictor = ClosurePredictor(problem, names, window, len(unknowns.start) > MOST_EXACT_DERIVATIVES)
        observations = observations_of(_shapes(dynamics), measured, counts)
        experiment = Experiment(predictor, given, unknowns.by_entry, observations)
        found = _fit(experiment, unknowns, {name_of(key): pair for key, pair in (prior or {}).items()})
    warn(*found.warnings)
    return found


class _Unknowns:
    """The logarithms of the fitted numbers. `own` has each parameter's, in the shape in which it starts."""

    def __init__(self, dynamics: Dynamics, parameters: list[str]) -> None:
        self.sites, self.own, self.start = parameter_sites(dynamics, parameters), {}, np.zeros(0)
        for name in parameters:
            start = np.asarray(dynamics.values.get(name, 0), float)
            if not np.all(start > 0):
                raise InputError(
                    f"'{name}' is fitted, so it must start above 0. Give it such a value in `values`."
                )
            if not all(map(len, self.sites[name])):
                raise InputError(f"'{name}' has no entries at these sizes. Fit another parameter.")
            self.own[name] = len(self.start) + np.arange(start.size).reshape(start.shape)
            self.start = np.append(self.start, np.log(start))
        self.by_entry = {
            name: np.broadcast_to(own, tuple(map(len, self.sites[name]))) for name, own in self.own.items()
        }

    def value(self, name: str, optimum: Optimum) -> Value:
        """A parameter at the optimum, with its standard error."""
        own = self.own[name]
        value = np.exp(optimum.x[own.ravel()])
        error = value * np.sqrt(optimum.covariance.diagonal()[own.ravel()])
        return as_value(value, error, self.sites[name] if own.ndim else ())


def _fit(experiment: Experiment, unknowns: _Unknowns, prior: Mapping[str, Pair]) -> Fit:
    optimum, predicted = _optimum(experiment, *prior_of(prior, unknowns.own, unknowns.start))
    fitted, count = {name: unknowns.value(name, optimum) for name in unknowns.own}, len(unknowns.start)
    parameters = {**experiment.fixed, **{name: item.value for name, item in fitted.items()}}
    deviance, freedom = float(optimum.residuals @ optimum.residuals), len(optimum.residuals) - count
    predicted.warnings += imprecise(predicted, experiment.observations)
    notes = [*loose(fitted), *missed(deviance, freedom), *predicted.warnings]
    return Fit(fitted, parameters, predicted, optimum.covariance[:count, :count], deviance, freedom, notes)


def _shapes(dynamics: Dynamics) -> dict[str, tuple[int, ...]]:
    """The shape of each observable that was asked for."""
    shapes = {name: output.shape for name, output in dynamics.outputs.items()}
    for name, definition in dynamics.derived.items():
        shapes[name] = Alignment(definition, [dynamics.outputs[part].axes for part in definition.parts]).shape
    return {name: shapes[name] for name in dynamics.names}


def _optimum(experiment: Experiment, start: Floats, prior: Prior) -> tuple[Optimum, Estimate]:
    """The optimum, and the prediction there."""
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
