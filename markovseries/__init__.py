"""Steady states of continuous-time Markov models as power series in one small rate.

Declare a `Model` by `Rule`s on a `Lattice` or on `counter`s, then `solve` it. The manual begins in README.md.
"""

import importlib
from typing import TYPE_CHECKING

__all__ = [
    "Lattice",
    "counter",
    "nothing",
    "Rule",
    "mean",
    "probability",
    "flux",
    "Model",
    "Chain",
    "coefficient",
    "stationary",
    "load_model",
    "solve",
    "steady_state",
    "simulate",
    "closure",
    "estimate",
    "sensitivity",
    "fit",
    "Fit",
    "infer",
    "expand",
    "state_graph",
    "Expansion",
    "Series",
    "ObservableSeries",
    "Estimate",
    "Value",
    "load",
    "derive",
    "derive_steady_state",
    "SteadyFormulas",
    "MatrixProduct",
    "balance_equations",
    "Equations",
    "verify",
    "Verdict",
    "to_prism",
    "plot",
    "scan",
    "read_genes",
    "Genes",
    "Error",
    "InputError",
    "LimitError",
    "ConvergenceError",
    "AccuracyWarning",
]

if TYPE_CHECKING:
    from ._batches.inference import infer
    from ._batches.scan import scan
    from ._biology.genes import Genes, read_genes
    from ._catalogue import load_model
    from ._checks import simulate, steady_state
    from ._closing import closure
    from ._declaration.chain import Chain
    from ._declaration.coefficients import coefficient, stationary
    from ._declaration.model import Model
    from ._declaration.rules import Rule, flux, mean, probability
    from ._declaration.variables import Lattice, counter, nothing
    from ._errors import AccuracyWarning, ConvergenceError, Error, InputError, LimitError
    from ._export.plots import plot
    from ._export.prism import to_prism
    from ._fitting.fit import fit
    from ._fitting.result import Fit
    from ._inspection import Expansion, expand, state_graph
    from ._results.loading import load
    from ._results.records import Value
    from ._results.series import Estimate, ObservableSeries, Series
    from ._sensitivity import sensitivity
    from ._solving import solve
    from ._symbolic.derivation import SteadyFormulas, derive, derive_steady_state
    from ._symbolic.equations import Equations, balance_equations
    from ._symbolic.matrix_products import MatrixProduct
    from ._symbolic.verdict import Verdict
    from ._symbolic.verification import verify
    from ._tolerance.choice import estimate

    __version__: str
else:
    # Names load on first use, so that `markovseries --help` does not wait for SymPy and Numba.
    _HOMES = {
        "_declaration.variables": ("Lattice", "counter", "nothing"),
        "_declaration.rules": ("Rule", "mean", "probability", "flux"),
        "_declaration.model": ("Model",),
        "_declaration.chain": ("Chain",),
        "_declaration.coefficients": ("coefficient", "stationary"),
        "_catalogue": ("load_model",),
        "_solving": ("solve",),
        "_checks": ("steady_state", "simulate"),
        "_closing": ("closure",),
        "_tolerance.choice": ("estimate",),
        "_sensitivity": ("sensitivity",),
        "_fitting.fit": ("fit",),
        "_fitting.result": ("Fit",),
        "_batches.inference": ("infer",),
        "_inspection": ("expand", "state_graph", "Expansion"),
        "_results.series": ("Series", "ObservableSeries", "Estimate"),
        "_results.records": ("Value",),
        "_results.loading": ("load",),
        "_symbolic.derivation": ("derive", "derive_steady_state", "SteadyFormulas"),
        "_symbolic.matrix_products": ("MatrixProduct",),
        "_symbolic.equations": ("balance_equations", "Equations"),
        "_symbolic.verification": ("verify",),
        "_symbolic.verdict": ("Verdict",),
        "_export.prism": ("to_prism",),
        "_export.plots": ("plot",),
        "_batches.scan": ("scan",),
        "_biology.genes": ("read_genes", "Genes"),
        "_errors": ("Error", "InputError", "LimitError", "ConvergenceError", "AccuracyWarning"),
    }

    def __getattr__(name: str) -> object:
        if name == "__version__":
            return importlib.import_module("importlib.metadata").version(__name__)
        for home, names in _HOMES.items():
            if name in names:
                return getattr(importlib.import_module(f".{home}", __name__), name)
        raise AttributeError(f"module 'markovseries' has no attribute '{name}'")

    def __dir__() -> list[str]:
        return __all__
