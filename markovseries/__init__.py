"""Steady states of continuous-time Markov models as power series in one small rate."""

import importlib
from typing import Any

# Names load on first use, so that `markovseries --help` does not wait for SymPy and Numba.
_HOMES = {
    "_declaration.things": ("Lattice", "counter", "nothing"),
    "_declaration.rules": ("Rule", "mean", "probability", "flux"),
    "_declaration.model": ("Model",),
    "_declaration.chain": ("Chain",),
    "_applications.catalogue": ("load_model",),
    "_solving": ("solve",),
    "_checks": ("steady_state", "simulate"),
    "_tolerance": ("estimate",),
    "_inspection": ("expand", "state_graph"),
    "_symbolic.derivation": ("derive",),
    "_results.coefficients": ("coefficient",),
    "_symbolic.equations": ("balance_equations",),
    "_symbolic.verification": ("verify",),
    "_results.storage": ("load",),
    "_applications.prism": ("to_prism",),
    "_applications.plots": ("plot",),
    "_applications.batches": ("scan",),
    "_applications.genes": ("read_genes",),
    "_errors": ("Error", "InputError", "LimitError", "ConvergenceError", "AccuracyWarning"),
}
__all__ = [name for names in _HOMES.values() for name in names]


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version(__name__)
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f".{home}", __name__), name)
    raise AttributeError(f"module 'markovseries' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
