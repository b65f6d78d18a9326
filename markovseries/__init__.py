"""Steady states of continuous-time Markov models as power series in one small rate.

Declare a `Model` by `Rule`s on a `Lattice` or on `counter`s, then `solve` it. The manual begins in README.md.
"""

import lazy_loader

# Names load on first use, so that `markovseries --help` does not wait for SymPy and Numba.
_public, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    if name == "__version__":
        from importlib.metadata import version

        return version(__name__)
    return _public(name)
