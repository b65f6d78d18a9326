"""Compile a kernel once for all processes, and again whenever anything that is compiled into it changes.

A kernel returns only numbers, and writes arrays in place. To return an array Numba runs Python code, which
would turn a Ctrl-C that came during the kernel into a SystemError.
"""

import contextlib
import hashlib
import json
import numbers
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from types import FunctionType, ModuleType
from typing import TypeVar, cast

import numba
import numpy as np
from numba.extending import is_jitted, register_jitable

from . import progress

Function = TypeVar("Function", bound=Callable[..., object])

_NOTICE_SECONDS = 1.5  # Loading a cached kernel takes less.

_has_noticed = threading.Event()
_registered: set[object] = set()  # the helpers that Numba has been told of


def kernel(**options: object) -> Callable[[Function], Function]:
    """`numba.njit` for a function that Python calls. Define its helpers first; they need no cache."""

    def decorate(function: Function) -> Function:
        if numba.config.DISABLE_JIT:
            return function
        modules = _inlined_modules(sys.modules[function.__module__])
        _register_helpers(modules)
        dispatcher = numba.njit(**options)(function)
        compile_now, turn = dispatcher.compile, None
        with contextlib.suppress(Exception):  # With no folder, or another Numba, each process compiles.
            from .kernel_cache import attach

            cache = attach(dispatcher, _fingerprint(modules, options))
            turn, dispatcher.is_cached = cache.turn, cache.has_entries

        def compile_in_turn(*arguments: object) -> object:
            with progress.interlude("compiling"), (turn or contextlib.nullcontext)(), _noticed(bool(turn)):
                return compile_now(*arguments)

        dispatcher.compile = compile_in_turn
        return cast(Function, dispatcher)

    return decorate


def is_cached(compiled: Callable[..., object]) -> bool:
    """Whether a kernel can be loaded, and need not be compiled."""
    return hasattr(compiled, "is_cached") and compiled.is_cached()


def _inlined_modules(module: ModuleType) -> list[ModuleType]:
    """A kernel's module, and in turn each from which one of these takes a helper or a named tuple."""
    found, package = [module], module.__name__.partition(".")[0] + "."
    for value in (value for each in found for value in list(vars(each).values())):
        is_named_tuple = isinstance(value, type) and issubclass(value, tuple)
        if is_named_tuple or is_jitted(value) or _is_helper(value):
            value = sys.modules[value.__module__]
        if isinstance(value, ModuleType) and value.__name__.startswith(package) and value not in found:
            found.append(value)
    return found


def _is_helper(value: object) -> bool:
    return isinstance(value, FunctionType) and hasattr(value, "inlined_with")


def _register_helpers(modules: list[ModuleType]) -> None:
    for value in [value for module in modules for value in vars(module).values()]:
        if _is_helper(value) and value not in _registered:
            register_jitable(forceinline=True, **value.inlined_with)(value)
            _registered.add(value)


def _fingerprint(modules: list[ModuleType], options: Mapping[str, object]) -> str:
    """A hash of the modules' source, of the constants that they import, and of the compiler's options."""
    digest = hashlib.sha256(json.dumps(options, default=sorted).encode())
    for module in modules:
        digest.update(Path(module.__file__ or "").read_bytes())
        for name, value in list(vars(module).items()):
            if _is_helper(value) or (name.isupper() and _is_constant(value)):
                digest.update(f"{name} = {getattr(value, 'inlined_with', value)!r}".encode())
    return digest.hexdigest()


def _is_constant(value: object) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_constant, value))
    return isinstance(value, numbers.Number | np.ndarray)


@contextlib.contextmanager
def _noticed(is_kept: bool) -> Iterator[None]:
    """Tell the user, once, if the body takes so long that it must be compiling."""

    def notice() -> None:
        if not _has_noticed.is_set() and sys.stderr:
            _has_noticed.set()
            when = (
                "This happens once." if is_kept else "To keep them, set NUMBA_CACHE_DIR to a writable folder."
            )
            note = f"\rnote: compiling the kernels, which takes up to a minute. {when}"
            print(note, file=sys.stderr, flush=True)

    timer = threading.Timer(_NOTICE_SECONDS, notice)
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
