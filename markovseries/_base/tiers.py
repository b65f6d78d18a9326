"""Mark code for Numba without loading it, so that a small solve starts at once.

A `helper` is compiled into each kernel that calls it. A `Tiered` kernel runs as plain Python until compiling
it would pay. Both ways give the same numbers, and the plain function also takes fractions or formulas.
"""

import time
from collections.abc import Callable
from typing import Generic, ParamSpec, TypeVar

import numpy as np

Function = TypeVar("Function", bound=Callable[..., object])
OPTIONS = {"error_model": "numpy", "_nrt": False, "nogil": True}  # Such a kernel allocates nothing.
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_SECONDS_PER_STEP = 5e-6
# About what it takes to load a kernel, and to compile one.
_LOADING_SECONDS, _COMPILING_SECONDS = 0.4, 4.0


def helper(function: Function) -> Function:
    """Let a function be compiled into each kernel that calls it."""
    function.inlined_with = OPTIONS  # type: ignore[attr-defined]
    return function


class Tiered(Generic[Arguments, Result]):
    """A kernel with two tiers. It must mean the same in both: no signed product may overflow."""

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
