"""The tail: what lies past the cutoff c of a counter that has no maximum.

Let w(n) be the weight of the counter's value n. Three bands of width h below the cutoff have the masses m0,
m1 and m2, and the last begins at s. From w(s) = sqrt(m1 m2) / h the weight is continued, up to at most 1, by

    d log w / dn = max(g + max(D(n) - D(s), 0),  g (n / s)^-a),      g = log(m2 / m1) / h.

The first term foresees a second peak: the drift D is how strongly the rules push the counter up. The second
counts only if the fall slackens from band to band, and a runs from 0 for a geometric tail to 1 for a power
law. The boundary mass B is added, spread so that B (n / c)^-b of it lies above n.

The tail's weight is the sum over n > c, and to an observable f it may add the sum of weight times |f|.
"""

import math
from typing import NamedTuple

import numpy as np

from markovseries._base.types import Floats, Indices, Integers, Mask
from markovseries._states.packed.frontier import ANY_POWER
from markovseries._states.packed.packing import PackedStates
from markovseries._states.rule_dynamics import Moves, RuleDynamics

_SAMPLES = 12  # of the rest of the state
_NEAR, _GROWTH, _FARTHEST = 200, 1.08, 1e15  # Probes are at each of the next values, and then further apart.
LEAST_WEIGHT = 1e-290
_LARGEST_LOGARITHM, _LARGEST_RATE = 1e18, 1e200
_NARROW_STEPS = 4  # in a band where the weights are about to underflow
_NO_DRIFT = 1e-9  # Rounding cannot tell less from 0.
_DIVERGING_SHARE = 1e-3  # of a sum, from the farthest probes


class BoundaryMass(NamedTuple):
    """The weight that is pressed against a cutoff. It belongs somewhere past it."""

    weight: float
    exponent: float  # b, with which it falls as the cutoff rises
    escapes: bool  # whether the rules would push it up at any height


class Tail(NamedTuple):
    band: Integers  # the states at high values of the counter, from which it is extrapolated
    weight: float
    sums: Floats  # of the size of each entry of the observables
    has_new_rule: bool = False  # one that fires only past the cutoff
    diverges: bool = False  # whether the farthest values count most, and nothing there pushes back


class _Bands(NamedTuple):
    """The highest values of a counter that have any weight."""

    start: int  # s
    width: int  # h
    masses: Floats | None  # None if the last two show no trend
    highest: Integers  # the states of the last band, or with no trend those of the top value
    reach_cutoff: bool


def largest_step(dynamics: RuleDynamics, counter: int) -> int:
    rules = (table.instances for table in dynamics.bound.rules)
    return max(abs(rule.counts_put[counter] - rule.counts_taken[counter]) for rule in rules)


def tail_of(
    uncut: RuleDynamics,
    states: PackedStates,
    weights: Floats,
    counter: int,
    cutoff: int,
    boundary: BoundaryMass,
) -> Tail:
    """Extrapolate one counter's tail from the `weights` of the states, which add up to about 1."""
    values, step = states.counts[:, counter], largest_step(uncut, counter)
    if not len(at_cutoff := np.flatnonzero(values + step > cutoff)):
        return Tail(at_cutoff, 0.0, np.zeros(uncut.width))
    bands = _bands(values, weights, step, cutoff)
    if bands.masses is None and not bands.reach_cutoff:
        escapes = _escapes(uncut, states[at_cutoff], counter)
        return Tail(bands.highest, float(escapes), np.zeros(uncut.width), diverges=escapes)
    levels = _levels(uncut, bands.start, cutoff)
    probes = _Probes(uncut, states[_sample(bands.highest, weights)], counter, levels)
    boundary_above = boundary.weight * np.maximum(levels / cutoff, 1) ** -boundary.exponent
    beyond = _extrapolated(bands, levels, probes.drift) - np.diff(boundary_above, append=0)
    beyond[levels <= cutoff] = 0.0
    sums, far_sums = probes.sums(beyond), probes.sums(beyond * (levels > _FARTHEST / 10))
    is_heavy = beyond[-1] > _DIVERGING_SHARE * beyond.sum() or (far_sums > _DIVERGING_SHARE * sums).any()
    new_terms = np.setdiff1d(probes.terms(beyond > LEAST_WEIGHT), probes.terms(levels <= cutoff))
    diverges = is_heavy and (probes.drift[-1] > -_NO_DRIFT or boundary.escapes)
    return Tail(bands.highest, float(beyond.sum()), sums, len(new_terms) > 0, bool(diverges))


