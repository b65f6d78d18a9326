"""The second check: time averages of a simulation, with standard errors from batch means."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._compilation.tables import Tables
from .trajectory import Trajectory

BATCHES = 64
# Neighbouring batches that are more alike than this are too short to count as independent.
_MOST_CORRELATION = 0.3


@dataclass
class Averages:
    values: np.ndarray
    errors: np.ndarray
    events: int
    settled: bool  # whether the batches look independent
    absorbed_in: object = None


def shortest_run(tables: Tables) -> int:
    """Events enough for each batch to see a few particles cross the lattice."""
    return BATCHES * max(200, 30 * tables.space.cells)


def doubling_runs(tables: Tables, seed: object, events: int, burn_in: int | None) -> Iterator[Averages]:
    """Averages over `events` events, then over twice as many, and so on.

    Unless `burn_in` is given, the first fifth of the whole trajectory so far is left out.
    """
    trajectory = Trajectory(tables, seed)
    trajectory.advance(burn_in or 0)
    spare = BATCHES // 4 if burn_in is None else 0
    length, count = -(-events // BATCHES), BATCHES + spare
    batches: list[tuple[float, np.ndarray]] = []
    while True:
        while len(batches) < count and not (batches and trajectory.absorbed):
            batches.append(trajectory.advance(length))
        if trajectory.absorbed:
            yield Averages(
                batches[-1][1], np.zeros(tables.width), trajectory.events, True, trajectory.label()
            )
            return
        times, areas = map(np.array, zip(*batches[spare:], strict=True))
        yield _averages(tables, times, areas, length * BATCHES)
        batches = [(a[0] + b[0], a[1] + b[1]) for a, b in zip(batches[::2], batches[1::2], strict=True)]
        length *= 2


def _averages(tables: Tables, times: np.ndarray, areas: np.ndarray, events: int) -> Averages:
    values = areas.sum(axis=0) / times.sum()
    deviations = (areas - times[:, None] * values) / times.mean()
    # Rounding in the running integrals is not noise.
    deviations[:, np.abs(deviations).max(axis=0) <= 1e-9 * np.abs(values)] = 0
    squares, products = (deviations**2).sum(axis=0), (deviations[1:] * deviations[:-1]).sum(axis=0)
    errors, settled, start = np.sqrt(squares / (len(times) * (len(times) - 1))), True, 0
    for output in tables.outputs.values():
        part = slice(start, start := start + math.prod(output.shape))
        correlation = products[part].sum() / squares[part].sum() if squares[part].any() else 0.0
        errors[part] *= math.sqrt(1 + 2 * max(correlation, 0))
        settled &= bool(correlation < _MOST_CORRELATION)
    return Averages(values, errors + 1e-9 * np.abs(values), events, settled)
