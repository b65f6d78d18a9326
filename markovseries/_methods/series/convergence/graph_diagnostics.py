"""Read off a solved state graph what the errors of estimates rest on."""

import contextlib
import itertools
import math

import numpy as np

from markovseries._base import progress
from markovseries._base.errors import InputError
from markovseries._base.types import Floats, Integers
from markovseries._compile.binding import BoundModel
from markovseries._compile.layout import cumulants_of, places_of
from markovseries._linalg.sojourn_times import MOST_IN_CYCLES, sojourn_times
from markovseries._linalg.sparse_maps import SparseMap, as_floats
from markovseries._methods.series.graph.blocks import edges_among
from markovseries._methods.series.graph.observable_sums import sizes_in
from markovseries._methods.series.graph.solution import Solution
from markovseries._results.resummation.diagnostics import Diagnostics, Scale, Sojourns
from markovseries._states.dynamics import Dynamics
from markovseries._states.exploration import LOOKAHEAD_STATES
from markovseries._states.statespace import StateSpace
from .crowding import crowding_of
from .jams import sizes_by_particles, with_jams
from .terminating_series import terminations_of

_LOOKAHEAD_RUNS = (0, 1, 4, 16, 64, 256, LOOKAHEAD_STATES)  # A value that fails loses only its own run.


def diagnostics_of(solution: Solution) -> Diagnostics:
    progress.stage("measuring sojourn times")
    dynamics, space = solution.dynamics, solution.space
    coefficients = list(map(as_floats, solution.coefficients))
    terminations = terminations_of(dynamics, space, coefficients)
    by_depth = enumerate(coefficients[: space.deepest + 1])
    peaks = np.array([row[space.within(depth - 1) :].max(initial=0) for depth, row in by_depth])
    occupancy = _occupancy(solution, coefficients)
    bound = _empty_lattice(dynamics)
    crowding = () if bound is None else crowding_of(bound, solution.order)
    sojourns, scales = _sojourns_of(solution), _scales(solution)
    for name, output in cumulants_of(dynamics.outputs).items():
        scales[name] = _of_cumulant(scales[name], sojourns, output.cumulant)
    return Diagnostics(occupancy, dynamics.rate_sizes(), sojourns, scales, terminations, peaks, crowding)


@np.errstate(over="ignore", invalid="ignore")
def _of_cumulant(of_flux: Scale, sojourns: Sojourns, k: int) -> Scale:
    """The scale of a cumulant: a stay of time t at a rate that differs by d adds k! d (d t) ** (k - 1)."""
    change = np.maximum.accumulate(of_flux.by_depth)
    if not len(sojourns.longest):
        return of_flux
    surplus = change * sojourns.extended(len(change)).longest[: len(change)]
    by_depth = change * (1 + math.factorial(k) ** (1 / (k - 1)) * surplus) ** (k - 1)
    return of_flux._replace(by_depth=np.nan_to_num(by_depth, posinf=1e100), is_cumulant=True)


def _empty_lattice(dynamics: Dynamics) -> BoundModel | None:
    """The model, if it has a lattice that starts with no particles."""
    return dynamics.bound if dynamics.cells and not dynamics.initial[0] else None


def _sojourns_of(solution: Solution) -> Sojourns:
    dynamics, around = solution.dynamics, solution.surroundings
    is_whole = bool((around.target >= 0).all())
    is_enough = is_whole or len(around) > len(solution.space)
    sojourns = _sojourns_in([around] if is_enough else [around, solution.space])
    if is_whole:
        return sojourns.ended()
    if not (dynamics.bound and dynamics.cells):
        return sojourns
    return with_jams(sojourns, dynamics.bound, max(solution.order, around.deepest - 1))


def _sojourns_in(spaces: list[StateSpace]) -> Sojourns:
    """The longest sojourn times and highest arrival rates by depth, over graphs that share their depths."""
    depths = max(space.deepest for space in spaces) + 1
    powers = max(int(space.powers.max(initial=0)) for space in spaces) + 1
    longest, arrivals = np.zeros(depths), np.zeros((depths, powers))
    for space in spaces:
        for states in space.chunks():
            starts, depth = space.starts[states.start : states.stop + 1], space.depths(states)
            source, edges = np.repeat(np.arange(len(depth)), np.diff(starts)), slice(starts[0], starts[-1])
            rate, power = np.abs(as_floats(space.value[edges])), space.powers[space.term[edges]]
            totals = np.bincount(source, np.where(power == 0, rate, 0.0), len(depth))
            np.maximum.at(longest, depth, np.divide(1, totals, out=np.zeros(len(depth)), where=totals > 0))
            for each in np.unique(power[power > 0]).tolist():
                own = power == each
                np.maximum.at(arrivals[:, each], depth, np.bincount(source[own], rate[own], len(depth)))
        cyclic, times = _in_cycles(space)
        np.maximum.at(longest, np.searchsorted(space.ends, cyclic, "right"), times)
    # A depth whose arrivals were pruned, or are blocked, takes those of the depths before it.
    used = 1 + np.flatnonzero(arrivals.any(axis=0)).max(initial=0)
    return Sojourns(longest[1:], np.maximum.accumulate(arrivals[:, :used], axis=0)[1:])


