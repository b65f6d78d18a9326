"""Run the kernel over a level: in pieces, so that Ctrl-C is seen, and on two threads where that pays."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from markovseries._base import progress
from .level_arrays import Level, Vectors, Work
from .sweep_kernel import sweep

_STATES_PER_CALL = 30_000_000
_STATES_PER_PIECE = 60_000  # below this the threads' handshakes cost more than they save
_PIECES_PER_BLOCK = 8  # at most; a chosen limit on how finely the threads share a block


def workspace(level: Level, table_rows: int) -> Work:
    n, internal = level.particles, len(level.environment)
    return Work(
        z=np.zeros(n + 1, np.int64),
        ranks=np.zeros(n + 1, np.int64),
        lower_ranks=np.zeros(n + 1, np.int64),
        cursors=np.zeros(3, np.int64),
        leaks=np.zeros((n + 1, internal)),
        switches=np.zeros((n + 1, len(level.switching))),
        table=np.zeros(table_rows * level.sites),
        totals=np.zeros((n + 1, internal)),
        density=np.zeros((n + 1) * internal * level.kinds * level.sites),
        found=np.zeros(len(level.cluster_environments)),
        matched=np.zeros(n + 2, np.int64),
    )


def run(level: Level, data: Vectors, table_rows: int, threads: int) -> list[Work]:
    """Make one pass over a level. Returns each thread's measurements."""
    n, internal = level.particles, len(level.environment)
    room = level.sites - (n - 1) * level.size if n > 1 else 1
    starts = level.offsets[n - 1, : room + 1] * internal
    shared = room  # the first z of the leader whose block is worth two threads
    if threads > 1 and n > 2:
        shared = int(np.searchsorted(np.diff(starts), 3 * _STATES_PER_PIECE))
    works, stage = [workspace(level, table_rows)], progress.current()
    leader = 0
    while leader < shared:
        stop = min(shared, max(leader + 1, int(np.searchsorted(starts, starts[leader] + _STATES_PER_CALL))))
        sweep(level, data, works[0], (leader, stop), (0, room))
        stage.done += int(starts[stop] - starts[leader])
        leader = stop
    if shared < room:
        works.append(workspace(level, table_rows))
        _wavefront(level, data, works, range(shared, room), stage)
    return works


def _wavefront(level: Level, data: Vectors, works: list[Work], leaders: range, stage: progress.Stage) -> None:
    """Two threads take the leader's blocks in turn, each a piece behind the block before it."""
    # By z of the leader, the z of the next particle up to which its block is solved.
    done = dict.fromkeys(leaders, 0) | {leaders[0] - 1: leaders[0]}
    turn_taken, cancelled = threading.Condition(), threading.Event()
    starts = level.offsets[level.particles - 2] * len(level.environment)

    def take_turns(turn: int) -> None:
        for leader in leaders[turn::2]:
            pieces = min(_PIECES_PER_BLOCK, starts[leader + 1] // _STATES_PER_PIECE)
            shares = starts[leader + 1] * np.arange(1, pieces + 1) / pieces
            ends = np.searchsorted(starts[: leader + 2], shares)
            for end in np.unique(ends).tolist():
                with turn_taken:
                    while done[leader - 1] < min(end, leader):
                        if cancelled.is_set():
                            return
                        turn_taken.wait(0.1)
                sweep(level, data, works[turn], (leader, leader + 1), (done[leader], end))
                with turn_taken:
                    stage.done += int(starts[end] - starts[done[leader]])
                    done[leader] = end
                    turn_taken.notify()

    with ThreadPoolExecutor(1) as pool:
        other = pool.submit(take_turns, 1)
        other.add_done_callback(lambda future: cancelled.set() if future.exception() else None)
        try:
            take_turns(0)
            other.result()
        finally:
            cancelled.set()
