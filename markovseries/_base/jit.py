"""Compile a kernel once for all processes, and again whenever anything that is compiled into it changes.

A kernel returns only numbers, and writes arrays in place. To return an array Numba runs Python code, which
would turn a Ctrl-C that came during the kernel into a SystemError.
"""

from __future__ import annotations

import contextlib
import hashlib
import numbers
import sys
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from types import FunctionType, ModuleType
from typing import cast

import numba
import numpy as np
from numba.extending import is_jitted, register_jitable

from . import progress, tiers
from .tiers import Function

_NOTICE_SECONDS = 1.5  # Loading a cached kernel takes less.

_has_noticed = threading.Event()


def kernel(**options: object) -> Callable[[Function], Function]:
    """`numba.njit` for a function that Python calls. Define its helpers first; they need no cache."""

    def decorate(function: Function) -> Function:
        if numba.config.DISABLE_JIT:
            return function
        _register_helpers()
        dispatcher = numba.njit(**options)(function)
        compile_now, turn = dispatcher.compile, None
        with contextlib.suppress(Exception):  # With no folder, or another Numba, each process compiles.
            from .kernel_cache import attach

            cache = attach(dispatcher, _fingerprint(sys.modules[function.__module__]))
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


def _register_helpers() -> None:
    for function in [each for each, is_registered in tiers.helpers.items() if not is_registered]:
        register_jitable(forceinline=True, **tiers.OPTIONS)(function)
        tiers.helpers[function] = True


def _fingerprint(module: ModuleType) -> str:
    """A hash of a module's source and constants, and likewise of all whose code or tuples it can inline."""
    digest, reached = hashlib.sha256(repr(tiers.OPTIONS).encode()), [module]
    for each in reached:
        digest.update(Path(each.__file__ or "").read_bytes())
        for name, value in list(vars(each).items()):
            if name.isupper() and _is_constant(value):
                digest.update(f"{name} = {value!r}".encode())
            elif (home := _home(value, module)) and home not in reached:
                reached.append(home)
    return digest.hexdigest()


def _is_constant(value: object) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_constant, value))
    return isinstance(value, numbers.Number | np.ndarray)


def _home(value: object, user: ModuleType) -> ModuleType | None:
    """The module of a value that Numba can compile into a kernel of `user`, or else None."""
    if isinstance(value, ModuleType):
        return value if value.__name__.partition(".")[0] == user.__name__.partition(".")[0] else None
    is_helper = is_jitted(value) or (isinstance(value, FunctionType) and value in tiers.helpers)
    is_named_tuple = isinstance(value, type) and issubclass(value, tuple)
    return sys.modules[value.__module__] if is_helper or is_named_tuple else None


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
