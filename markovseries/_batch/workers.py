"""Where a batch runs: in this process, on local processes, or on a Dask cluster. All take the same tasks."""

import contextlib
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from dataclasses import dataclass
from typing import Any, TypeVar

from markovseries._base import progress
from markovseries._base.errors import Error, InputError
from markovseries._base.limits import Limit
from markovseries._base.machine import available_cores

Result = TypeVar("Result")

PATIENCE = 30  # the seconds for which a cluster may be without workers
_POLL_SECONDS = 2.0  # between looks at the workers; small beside PATIENCE
_PROCESS_GB = 0.3  # what a worker holds before it solves anything
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


@dataclass
class Workers:
    """A pool of workers. `share` is a task's memory in gigabytes, and `whole` that of one that runs alone."""

    submit: Callable[..., futures.Future[Any]]
    count: int
    share: float
    whole: float
    nodes_left: Callable[[], int] = lambda: 1

    def wait(self, running: Iterable[futures.Future[Result]]) -> set[futures.Future[Result]]:
        """The first tasks to finish. A cluster that has lost all its workers has a while to find more."""
        alone_since = None
        while not (done := futures.wait(running, _POLL_SECONDS, futures.FIRST_COMPLETED).done):
            if self.nodes_left():
                alone_since = None
            elif alone_since is None:
                alone_since = time.monotonic()
                print(f"\rnote: all Dask workers have left. Waiting {PATIENCE} s for one.", file=sys.stderr)
            elif time.monotonic() - alone_since > PATIENCE:
                raise Error("The Dask cluster has no workers left. Start one with `dask worker`, and resume.")
        return done


def _here(function: Callable[..., Result], *args: object) -> futures.Future[Result]:
    future: futures.Future[Result] = futures.Future()
    future.set_result(function(*args))
    return future


def _serve(parent: int) -> None:
    """Leave Ctrl-C to the parent, and end with it even if it is killed."""
    import psutil

    def watch() -> None:
        with contextlib.suppress(psutil.Error):
            process = psutil.Process(parent)
            while process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


@contextlib.contextmanager
def workers(
    tasks: int, cores: int | None, memory: float | None, scheduler: str | None, fresh: bool
) -> Iterator[Workers]:
    """The pool for so many tasks. `fresh` asks for new local processes, which import every module again."""
    total = Limit.of(memory).bytes / 1e9
    count = min(available_cores(cores), tasks, int(total / (2 * _PROCESS_GB)))
    if scheduler is not None:
        with _cluster(scheduler, memory) as cluster:
            yield cluster
    elif count < 2:
        yield Workers(_here, 1, total, total)
    else:
        import loky

        pool = loky.get_reusable_executor(
            count,
            reuse=False if fresh else "auto",
            timeout=60,
            initializer=_serve,
            initargs=(os.getpid(),),
            env=_ONE_THREAD,
        )
        try:
            yield Workers(pool.submit, count, total / count - _PROCESS_GB, total - count * _PROCESS_GB)
        except BaseException as error:
            pool.shutdown(wait=True, kill_workers=True)
            if isinstance(error, futures.BrokenExecutor):
                raise Error(
                    "A worker was killed, perhaps for want of memory. Lower the limit, and resume."
                ) from None
            raise


@contextlib.contextmanager
def _cluster(address: str, memory: float | None) -> Iterator[Workers]:
    try:
        import distributed
    except ImportError:
        raise InputError("A scheduler needs Dask. Install the extra: pip install '.[dask]'") from None
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"No Dask scheduler answers at {address} ({error}). Check the address.") from None
    with client:
        try:
            with progress.interlude("waiting for a Dask worker"):
                client.wait_for_workers(1, timeout=60)
        except TimeoutError:
            raise InputError(
                f"The scheduler at {address} has no workers. Start one with `dask worker`."
            ) from None
        sizes = client.run(
            lambda dask_worker: (dask_worker.state.nthreads, dask_worker.memory_manager.memory_limit)
        )
        default = Limit.of(None).bytes / 1e9
        # Dask pauses a worker at 80% of its limit.
        rooms = [(threads, 0.7 * limit / 1e9 if limit else default) for threads, limit in sizes.values()]
        count = sum(threads for threads, _ in rooms)
        whole = min([room for _, room in rooms] + ([memory] if memory else []))
        share = min([room / threads for threads, room in rooms] + ([memory / count] if memory else []))
        submit = client.get_executor(pure=False).submit
        try:
            yield Workers(submit, count, share, whole, lambda: len(client.nthreads()))
        except (distributed.KilledWorker, distributed.comm.CommClosedError, futures.CancelledError) as error:
            raise Error(
                f"The Dask cluster lost a task ({type(error).__name__}). Check it, and resume."
            ) from None
