"""Keep compiled kernels on disk. This is the only use of Numba's private cache, and it may fail to import.

Numba's own `cache=True` notices a change only in a kernel's own file, and raises if no folder is writable
or a file is damaged.
"""

import contextlib
import getpass
import os
import pickle
import stat
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

import filelock
import numba
from numba.core import caching, serialize
from numba.core.compiler_lock import global_compiler_lock

_LONGEST_WAIT = 300  # seconds, for another process that may have hung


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


class KernelCache(caching.FunctionCache):
    """A cache that can only save time: whatever goes wrong, the kernel is compiled again."""

    _impl_class = _Checked

    def __init__(self, function: Callable[..., object], fingerprint: str) -> None:
        """Entries that were saved with another `fingerprint` are dropped."""
        super().__init__(function)
        if not hasattr(self._cache_file, "_source_stamp"):
            raise AttributeError("Numba no longer stamps its cache here.")
        self._cache_file._source_stamp = fingerprint
        self._lock_path = Path(self.cache_path, f"{function.__name__}.lock")

    def has_entries(self) -> bool:
        try:
            return bool(self._cache_file._load_index())
        except Exception:
            return False

    def load_overload(self, *arguments: object) -> object:
        try:
            return super().load_overload(*arguments)
        except Exception:  # A damaged pickle can raise nearly anything.
            with contextlib.suppress(Exception):
                self.flush()
            return None

    def save_overload(self, *arguments: object) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(*arguments)

    @contextlib.contextmanager
    def turn(self) -> Iterator[None]:
        """Wait while another thread or process compiles this kernel, so as to load its result."""
        with global_compiler_lock, contextlib.ExitStack() as held:
            with contextlib.suppress(OSError, NotImplementedError):  # Some file systems have no locks.
                held.enter_context(filelock.FileLock(self._lock_path, _LONGEST_WAIT))
            yield


def attach(dispatcher: numba.core.dispatcher.Dispatcher, fingerprint: str) -> KernelCache:
    """Give a kernel a cache where Numba would put it, or else in a private folder of temporary files."""
    if not isinstance(dispatcher._cache, caching.NullCache):
        raise AttributeError("Numba no longer keeps its cache here.")
    configured = numba.config.CACHE_DIR
    try:
        dispatcher._cache = KernelCache(dispatcher.py_func, fingerprint)
    except (RuntimeError, OSError):
        numba.config.CACHE_DIR = str(_private_folder())
        dispatcher._cache = KernelCache(dispatcher.py_func, fingerprint)
    finally:
        numba.config.CACHE_DIR = configured
    return dispatcher._cache


def _private_folder() -> Path:
    user = getpass.getuser() if sys.platform == "win32" else os.getuid()
    folder = Path(tempfile.gettempdir(), f"markovseries-{user}")
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    is_own = sys.platform == "win32" or (status.st_uid == user and not status.st_mode & 0o022)
    if not (is_own and stat.S_ISDIR(status.st_mode)):
        raise OSError(f"Others can write to {folder}, and a cache holds code.")
    return folder
