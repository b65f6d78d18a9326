"""Closures over windows a footprint apart. Each starts from the one before."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from markovseries._base import costs
from markovseries._base.errors import InputError, LimitError
from markovseries._base.limits import Limit
from markovseries._base.types import Floats
from markovseries._compile.layout import places_of
from .accuracy.distant import far_error, term_errors
from .accuracy.extrapolation import Extrapolation
from .accuracy.imbalance import imbalance
from .accuracy.populations import population_error
from .iteration import Iteration
from .system import System
from .windows.cell_sets import bits, count_states
from .windows.local_model import LocalModel, parts_of

_MOST_STATES = 30_000  # in a window; setting up its equations takes about a millisecond for each
_USUAL_STATES = 100
_MOST_FOOTPRINTS = 30  # A window of so many is past any limit, and is not counted further.
_USUAL_SWEEPS, _JAMMED_SWEEPS, _MOST_SWEEPS = 12, 1200, 100_000
_NEAR_FOOTPRINTS, _NEAR_SITES = 2, 3  # A jump within their sum is no far one.
_FEW_PLACES = 2
_DERIVATIVE_MARGIN = 3  # An error that grows as the cube of a rate has a derivative three times as large.
_EXACT_TOLERANCE = 1e-4  # of the usual one, where the iteration makes the only error


class Approximation(NamedTuple):
    window: int
    values: Floats  # of the observables


class WindowSequence:
    def __init__(self, model: LocalModel, limit: Limit, tolerance: float, window: int | None = None) -> None:
        """Unconverged iterations may add a share of `tolerance` to a relative error, less on a long lattice.

        With a `window`, that is one of the approximations.
        """
        self.model, self._limit = model, limit
        self.approximations: list[Approximation] = []
        self.systems: list[System] = []  # of the last approximations
        self._is_jammed, self._sweeps = False, 0
        footprint = model.cells.footprint
        self._whole = model.sites + footprint - 1  # the window from which the closure is exact
        self._near = _NEAR_FOOTPRINTS * footprint + _NEAR_SITES
        self._tolerance = tolerance / (3 + model.sites / footprint)
        least = min(self._least_window(), model.sites)
        if window is not None and window < least:
            raise InputError(
                f"A window of {window} sites does not hold this model's rules. Use {least} or more."
            )
        step = self._stride()
        first = least + ((window or step + 1) - least) % step
        narrow = [] if (window or 0) >= model.sites else range(first, model.sites, step)
        self._windows = [*narrow, self._whole]

    def _stride(self) -> int:
        """A footprint, or the longest gap in a common rule: a smaller step may show a window nothing new."""
        cells = self.model.cells
        gaps = [cells.footprint]
        for placed in (each for each in self.model.moves if len(each.origins) > _FEW_PLACES):
            for part, _ in parts_of(placed.shape, cells, self._near):
                gaps += np.diff([cell // cells.kinds for cell in bits(part.cells)]).tolist()
        return max(gaps)

    def _least_window(self) -> int:
        model, cells = self.model, self.model.cells
        spans = [cells.footprint + 1]
        rules = [(placed, True) for placed in model.moves]
        for placed, is_rule in rules + [(placed, is_flux) for placed, _, is_flux in model.observed]:
            span = max(cells.span(part.cells) for part, _ in parts_of(placed.shape, cells, self._near))
            spans.append(span)
            needed = min(span + 2 * cells.footprint, model.sites)
            if span > self._near and self._states(needed) > _MOST_STATES:
                reason = f"{placed.label} relates sites that are {span - 1} apart"
                raise model.refusal(reason, is_observable=not is_rule)
        return max(spans)

    def _states(self, window: int) -> int:
        counted = min(window, _MOST_FOOTPRINTS * self.model.cells.footprint)
        return count_states(self.model.sizes, counted) * len(self.model.environments)

    def _sweep_seconds(self, window: int) -> float:
        per_site = costs.SECONDS_PER_WINDOW_STATE * (self._states(window) + 4)
        return costs.SECONDS_PER_CLOSURE_SWEEP + per_site * self.model.sites

    @property
    def usual_window(self) -> int:
        """The widest window that is still quick, and at least the first that has an error."""
        quick = itertools.takewhile(lambda window: self._states(window) <= _USUAL_STATES, self._windows)
        return max([*quick, self._windows[:3][-1]])

    @property
    def has_error(self) -> bool:
        return len(self.approximations) >= min(3, len(self._windows))

    @property
    def is_exact(self) -> bool:
        return len(self.approximations) == len(self._windows)

    def cost(self) -> float:
        """The seconds until the next closure that has an error."""
        windows = self._windows[len(self.approximations) : max(len(self.approximations) + 1, 3)]
        if not windows or self._states(windows[-1]) > _MOST_STATES:
            return math.inf
        sweeps = _JAMMED_SWEEPS if self._is_jammed else max(_USUAL_SWEEPS, self._sweeps)
        return sum(map(self._sweep_seconds, windows)) * sweeps

    def _check_size(self, window: int) -> None:
        states, job = self._states(window), f"A window of {min(window, self.model.sites)} sites"
        if states > _MOST_STATES:
            raise LimitError(
                f"{job} has over {_MOST_STATES:,} arrangements. Use a narrower one, or simulate."
            )
        needed = costs.BYTES_PER_WINDOW_STATE * states * (self.model.sites + 4 * window)
        self._limit.reserve(needed, f"{job} has {states:,} arrangements at each site,", "Use a narrower one.")

    def widen(self, seconds: float) -> None:
        """Solve the next window, or fail after about so long."""
        self._check_size(window := self._windows[len(self.approximations)])
        system, narrower = System(self.model, window), self.systems[-1] if self.systems else None
        tolerance = self._tolerance * (_EXACT_TOLERANCE if window == self._whole else 1)
        iteration = Iteration(system, tolerance, min(seconds / self._sweep_seconds(window), _MOST_SWEEPS))
        # The narrowest window is crude, and can jam where the others do not.
        self._is_jammed = iteration.run(narrower, self._is_jammed and len(self.approximations) > 1)
        self.systems, self._sweeps = [*self.systems[-2:], system], iteration.sweeps
        self.approximations.append(Approximation(min(window, self.model.sites), system.observables()))

    def solved_at(self, window: int, most_sweeps: float = math.inf) -> tuple[Floats, Floats]:
        """Values and errors. A window too narrow to have an error of its own takes it from wider ones."""
        window = min(window, self.model.sites)
        self._check_size(self._whole if window == self.model.sites else window)
        while not self.has_error or self.approximations[-1].window < window:
            self.widen(most_sweeps * self._sweep_seconds(self._windows[len(self.approximations)]))
        values = next(each.values for each in self.approximations if each.window == window)
        return values, self.errors() + np.abs(values - self.approximations[-1].values)

    @property
    def narrowest_window(self) -> int:
        return self._windows[0]

    def system_at(
        self, window: int, start: System | None, most_sweeps: float, is_jammed: bool
    ) -> tuple[System, bool]:
        """Solve one window from a `start` that is narrower or has other rates, and tell if it is jammed."""
        self._check_size(window := self._whole if window >= self.model.sites else window)
        system = System(self.model, window)
        iteration = Iteration(system, self._tolerance, min(most_sweeps, _MOST_SWEEPS))
        return system, iteration.run(start, is_jammed)

    def wider(self, window: int) -> int:
        return next((each for each in self._windows if each > window), self._whole)

    def errors(self) -> Floats:
        """The errors of the last approximation."""
        errors = self._errors([each.values for each in self.approximations[-3:]], width=1)
        return errors if self.is_exact else errors + term_errors(self.systems[-1])

    def derived_at(
        self, window: int, jacobian_of: Callable[[System], Floats], numbers: Floats
    ) -> tuple[Floats, Floats]:
        """Derivatives as [entry, number], and their errors, once it is `solved_at` the window."""
        systems = self.systems[-1:] if self.is_exact and window >= self.model.sites else self.systems
        jacobians = [jacobian_of(system) for system in systems]
        (_, width), rows = jacobians[0].shape, [each.ravel() for each in jacobians]
        lengths = [system.length for system in systems]
        own = rows[lengths.index(window) if window in lengths else -1]
        # A value's error may depend on a number as much as it is large, however little the value does.
        shares = np.divide(1, width * np.abs(numbers), out=np.zeros(width), where=numbers != 0)
        errors = _DERIVATIVE_MARGIN * self._errors(rows, width) + np.outer(self.errors(), shares).ravel()
        errors += np.abs(own - rows[-1])
        return own.reshape(jacobians[0].shape), errors.reshape(jacobians[0].shape)

    def _errors(self, rows: list[Floats], width: int) -> Floats:
        """The errors of the last of `rows`, which have `width` numbers for each entry of the last systems."""
        outputs = places_of(self.model.bound.outputs).values()
        places = [slice(width * each.start, width * each.stop) for each in outputs]
        system, sizes = self.systems[-1], np.abs(rows[-1])
        # A share in the L1 norm can fall on any entry.
        for place in (place for place in places if place.stop > place.start):
            sizes[place] = (sizes[place] + sizes[place].mean()) / 2
        unsettled = max(self._tolerance, imbalance(system))
        if self.is_exact:
            return unsettled * sizes
        solved, wider = self.approximations[-3:], self._windows[len(self.approximations) :]
        densities = [each.density() for each in self.systems]
        extrapolation = Extrapolation([*(each.window for each in solved), *wider], densities, self._is_jammed)
        unseen = far_error(system) + population_error(system)
        share = unsettled + unseen + system.negativity().mean()
        return extrapolation.errors(rows, places) + share * sizes
