"""Closures over windows a footprint apart. Their differences give the error of the widest."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from ..._compilation.layout import places_of
from ..._compilation.limits import Limit
from ..._errors import InputError, LimitError
from ..._results.records import relative
from ..._types import Floats
from .distant import far_error
from .iteration import Iteration
from .moves import LocalModel, NotLocal, parts_of
from .system import System

_MOST_STATES = 30_000  # in a window; setting up its equations takes about a millisecond for each
_USUAL_STATES = 100
_BYTES_PER_STATE, _SECONDS_PER_STATE, _SECONDS_PER_SWEEP = 60, 2.5e-8, 3e-5  # at a site
_USUAL_SWEEPS, _MOST_SWEEPS = 12, 100_000
_NEAR_FOOTPRINTS, _NEAR_SITES = 2, 3  # A jump within their sum is no far one.
_STEEPEST = 4  # the power of the window with which differences are trusted to fall
_GEOMETRIC = 0.6  # Differences that fall by less than this factor are taken to fall only as a power.
_MARGIN = 1.3
_EXACT_TOLERANCE = 1e-3  # of the usual one, where the iteration makes the only error


class Rung(NamedTuple):
    window: int
    values: Floats  # of the observables
    density: Floats
    far_error: float  # relative, from taking the ends of a far jump to be independent


class Ladder:
    """Each closure starts from the one before."""

    def __init__(self, model: LocalModel, limit: Limit, tolerance: float, window: int | None = None) -> None:
        """`tolerance` is the most that unconverged iterations may add to a relative error."""
        self.model, self._limit, self.rungs = model, limit, list[Rung]()
        self._system: System | None = None
        self._is_jammed = False
        footprint = model.cells.footprint
        self._whole = model.sites + footprint - 1  # the window from which the closure is exact
        self._tolerance = tolerance / (3 + model.sites / footprint)
        least = min(self._least_window(), self._whole)
        if window is not None and window < min(least, model.sites):
            raise InputError(
                f"A window of {window} sites does not hold this model's rules. Use {least} or more."
            )
        first = least + ((window or footprint + 1) - least) % footprint
        self._windows = [*range(first, model.sites, footprint), self._whole]
        if window is not None and window >= model.sites:
            self._windows = [self._whole]

    def _least_window(self) -> int:
        model, cells = self.model, self.model.cells
        near, spans = _NEAR_FOOTPRINTS * cells.footprint + _NEAR_SITES, [cells.footprint + 1]
        for shape in {placed.shape for placed in model.moves} | {
            placed.shape for placed, _, is_flux in model.observed if is_flux
        }:
            spans += [cells.span(part.cells) for part, _ in parts_of(shape, cells, near)]
        for placed, _, is_flux in model.observed:
            if (
                not is_flux
                and cells.count_states(min(span := cells.span(placed.shape.cells), 60 * cells.footprint))
                > _MOST_STATES / 8
            ):
                raise NotLocal(
                    f"{placed.label} relates sites that are {span - 1} apart",
                    "Leave it out with `observables`, or simulate.",
                )
            spans.append(0 if is_flux else span)
        return max(spans)

    def _states(self, window: int) -> int:
        cells = self.model.cells
        return cells.count_states(min(window, 60 * cells.footprint)) * len(self.model.environments)

    @property
    def usual_window(self) -> int:
        """The widest that is still quick, and at least the first that has an error."""
        quick = itertools.takewhile(lambda window: self._states(window) <= _USUAL_STATES, self._windows)
        return max([*quick, self._windows[:3][-1]])

    @property
    def has_error(self) -> bool:
        return len(self.rungs) >= min(3, len(self._windows))

    @property
    def is_exact(self) -> bool:
        return len(self.rungs) == len(self._windows)

    def cost(self) -> float:
        """The seconds until the next closure that has an error, if it converges quickly."""
        windows = self._windows[len(self.rungs) : max(len(self.rungs) + 1, 3)]
        if not windows or self._states(windows[-1]) > _MOST_STATES:
            return math.inf
        return sum(map(self._sweep_seconds, windows)) * _USUAL_SWEEPS * (100 if self._is_jammed else 1)

    def _sweep_seconds(self, window: int) -> float:
        return _SECONDS_PER_SWEEP + _SECONDS_PER_STATE * (self._states(window) + 4) * self.model.sites

    def check_size(self, window: int) -> None:
        states = self._states(window := self._whole if window >= self.model.sites else window)
        job = f"A window of {window} sites has {states:,} arrangements" + " or more" * (
            window > 60 * self.model.cells.footprint
        )
        if states > _MOST_STATES:
            raise LimitError(
                f"{job} at each site, and at most {_MOST_STATES:,} are supported. Use a narrower one."
            )
        if (needed := _BYTES_PER_STATE * states * (self.model.sites + 6 * window)) > self._limit.bytes:
            raise self._limit.refuse(f"{job} at each site,", needed, "Use a narrower one.")

    def climb(self, seconds: float) -> None:
        """Solve the next window, or fail after about so long."""
        self.check_size(window := self._windows[len(self.rungs)])
        system = System(self.model, window)
        if self._system:
            system.start_from(self._system)
        iteration = Iteration(
            system,
            self._tolerance * (_EXACT_TOLERANCE if window == self._whole else 1),
            min(seconds / self._sweep_seconds(window), _MOST_SWEEPS),
        )
        self._is_jammed, self._system = iteration.run(self._is_jammed and len(self.rungs) > 1), system
        self.rungs.append(
            Rung(min(window, self.model.sites), system.observables(), system.density(), far_error(system))
        )

    def solved_at(self, window: int) -> tuple[Floats, Floats]:
        """Values and errors. A window too narrow to have an error of its own takes it from wider ones."""
        self.check_size(window)
        window = min(window, self.model.sites)
        while not self.has_error or self.rungs[-1].window < window:
            self.climb(math.inf)
        values = next(rung.values for rung in self.rungs if rung.window == window)
        return values, self.errors() + np.abs(values - self.rungs[-1].values)

    def errors(self) -> Floats:
        """Of the last rung. Its differences from those before are taken to go on falling as they have."""
        values = self.rungs[-1].values
        places = places_of(self.model.outputs).values()
        sizes = (
            np.concatenate(
                [
                    np.zeros(0),
                    *(
                        np.abs(values[place]) + np.abs(values[place]).sum() / max(len(values[place]), 1)
                        for place in places
                    ),
                ]
            )
            / 2
        )
        if self.is_exact:
            return self._tolerance * sizes
        errors, rungs = np.zeros(len(values)), self.rungs[-3:]
        least_ratio = self._fall([rung.density for rung in rungs])
        for place in places:
            rows = [rung.values[place] for rung in rungs]
            # The differences of a single number can change sign, and so say little about their fall.
            is_profile = len(rows[0]) >= self.model.sites / 2
            errors[place] = self._remainder(rows, max(least_ratio, self._fall(rows) * is_profile))
        # A flow can look settled while the profile is not, as near a shock.
        density = rungs[-1].density
        shared = relative(self._remainder([rung.density for rung in rungs], least_ratio), density)
        return np.maximum(errors, shared * np.abs(values)) + (self._tolerance + rungs[-1].far_error) * sizes

    def _remainder(self, rows: list[Floats], ratio: float) -> Floats:
        earlier, last = np.abs(np.diff(rows, axis=0))
        return _MARGIN * self._sum_of_later(ratio) * np.maximum(last, ratio * earlier)

    def _middles(self) -> tuple[float, float]:
        first, second, third = (rung.window for rung in self.rungs[-3:])
        return (first + second) / 2, (second + third) / 2

    def _fall(self, rows: list[Floats]) -> float:
        """The ratio of the last two differences, within what can be trusted."""
        earlier, last = np.abs(np.diff(rows, axis=0)).sum(axis=1)
        lower, upper = self._middles()
        return float(np.clip(last / earlier if earlier else 1.0, (lower / upper) ** _STEEPEST, 1.0))

    def _sum_of_later(self, ratio: float) -> float:
        """Of the differences up to the whole lattice, as a multiple of the last one."""
        if ratio < _GEOMETRIC:
            return max(ratio / (1 - ratio), 1.0)
        lower, upper = self._middles()
        middles = np.array(self._windows[len(self.rungs) :]) - self.model.cells.footprint / 2
        return float(((middles / upper) ** (math.log(ratio) / math.log(upper / lower))).sum())
