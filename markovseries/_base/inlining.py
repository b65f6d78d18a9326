"""Functions that kernels call. They stay plain Python, so importing them does not load Numba."""

from collections.abc import Callable
from typing import TypeVar

Function = TypeVar("Function", bound=Callable[..., object])

OPTIONS = {"error_model": "numpy", "_nrt": False, "nogil": True}  # Such a kernel allocates nothing.
unregistered: list[Callable[..., object]] = []


def helper(function: Function) -> Function:
    """Let a function be compiled into each kernel that calls it."""
    unregistered.append(function)
    return function
