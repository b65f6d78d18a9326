"""Kernels that run as plain Python until compiling them would pay, so that a small solve starts at once.

Both ways give the same numbers. The plain function also takes arrays of fractions or formulas.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Generic, ParamSpec, TypeVar

import numpy as np

from .inlining import OPTIONS

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_SECONDS_PER_STEP = 5e-6
# About what it takes to load a kernel, and to compile one.
_LOADING_SECONDS, _COMPILING_SECONDS = 0.4, 4.0


class Tiered(Generic[Arguments, Result]):
    seconds_interpreted = 0.0  # by all kernels together, since they share the cost of loading Numba

    def __init__(self, function: Callable[Arguments, Result]) -> None:
        self.plain = function
        self._compiled: Callable[Arguments, Result] | None = None
        self._is_ready = False

    def for_steps(self, steps: float) -> Callable[Arguments, Result]:
        """The quicker way for a call that visits about so many states and edges."""
        seconds = Tiered.seconds_interpreted + steps * _SECONDS_PER_STEP
        if self._compiled is None and seconds > _LOADING_SECONDS:
            from . import jit

            self._compiled = jit.kernel(**OPTIONS)(self.plain)
            self._is_ready = jit.is_cached(self._compiled)
        self._is_ready |= seconds > _COMPILING_SECONDS
        return self._compiled if self._compiled and self._is_ready else self._interpreted

    def _interpreted(self, *args: Arguments.args, **options: Arguments.kwargs) -> Result:
        start = time.perf_counter()
        with np.errstate(all="ignore"):
            result = self.plain(*args, **options)
        Tiered.seconds_interpreted += time.perf_counter() - start
        return result
