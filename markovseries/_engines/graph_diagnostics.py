"""Read off a solved state graph what the errors of estimates rest on."""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np

from .. import _progress as progress
from .._compilation.binding import BoundModel
from .._compilation.dynamics import Dynamics, RuleDynamics
from .._compilation.exploration import LOOKAHEAD_STATES
from .._compilation.layout import places_of
from .._errors import InputError
from .._results.diagnostics import Diagnostics, Scale, Timing
from .._types import Floats, Integers
from . import sojourn
from .crowding import crowding_of
from .graph import Solution
from .independence import endings_of
from .jams import sizes_by_particles, with_jams
from .linear import as_floats


def diagnostics_of(solution: Solution) -> Diagnostics:
    progress.stage("measuring sojourn times")
    dynamics, coefficients = solution.dynamics, as_floats(solution.coefficients)
    endings = endings_of(dynamics, solution.space, coefficients)
    depth = solution.space.depth
    peaks = np.array(
        [row[depth == n].max(initial=0) for n, row in enumerate(coefficients[: depth.max() + 1])]
    )
    occupancy = _occupancy(solution, coefficients)
    bound = _empty_lattice(dynamics)
    crowding = () if bound is None else crowding_of(bound, solution.order)
    return Diagnostics(
        occupancy, dynamics.rate_sizes(), _timing(solution), _scales(solution), endings, peaks, crowding
    )


def _empty_lattice(dynamics: Dynamics) -> BoundModel | None:
    """The model, if it has a lattice that starts with no particles."""
    if isinstance(dynamics, RuleDynamics) and dynamics.has_lattice and not dynamics.initial[0]:
        return dynamics.bound
    return None


def _timing(solution: Solution) -> Timing:
    dynamics, around = solution.dynamics, solution.surroundings
    is_whole = bool((around.target >= 0).all())
    spaces = (
        [around] if is_whole or len(around.states) > len(solution.space.states) else [around, solution.space]
    )
    timing = sojourn.timing([(space, as_floats(space.value)) for space in spaces])
    if is_whole:
        return timing.ended()
    if not isinstance(dynamics, RuleDynamics) or not dynamics.has_lattice:
        return timing
    return with_jams(timing, dynamics.bound, max(solution.order, int(around.depth.max()) - 1))


@np.errstate(invalid="ignore", over="ignore")
def _occupancy(solution: Solution, coefficients: Floats) -> Floats:
    """The series of each site's occupancy, or with no lattice of the mean depth."""
    dynamics, space = solution.dynamics, solution.space
    if not isinstance(dynamics, RuleDynamics) or not dynamics.has_lattice:
        return coefficients @ space.depth[:, None]
    states: list[Any] = space.states
    cells = np.fromiter((cell for state in states for cell in state[0]), np.int64)
    owners = np.repeat(np.arange(len(states)), [len(state[0]) for state in states])
    site, lane = dynamics.space.site, dynamics.space.lane
    sites = np.cumsum((np.diff(site, prepend=0.5) != 0) | (np.diff(lane, prepend=-1) != 0)) - 1
    return np.array([np.bincount(sites[cells], row[owners], sites[-1]) for row in coefficients], float)


def _scales(solution: Solution) -> dict[str, Scale]:
    outputs, depth = solution.dynamics.outputs, solution.space.depth
    depths_beyond, sizes_beyond = _sizes_beyond(solution)
    values = abs(solution.observable_maps[0].in_floats()) if 0 in solution.observable_maps else None
    scales = {}
    for (name, place), beyond in zip(places_of(outputs).items(), sizes_beyond, strict=True):
        sizes = np.zeros(len(depth)) if values is None else values[place].sum(axis=0)
        low, high = sizes[depth == 0].min(), sizes[depth == 0].max()
        change, change_beyond = (np.maximum(each - low, high - each) for each in (sizes, beyond))
        per_step = float((change / np.maximum(depth, 1)).max())
        in_all = max(float(change.max()), per_step * (place.stop - place.start))
        by_depth = np.zeros(1 + max(depth.max(), depths_beyond.max(initial=0)))
        np.maximum.at(by_depth, depth, change)
        np.maximum.at(by_depth, depths_beyond, change_beyond)
        by_depth = by_depth[1:]
        if (bound := _empty_lattice(solution.dynamics)) is not None:
            by_depth = np.append(by_depth, sizes_by_particles(bound, name)[len(by_depth) :])
        scales[name] = Scale(per_step, in_all, outputs[name].is_limited_by_arrivals, by_depth)
    return scales


def _sizes_beyond(solution: Solution) -> tuple[Integers, Floats]:
    """The depths of the nearest states past the cut, and for each observable its size in them."""
    dynamics, around = solution.dynamics, solution.surroundings
    places = list(places_of(dynamics.outputs).values())
    owner = np.repeat(np.arange(len(places)), [place.stop - place.start for place in places]).tolist()
    states, sizes = np.flatnonzero(around.depth > solution.order)[:LOOKAHEAD_STATES], []
    # The coefficients do not need these states, so a value that fails there is no error.
    with contextlib.suppress(InputError, ArithmeticError, LookupError):
        for n in states.tolist():
            own = [0.0] * len(places)
            for entry, _, value in dynamics.observe(around.states[n], 0):
                own[owner[entry]] += abs(float(value))
            sizes.append(own)
    return around.depth[states[: len(sizes)]], np.reshape(sizes, (len(sizes), len(places))).T
