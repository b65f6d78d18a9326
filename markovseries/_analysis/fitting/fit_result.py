"""What `fit` returns, and what it warns of."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special

from markovseries._base.types import Floats, Parameter, ParameterValue
from markovseries._model.model import name_of
from markovseries._results import formatting
from markovseries._results.series import Estimate
from markovseries._results.value import Value
from .observations import Observations
from .predictors import flat

LOOSE = 0.5  # the relative error from which the data do not fix a number
_UNLIKELY = 1e-4  # the chance of a deviance, from which the model is said to miss the data


@dataclass(eq=False, repr=False)
class Fit(Mapping[str, Value]):
    """What `fit` has found: a mapping from each fitted parameter to its `Value`, with standard errors.

    Attributes
    ----------
    parameters : dict
        The values of all parameters, fitted or given, for any solver.
    predicted : Estimate
        The fitted observables at those values.
    covariance : numpy.ndarray
        Of the natural logarithms of the fitted numbers, in the order of the mapping.
    deviance : float
        Chi-square, and for counts Poisson's deviance. It is near `freedom` if the model describes the data.
    freedom : int
        The number of data, less that of the fitted numbers.
    warnings : list of str

    Examples
    --------
    >>> values = {"L": 1, "alpha": 1, "beta": 1}
    >>> found = ms.fit(ms.load_model("tasep"), ["beta"], values, measured={"current": (0.75, 0.01)})
    >>> found["beta"], found.freedom
    (3 +- 0.16, 0)
    """

    _fitted: dict[str, Value]
    parameters: dict[str, ParameterValue]
    predicted: Estimate
    covariance: Floats
    deviance: float
    freedom: int
    warnings: list[str]
    __eq__, __hash__ = object.__eq__, object.__hash__

    def __getitem__(self, parameter: Parameter) -> Value:
        return self._fitted[name_of(parameter)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._fitted)

    def __len__(self) -> int:
        return len(self._fitted)

    def __repr__(self) -> str:
        title = f"{self.predicted.model}: deviance {self.deviance:.4g} on {self.freedom} degrees of freedom"
        columns = formatting.estimate_columns(self)
        return formatting.text(title + " (see its warnings)" * bool(self.warnings), columns, "parameter")


def loose(fitted: Mapping[str, Value]) -> Iterator[str]:
    for name, item in fitted.items():
        if count := np.count_nonzero(item.error > LOOSE * item.value):
            what = f"{count} of the {np.size(item.value)} entries of '{name}'" if item.sites else f"'{name}'"
            yield f"The data do not fix {what} to {LOOSE:.0%}. Fit less, or add data or a prior."


def missed(deviance: float, freedom: int) -> Iterator[str]:
    if special.chdtrc(max(freedom, 1), deviance) < _UNLIKELY and freedom >= 0:
        yield (
            f"The model misses the data, with a deviance of {deviance:.4g} on {freedom} degrees of freedom. "
            "The errors assume that it does not. Check the data's errors, or start elsewhere."
        )


def imprecise(predicted: Estimate, observations: Observations) -> Iterator[str]:
    _, spread, _ = observations.compare(flat(predicted))
    errors = np.concatenate([np.ravel(item.error) for item in predicted.values()])
    if (ratio := float((observations.observation_matrix @ errors / spread).mean())) > 1:
        yield (
            f"The error of the {predicted.method} is {ratio:.2g} times that of the data, and is not in "
            "the fit's errors. Allow for it, or in fit widen the window or raise the order."
        )