def _in_cycles(space: StateSpace) -> tuple[Integers, Floats]:
    """The states of the shallowest cycles past depth 0, and their sojourn times."""
    components = space.components
    places = components.in_cycles()
    places = places[np.searchsorted(places, space.within(0)) :]
    if len(places) > MOST_IN_CYCLES:
        places = places[: np.searchsorted(places, components.first[places[MOST_IN_CYCLES]])]
    states = np.sort(components.order[places]).astype(np.int64)
    if not len(states):
        return states, np.zeros(0)
    source, target, edges = edges_among(space, states)
    return states, sojourn_times(source, target, as_floats(space.value[edges]), len(states))


@np.errstate(invalid="ignore", over="ignore")
def _occupancy(solution: Solution, coefficients: list[Floats]) -> Floats:
    """The series of each site's occupancy, or with no lattice of the mean depth."""
    dynamics, space = solution.dynamics, solution.space
    if not (dynamics.bound and dynamics.cells):
        depths = space.depths()
        return np.array([[row @ depths[: len(row)]] for row in coefficients])
    site, lane, reference = dynamics.bound.space.site, dynamics.bound.space.lane, list(space.packed.reference)
    sites = np.cumsum((np.diff(site, prepend=0.5) != 0) | (np.diff(lane, prepend=-1) != 0)) - 1
    changes = np.zeros((len(coefficients), dynamics.cells))  # how likely a cell is to differ
    for states in space.chunks():
        owners, cells = space.packed[states].differences()
        differing = SparseMap(owners, cells, np.ones(len(cells)), dynamics.cells)
        for n in range(space.depths(states)[0], len(coefficients)):
            changes[n] += differing(coefficients[n][states])
    changes[:, reference] *= -1
    changes[0, reference] += 1
    return np.array([np.bincount(sites[:-1], row) for row in changes])


@np.errstate(invalid="ignore")
def _scales(solution: Solution) -> dict[str, Scale]:
    outputs, sums = solution.dynamics.outputs, solution.sums
    depths_beyond, sizes_beyond = _sizes_beyond(solution)
    scales = {}
    for k, (name, place) in enumerate(places_of(outputs).items()):
        least, greatest = sums.least_sizes[:, k], sums.greatest_sizes[:, k]
        low, high = least[0], greatest[0]
        change = np.maximum(np.maximum(greatest - low, high - least), 0)
        per_step = float((change / np.maximum(np.arange(len(change)), 1)).max())
        in_all = max(float(change.max()), per_step * (place.stop - place.start))
        by_depth = np.append(change, np.zeros(max(depths_beyond.max(initial=0) + 1 - len(change), 0)))
        np.maximum.at(by_depth, depths_beyond, np.maximum(sizes_beyond[k] - low, high - sizes_beyond[k]))
        by_depth = by_depth[1:]
        if (bound := _empty_lattice(solution.dynamics)) is not None:
            by_depth = np.append(by_depth, sizes_by_particles(bound, name)[len(by_depth) :])
        scales[name] = Scale(per_step, in_all, outputs[name].is_limited_by_arrivals, by_depth)
    return scales


def _sizes_beyond(solution: Solution) -> tuple[Integers, Floats]:
    """The depths of the nearest states past the cut, and for each observable its size in them."""
    dynamics, around = solution.dynamics, solution.surroundings
    first = around.within(solution.order)
    sizes = [np.zeros((len(dynamics.outputs), 0))]
    # The coefficients do not need these states, so a value that fails there is no error.
    with contextlib.suppress(InputError, ArithmeticError, LookupError):
        for start, stop in itertools.pairwise(_LOOKAHEAD_RUNS):
            for chunk in dynamics.observable_rows(around.states[first + start : first + stop]):
                sizes.append(sizes_in(chunk, dynamics.outputs, np.zeros(dynamics.width)))
    found = np.hstack(sizes)
    return around.depths(slice(first, first + found.shape[1])), found
