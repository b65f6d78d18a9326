"""mRNA translation with ribosome drop-off and reinitiation (Scott and Szavits-Nossan)."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy

import markovseries as ms

alpha, beta, gamma, eta, mu, L, ell, i, j = sympy.symbols("alpha beta gamma eta mu L ell i j")
omega = sympy.IndexedBase("omega")
lattice = ms.Lattice(2, L)
R = lattice.particle("ribosome", size=ell)

model = ms.Model(
    name="translation",
    rules=[
        ms.Rule("initiation", ms.nothing >> R[2], alpha),
        ms.Rule("elongation", R[i] >> R[i + 1], omega[i]),
        ms.Rule("termination", R[L] >> ms.nothing, beta),
        ms.Rule("drop_off", R[i] >> ms.nothing, mu, when=i < L),
        ms.Rule("reinitiation", R[L] >> R[2], gamma),
    ],
    small=alpha,
    observables={
        "density": ms.mean(lattice[i]),
        "mean_density": ms.mean(lattice.all / (L - 1)),
        "current": ms.flux("termination", "reinitiation"),
        "current_in": ms.flux("initiation", "reinitiation"),
        "current_profile": ms.flux("elongation", per_site=True),
        "entry_free": ms.probability(sympy.Eq(sympy.Sum(lattice[j], (j, 2, ell + 1)), 0)),
    },
    defaults={ell: 10, beta: 35, mu: 0.0014, gamma: eta * beta / (1 - eta), eta: 0},
    requires=[eta >= 0, eta < 1],
)
_with_pairs = model.variant(observables={"pairs": ms.mean(R[i] * R[j])})


def g2(values: Mapping[Any, Any]) -> np.ndarray:
    """c2(i, j) / (c1(i) c1(j)) at [i - 2, j - 2]: 1 without exclusion, 0 where two do not fit."""
    series = ms.solve(_with_pairs, 2, values, observables=["density", "pairs"])
    single = series["density"].coefficients[1]
    pairs = series["pairs"].coefficients[2] * (1 - np.eye(len(single)))
    return pairs / np.outer(single, single)


def alpha_eff(result: Mapping[str, Any]) -> tuple[float, float]:
    """The initiation rate that stands in for reinitiation, J_in / P(entry free), and its error.

    `result` comes from `estimate`, `simulate`, `steady_state` or `Series.estimate`.
    """
    inflow, free = result["current_in"], result["entry_free"]
    value = inflow.value / free.value
    return value, (inflow.error + value * free.error) / free.value


def effective_model(values: Mapping[Any, Any], tol: float = 0.005) -> dict[str, float]:
    """`alpha_eff`, and how far the model without reinitiation is then from the one with it.

    `density` and `current` are relative L1 distances. Each model is solved to `tol`, and `resolution`
    is the sum of their relative errors: a distance below it cannot be told from none.
    """
    full = ms.estimate(model, values, tol=tol, observables=["density", "current", "current_in", "entry_free"])
    rate, error = alpha_eff(full)
    rest = {str(name): value for name, value in values.items() if str(name) not in ("eta", "gamma")}
    plain = ms.estimate(model, rest | {"alpha": rate}, tol=tol, observables=["density", "current"])
    distances = {
        name: float(np.abs(plain[name].value - full[name].value).sum() / np.sum(full[name].value))
        for name in plain
    }
    resolution = error / rate + full["density"].relative_error + plain["density"].relative_error
    return {"alpha_eff": rate, **distances, "resolution": resolution}
