"""Compile a kernel once for all processes, and run it whatever state its cache is in.

Numba's own `cache=True` raises if no folder is writable or a file is damaged, and lets every worker
compile the same kernel at the same time.
"""

from __future__ import annotations

import contextlib
import getpass
import os
import pickle
import stat
import sys
import tempfile
import threading
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar, cast

import filelock
import numba
from numba.core import caching, serialize
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import register_jitable

from . import inlining, progress

Function = TypeVar("Function", bound=Callable[..., object])

_NOTICE_SECONDS = 1.5  # Loading a cached kernel takes less.
_LONGEST_WAIT = 300  # seconds, for another process that may have hung
_has_noticed = threading.Event()


def kernel(**options: object) -> Callable[[Function], Function]:
    """`numba.njit` for a function that Python calls. Its helpers need no cache of their own."""

    def decorate(function: Function) -> Function:
        dispatcher = numba.njit(**options)(function)
        if numba.config.DISABLE_JIT:
            return function
        compile_now, cache = dispatcher.compile, _cache_for(function)
        if cache:
            dispatcher._cache = cache

        def compile_in_turn(signature: object) -> object:
            turn, notice = _turn(cache, function.__name__), _noticed(is_cached=cache is not None)
            with global_compiler_lock, progress.interlude("compiling"), turn, notice:
                _register_helpers()
                return compile_now(signature)

        dispatcher.compile = compile_in_turn
        return cast(Function, dispatcher)

    return decorate


def is_cached(compiled: Callable[..., object]) -> bool:
    """Whether a kernel can be loaded, and need not be compiled."""
    cache = getattr(compiled, "_cache", None)
    return isinstance(cache, _Cache) and cache.has_entries()


def _register_helpers() -> None:
    while inlining.unregistered:
        register_jitable(forceinline=True, **inlining.OPTIONS)(inlining.unregistered.pop())


class _Checked(caching.CompileResultCacheImpl):
    """Machine code with a checksum, since running a damaged copy would crash Python."""

    def reduce(self, result: object) -> tuple[int, bytes]:
        data = serialize.dumps(super().reduce(result))
        return zlib.crc32(data), data

    def rebuild(self, context: object, payload: tuple[int, bytes]) -> object:
        checksum, data = payload
        if zlib.crc32(data) != checksum:
            raise ValueError("damaged")
        return super().rebuild(context, pickle.loads(data))


class _Cache(caching.FunctionCache):
    """A cache that can only save time: whatever goes wrong, the kernel is compiled again."""

    _impl_class = _Checked

    def has_entries(self) -> bool:
        try:
            return bool(self._cache_file._load_index())
        except Exception:
            return False

    def load_overload(self, signature: object, context: object) -> object:
        try:
            return super().load_overload(signature, context)
        except Exception:  # A damaged pickle can raise nearly anything.
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: object, result: object) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(signature, result)


def _cache_for(function: Callable[..., object]) -> _Cache | None:
    """Where Numba would put it, or else in a private folder among the temporary files."""
    with contextlib.suppress(RuntimeError, OSError):
        return _Cache(function)
    configured = numba.config.CACHE_DIR
    try:
        numba.config.CACHE_DIR = str(_private_folder())
        return _Cache(function)
    except (RuntimeError, OSError):
        return None
    finally:
        numba.config.CACHE_DIR = configured


def _private_folder() -> Path:
    user = getpass.getuser() if sys.platform == "win32" else os.getuid()
    folder = Path(tempfile.gettempdir(), f"markovseries-{user}")
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    is_own = sys.platform == "win32" or (status.st_uid == user and not status.st_mode & 0o022)
    if not (is_own and stat.S_ISDIR(status.st_mode)):
        raise OSError(f"Others can write to {folder}, and a cache holds code.")
    return folder


@contextlib.contextmanager
def _turn(cache: _Cache | None, name: str) -> Iterator[None]:
    """Wait while another process compiles this kernel, so as to load its result."""
    with contextlib.ExitStack() as held:
        if cache:
            with contextlib.suppress(OSError, NotImplementedError):  # Some file systems have no locks.
                held.enter_context(filelock.FileLock(Path(cache.cache_path, f"{name}.lock"), _LONGEST_WAIT))
        yield


@contextlib.contextmanager
def _noticed(is_cached: bool) -> Iterator[None]:
    def notice() -> None:
        if not _has_noticed.is_set() and sys.stderr:
            _has_noticed.set()
            when = (
                "This happens once."
                if is_cached
                else "To keep them, set NUMBA_CACHE_DIR to a writable folder."
            )
            print(
                f"\rnote: compiling the kernels, which takes up to a minute. {when}",
                file=sys.stderr,
                flush=True,
            )

    timer = threading.Timer(_NOTICE_SECONDS, notice)
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