def _bands(values: Integers, weights: Floats, step: int, cutoff: int) -> _Bands:
    top = int(values[weights > LEAST_WEIGHT].max(initial=0))
    reach_cutoff = top + step > cutoff
    # A whole number of steps evens out values that are skipped. The last values feel the cutoff.
    width = step * max(min(top // (8 * step), top if reach_cutoff else _NARROW_STEPS), 1)
    start = top - width * (2 if top >= 4 * width else 1)
    bands = [(values > low) & (values <= low + width) for low in (start - 2 * width, start - width, start)]
    masses = np.array([weights[band].sum() for band in bands])
    has_trend = masses[1:].min() > LEAST_WEIGHT
    highest = np.flatnonzero(bands[-1] if has_trend else (values == top) & (weights > 0))
    return _Bands(max(start, 0), width, masses if has_trend else None, highest, reach_cutoff)


def _sample(band: Integers, weights: Floats) -> Integers:
    """A few states of a band, at even quantiles of its weight."""
    shares = np.cumsum(weights[band]) / weights[band].sum()
    return np.unique(band[np.searchsorted(shares, (np.arange(_SAMPLES) + 0.5) / _SAMPLES)])


class _Probes:
    """Each state of a sample, with the counter set to each of the levels."""

    def __init__(self, uncut: RuleDynamics, sample: PackedStates, counter: int, levels: Integers) -> None:
        self._uncut, self._per_level = uncut, len(sample)
        self._level_of, copied = np.divmod(np.arange(len(levels) * len(sample)), len(sample))
        self._states = sample[copied]
        self._states.counts[:, counter] = levels[self._level_of]
        self._moves = uncut.moves(self._states, ANY_POWER, is_checked=False)
        self.drift = _drift(uncut, self._states, self._moves, counter, self._level_of)

    def terms(self, levels: Mask) -> Indices:
        """The terms of the rules that fire at these levels."""
        return self._moves.term[levels[self._level_of[self._moves.source]]]

    @np.errstate(over="ignore")
    def sums(self, by_level: Floats) -> Floats:
        """For each entry f of the observables, the sum of weight times |f|."""
        weights = by_level[self._level_of] / self._per_level
        used, sums = np.flatnonzero(weights > LEAST_WEIGHT), np.zeros(self._uncut.width)
        for states, rows in self._uncut.observable_rows(self._states[used], is_checked=False):
            sizes = np.abs(np.nan_to_num(rows.value, posinf=0, neginf=0))
            sums += np.bincount(rows.target, weights[used[states.start + rows.source]] * sizes, len(sums))
        return sums


def boundary_mass_at(
    uncut: RuleDynamics, states: PackedStates, weights: Floats, counter: int, cutoff: int
) -> BoundaryMass:
    """The weight of the states at the cutoff in which the counter drifts up. Its exponent is left at 0."""
    highest = np.flatnonzero(states.counts[:, counter] + largest_step(uncut, counter) > cutoff)
    pressed = highest[_is_pushed_up(uncut, states[highest], counter)] if len(highest) else highest
    weight = float(weights[pressed].sum())
    return BoundaryMass(weight, 0.0, weight > 0 and _escapes(uncut, states[pressed], counter))


def _is_pushed_up(uncut: RuleDynamics, states: PackedStates, counter: int) -> Mask:
    moves = uncut.moves(states, 0, is_checked=False)
    return _drift(uncut, states, moves, counter, np.arange(len(states))) > _NO_DRIFT


def _escapes(uncut: RuleDynamics, highest: PackedStates, counter: int) -> bool:
    """Whether the counter runs away from these states, which the cut chain leaves for good."""
    highest.counts[:, counter] = _FARTHEST
    return bool(_is_pushed_up(uncut, highest, counter).all())


def _levels(uncut: RuleDynamics, first: int, cutoff: int) -> Integers:
    """The values to probe. Something may happen at any number that a formula names."""
    named = np.abs(uncut.numbers_in_factors())
    named = named[(named > cutoff) & (named < _FARTHEST)]
    count = 2 + int(math.log(_FARTHEST / cutoff) / math.log(_GROWTH))
    inside, near = np.linspace(first, cutoff, _NEAR), cutoff + np.arange(_NEAR)
    far = np.geomspace(cutoff + _NEAR, _FARTHEST, count)
    return np.unique(np.concatenate([inside, near, far, named - 1, named, named + 1]).astype(np.int64))


def _extrapolated(bands: _Bands, levels: Integers, drift: Floats) -> Floats:
    """The sum of w from each level to the next, taking the larger of its values at the two ends."""
    lengths = np.diff(levels, append=levels[-1] * _GROWTH)
    if bands.masses is None:  # All the weight is at the cutoff, so w is taken to be 1.
        return lengths
    growth = _log_derivatives(bands.masses, bands.width, levels, drift) * lengths
    logarithms = np.append(0, np.cumsum(growth)[:-1]) + np.maximum(growth, 0)
    at_start = np.sqrt(bands.masses[1:]).prod() / bands.width
    return np.exp(np.minimum(logarithms + math.log(at_start), 0)) * lengths


def _log_derivatives(masses: Floats, width: int, levels: Integers, drift: Floats) -> Floats:
    """d log w / dn at each level. The first level is s."""
    earlier, last = np.diff(np.log(masses + LEAST_WEIGHT)) / width
    pushed = last + np.maximum(drift - drift[0], 0)
    if not (earlier < last < 0 and levels[0] > width):
        return pushed
    slackening = min(math.log(earlier / last) / math.log(levels[0] / (levels[0] - width)), 1.0)
    return np.maximum(pushed, last * (levels / levels[0]) ** -slackening)


@np.errstate(all="ignore")
def _drift(
    uncut: RuleDynamics, probes: PackedStates, moves: Moves, counter: int, level_of: Integers
) -> Floats:
    """D = log(up / down) (up + down) / spread by level: d log w / dn if nothing but the counter changed.

    Up and down are sums of rate times |step|, and spread of rate times step^2, without the small parameter.
    """
    level, rate = level_of[moves.source], np.nan_to_num(moves.value).clip(0, _LARGEST_RATE)
    steps = moves.targets.counts[:, counter] - probes.counts[moves.source, counter]
    steps[uncut.rules.powers[moves.term] > 0] = 0
    sizes = np.maximum(steps, 0), np.maximum(-steps, 0), steps.astype(float) ** 2
    up, down, spread = (np.bincount(level, rate * size, level_of[-1] + 1) for size in sizes)
    drift = (np.log(up) - np.log(down)) * (up + down) / spread
    return np.nan_to_num(drift).clip(-_LARGEST_LOGARITHM, _LARGEST_LOGARITHM)
