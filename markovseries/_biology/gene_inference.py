"""A gene's elongation rates from its Ribo-seq profile. docs/inference.md has the method.

    count_i ~ Poisson(exposure * rho_i(omega, beta)),   exposure = mean count / mean density

rho_i is the density of `translation` at site i, from the closure. The rates maximise that likelihood times a
log-normal prior about one shared median. Counts hold no unit of time, so rates are in units of alpha.
"""

import warnings
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from markovseries._analysis.fitting.fit import fit
from markovseries._analysis.fitting.fit_result import LOOSE
from markovseries._base.errors import AccuracyWarning, InputError, warn
from markovseries._base.types import Floats, Mask, ParameterValue, Values
from markovseries._compile.binding import BoundModel
from markovseries._compile.values import named
from markovseries._io.catalogue import load_model
from .riboseq import FIRST_SITE

PRIOR_FACTOR = 10.0  # A rate is within this factor of its gene's typical one, with chance 68%.
_HASTE = 1.5  # The fit starts with faster rates, and so with no jam.
_FULLEST = 0.9  # of a footprint, in the profile from which the fit starts
_LEAST_FREE = 0.2  # the share of its time that a ribosome is free to move, at the start


class Rates(NamedTuple):
    """The fitted rates and densities of sites 2..L. Rates are in units of alpha, and the last is beta."""

    rates: Floats
    errors: Floats
    density: Floats  # as measured
    fitted: Floats
    warning: str | None

    @property
    def misfit(self) -> float:
        return float(np.abs(self.fitted - self.density).sum() / self.density.sum())

    @property
    def is_loose(self) -> Mask:
        return self.errors > LOOSE * self.rates


def shared_values(values: Values | None, fitted: set[str]) -> tuple[dict[str, ParameterValue], int]:
    """The values of `translation` that all genes share, and the footprint."""
    model = load_model("translation")
    given = named(model, values)
    for name in sorted(given.keys() & {"L", "omega", "beta", *fitted}):
        raise InputError(f"'{name}' comes from the counts, and cannot be set.")
    if "alpha" not in {*fitted, *given} and any(str(given.get(name, 0)) != "0" for name in ("mu", "gamma")):
        warn("mu and gamma are taken in units of alpha. If they are per second, set alpha too.")
    shared = {"mu": 0, "alpha": 1, **given}
    checked = BoundModel(model, {"L": 3, "omega": 1, **shared}, None, observables=[]).values
    if not checked["alpha"] > 0:
        raise InputError("alpha is 0, and the rates are in units of it. Set it above 0, or leave it out.")
    return {name: checked[name] for name in shared}, checked["ell"]


def _covering(density: Floats, footprint: int) -> Floats:
    """The ribosomes in the footprint that begins at each site i: rho_i + ... + rho_(i + footprint - 1)."""
    sums = np.concatenate([[0], density.cumsum(), np.full(footprint, density.sum())])
    return (sums[footprint:] - sums[:-footprint])[: len(density)]


def measured_density(counts: Floats, mean_density: float, footprint: int) -> Floats:
    if not counts.any():
        raise InputError("It has no reads. Leave it out.")
    density = counts * mean_density / counts.mean()
    if (covering := _covering(density, footprint)).max() > 1:
        site = int(np.argmax(covering))
        peak = FIRST_SITE + site + int(np.argmax(density[site : site + footprint]))
        noise = covering[site] / counts[site : site + footprint].sum() ** 0.5
        advice = (
            "That is within the noise of its counts, but in such a jam they do not show the rates."
            if covering[site] < 1 + 3 * noise
            else "Check the count there, and the density."
        )
        raise InputError(
            f"The profile packs {covering[site]:.3g} ribosomes into the footprint of {footprint} codons "
            f"around position {peak}, where only one fits. {advice}"
        )
    return density


def first_guess(density: Floats, footprint: int) -> Floats:
    """The rates omega_i / alpha from which a fit starts, for a footprint of l codons.

    omega_i = J / (rho_i - waiting_i),   where the current is J = alpha * (1 - rho_2 - ... - rho_(l+1)), and
    waiting_i = rho_(i+l) * max(rho_(i+l), rho_i) / (1 - rho_(i+1) - ... - rho_(i+l-1))
    estimates the chance that a ribosome is at i with the next one right ahead of it.
    """
    density = density * min(1, _FULLEST / _covering(density, footprint).max())
    ahead = np.append(density[footprint:], np.zeros(footprint))[: len(density)]
    between = np.append(_covering(density, footprint - 1)[1:], 0) if footprint > 1 else 0
    waiting = ahead * np.maximum(ahead, density) / (1 - between)
    return (1 - density[:footprint].sum()) / np.maximum(density - waiting, _LEAST_FREE * density)


def infer_rates(
    counts: Floats, mean_density: float, shared: Mapping[str, ParameterValue], footprint: int, memory: float
) -> Rates:
    density, exposure = measured_density(counts, mean_density, footprint), counts.mean() / mean_density
    alpha = float(shared["alpha"])  # type: ignore[arg-type]
    start = alpha * _HASTE * first_guess(np.maximum(density, mean_density / 10), footprint)
    fitted = ["omega", "beta"] if len(counts) > 1 else ["beta"]
    omega = start[:-1] if len(counts) > 1 else 1
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        found = fit(
            load_model("translation"),
            fitted,
            {**shared, "L": len(counts) + 1, "omega": omega, "beta": start[-1]},
            counts={"density": (counts, exposure)},
            prior=dict.fromkeys(fitted, (None, PRIOR_FACTOR)),
            method="closure",
            memory=memory,
        )
    rates = np.hstack([item.value for item in found.values()]) / alpha
    errors = np.hstack([item.error for item in found.values()]) / alpha
    warning = " ".join(found.predicted.warnings) or None
    return Rates(rates, errors, density, found.predicted["density"].value, warning)
