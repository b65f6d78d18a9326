"""Models that tests of several parts use: those of tests/variants, and a TASEP with cumulants."""

import functools
from pathlib import Path

import markovseries as ms
from markovseries.models import tasep

NOISY = tasep.model.variant(observables={f"c{k}": ms.flux("exit", cumulant=k) for k in (2, 3)})


def variant_path(name):
    (path,) = Path(__file__).parents[1].glob(f"variants/*/{name}.py")
    return path


@functools.cache
def variant(name):
    return ms.load_model(variant_path(name))
