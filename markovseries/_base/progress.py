"""One line on standard error that says what a long job is doing.

A public function opens a `job`, and the code below it names its `stage`. A thread draws the line, so
the clock runs on during a long call into compiled code, and a short job prints nothing.
"""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field

SILENT_SECONDS = 3.0
_SCREEN_INTERVAL, _LOG_INTERVAL = 0.25, 5.0  # A log file keeps every update.


@dataclass
class Stage:
    """A step of a job. Its owner raises `done` towards `total`, if that is known."""

    description: str
    total: float | None = None
    unit: str = ""
    done: float = 0
    started: float = field(default_factory=time.monotonic)


@dataclass
class _Job:
    name: str
    stage: Stage
    finished: threading.Event = field(default_factory=threading.Event)


_current: ContextVar[_Job | None] = ContextVar("job", default=None)


def stage(description: str, total: float | None = None, unit: str = "") -> Stage:
    """Begin the next step of the running job."""
    begun = Stage(description, total, unit)
    if running := _current.get():
        running.stage = begun
    return begun


def current() -> Stage:
    """The step that the running job is at."""
    return running.stage if (running := _current.get()) else Stage("")


@contextlib.contextmanager
def interlude(description: str) -> Iterator[None]:
    """A step in the middle of another, which then goes on."""
    running = _current.get() or _Job("", Stage(""))
    interrupted, running.stage = running.stage, Stage(description)
    try:
        yield
    finally:
        running.stage = interrupted


@contextlib.contextmanager
def job(name: str) -> Iterator[None]:
    """Show progress once the body has run for a few seconds. A job inside another shares its line."""
    if _current.get():
        yield
        return
    running = _Job(name, Stage("preparing"))
    painter = threading.Thread(target=_paint, args=(running,), daemon=True)
    token = _current.set(running)
    painter.start()
    try:
        yield
    finally:
        _current.reset(token)
        running.finished.set()
        painter.join()


@contextlib.contextmanager
def hidden() -> Iterator[None]:
    """Keep the jobs and stages of the body off the line, as for one case of a batch."""
    token = _current.set(_Job("", Stage("")))
    try:
        yield
    finally:
        _current.reset(token)


def _paint(running: _Job) -> None:
    if running.finished.wait(SILENT_SECONDS) or (stream := sys.stderr) is None:
        return
    on_screen = stream.isatty() or "ipykernel" in sys.modules
    width = 0
    with contextlib.suppress(OSError, ValueError):  # A closed stream must not end the job.
        while not running.finished.is_set():
            line = _line(running.name, running.stage)
            print("\r" + line.ljust(width), end="", file=stream, flush=True)
            width = max(width, len(line))
            running.finished.wait(_SCREEN_INTERVAL if on_screen else _LOG_INTERVAL)
        print("\r" + " " * width + "\r", end="", file=stream, flush=True)


def _line(name: str, step: Stage) -> str:
    from tqdm import tqdm

    if step.total:
        layout = "{desc} {percentage:3.0f}%|{bar:12}| [{elapsed}<{remaining}]"
    elif step.unit:
        layout = "{desc}, {n:,.0f} {unit} [{elapsed}]"
    else:
        layout = "{desc} [{elapsed}]"
    done = min(step.done, step.total or step.done)
    elapsed = time.monotonic() - step.started
    prefix = f"{name}: {step.description}"
    return tqdm.format_meter(
        done, step.total, elapsed, prefix=prefix, ascii=True, unit=step.unit, bar_format=layout
    )
