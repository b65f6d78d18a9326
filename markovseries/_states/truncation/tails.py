"""What lies past the cutoff of a counter that has no maximum.

The weights of its highest values fall at some rate. That is taken to go on, and to slacken if it does so
there. It slackens further where the rules push the counter up more strongly, so a second peak is foreseen.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from markovseries._base.types import Floats, Integers, Mask
from markovseries._states.packed.frontier import ANY_POWER
from markovseries._states.packed.packing import PackedStates
from markovseries._states.rule_dynamics import Moves, RuleDynamics

_SAMPLES = 12  # of the rest of the state
_NEAR, _GROWTH, _FARTHEST = 200, 1.08, 1e15  # Probes are at each of the next values, and then further apart.
LEAST_WEIGHT = 1e-290
_LARGEST_LOGARITHM, _LARGEST_RATE = 1e18, 1e200
_NARROW_STEPS = 4  # in a band where the weights are about to underflow
_FLAT = -1e-9  # a slope that rounding cannot tell from 0
_DIVERGING_SHARE = 1e-3


class BoundaryMass(NamedTuple):
    """The weight that is pressed against a cutoff. It belongs somewhere past it."""

    weight: float
    exponent: float  # with which it falls as the cutoff rises
    escapes: bool  # whether the rules would push it up at any height


class Tail(NamedTuple):
    band: Integers  # the states at high values of the counter, from which it is extrapolated
    weight: float
    sums: Floats  # of the size of each entry of the observables
    has_new_rule: bool = False  # one that fires only past the cutoff
    diverges: bool = False  # whether the farthest values count most, and nothing there pushes back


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
    """`weights` are those of the states, and add up to about 1."""
    values, step = states.counts[:, counter], largest_step(uncut, counter)
    top = int(values[weights > LEAST_WEIGHT].max(initial=0))
    if values.max() + step <= cutoff:
        return Tail(np.zeros(0, np.int64), 0.0, np.zeros(uncut.width))
    # A whole number of steps evens out values that are skipped. The last values feel the cutoff.
    reaches_cutoff = top + step > cutoff
    width = step * max(min(top // (8 * step), top if reaches_cutoff else _NARROW_STEPS), 1)
    middle = top - width * (2 if top >= 4 * width else 1)
    bands = [
        np.flatnonzero((values > middle + n * width) & (values <= middle + (n + 1) * width))
        for n in (-2, -1, 0)
    ]
    masses = np.array([weights[band].sum() for band in bands])
    has_trend = masses[1:].min() > LEAST_WEIGHT
    band = bands[-1] if has_trend else np.flatnonzero((values == top) & (weights > 0))
    if not (has_trend or reaches_cutoff):
        escapes = _escapes(uncut, states[np.flatnonzero(values + step > cutoff)], counter)
        return Tail(band, float(escapes), np.zeros(uncut.width), diverges=escapes)
    shares = np.cumsum(weights[band]) / weights[band].sum()
    sample = states[np.unique(band[np.searchsorted(shares, (np.arange(_SAMPLES) + 0.5) / _SAMPLES)])]
    levels = _levels(uncut, max(middle, 0), cutoff)
    level_of = np.repeat(np.arange(len(levels)), len(sample))
    probes = sample[np.tile(np.arange(len(sample)), len(levels))]
    probes.counts[:, counter] = levels[level_of]
    moves = uncut.moves(probes, ANY_POWER, is_checked=False)
    drift = _drift(uncut, probes, moves, counter, level_of)
    # With no trend, all the weight has piled up at the cutoff.
    slopes = _slopes(masses, width, levels, drift) if has_trend else np.zeros(len(levels))
    at_middle = np.sqrt(masses[1:]).prod() / width if has_trend else 1.0
    from_boundary = -np.diff(boundary.weight * np.maximum(levels / cutoff, 1) ** -boundary.exponent, append=0)
    beyond = np.where(levels > cutoff, _extrapolated(levels, slopes, at_middle) + from_boundary, 0.0)
    sums, farthest = (
        _sums(uncut, probes, each[level_of] / len(sample))
        for each in (beyond, beyond * (levels > _FARTHEST / 10))
    )
    is_farthest = beyond[-1] > _DIVERGING_SHARE * beyond.sum() or (farthest > _DIVERGING_SHARE * sums).any()
    is_inside, matters = (
        chosen[level_of[moves.source]] for chosen in (levels <= cutoff, beyond > LEAST_WEIGHT)
    )
    return Tail(
        band=band,
        weight=float(beyond.sum()),
        sums=sums,
        has_new_rule=bool(len(np.setdiff1d(moves.term[matters], moves.term[is_inside]))),
        diverges=bool(is_farthest and (drift[-1] > _FLAT or boundary.escapes)),
    )


def boundary_mass_at(
    uncut: RuleDynamics, states: PackedStates, weights: Floats, counter: int, cutoff: int
) -> BoundaryMass:
    """The states at the cutoff in which the rules push the counter up. One cutoff shows no exponent."""
    highest = np.flatnonzero(states.counts[:, counter] + largest_step(uncut, counter) > cutoff)
    pressed = highest[_is_pushed_up(uncut, states[highest], counter)] if len(highest) else highest
    weight = float(weights[pressed].sum())
    return BoundaryMass(weight, 0.0, weight > 0 and _escapes(uncut, states[pressed], counter))


def _is_pushed_up(uncut: RuleDynamics, states: PackedStates, counter: int) -> Mask:
    moves = uncut.moves(states, 0, is_checked=False)
    return _drift(uncut, states, moves, counter, np.arange(len(states))) > -_FLAT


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


def _slopes(masses: Floats, width: int, levels: Integers, drift: Floats) -> Floats:
    """Of the logarithm of the weight. `masses` are of three bands, and the last begins at `levels[0]`."""
    earlier, slope = np.diff(np.log(masses + LEAST_WEIGHT)) / width
    pushed = slope + np.maximum(drift - drift[0], 0)
    if not (earlier < slope < 0 and levels[0] > width):
        return pushed
    # 0 for a geometric tail, and 1 for a power law.
    slackening = min(math.log(earlier / slope) / math.log(levels[0] / (levels[0] - width)), 1.0)
    return np.maximum(pushed, slope * (levels / levels[0]) ** -slackening)


@np.errstate(all="ignore")
def _drift(
    uncut: RuleDynamics, probes: PackedStates, moves: Moves, counter: int, level_of: Integers
) -> Floats:
    """By level, the slope of the logarithm of the weight, as it would be if nothing else changed."""
    level, rate = level_of[moves.source], np.nan_to_num(moves.value).clip(0, _LARGEST_RATE)
    steps = moves.targets.counts[:, counter] - probes.counts[moves.source, counter]
    steps[uncut.rules.powers[moves.term] > 0] = 0
    sizes = np.maximum(steps, 0), np.maximum(-steps, 0), steps.astype(float) ** 2
    up, down, spread = (np.bincount(level, rate * size, level_of[-1] + 1) for size in sizes)
    return np.nan_to_num((np.log(up) - np.log(down)) * (up + down) / spread).clip(
        -_LARGEST_LOGARITHM, _LARGEST_LOGARITHM
    )


def _extrapolated(levels: Integers, slopes: Floats, first: float) -> Floats:
    """The weight from each level to the next, given that of the first value."""
    lengths = np.diff(levels, append=levels[-1] * _GROWTH)
    logarithms = np.append(0, np.cumsum(slopes * lengths)[:-1]) + np.maximum(slopes, 0) * lengths
    return np.exp(np.minimum(logarithms + math.log(first), 0)) * lengths


@np.errstate(over="ignore")
def _sums(uncut: RuleDynamics, probes: PackedStates, weights: Floats) -> Floats:
    used = np.flatnonzero(weights > LEAST_WEIGHT)
    sums = np.zeros(uncut.width)
    for states, (source, entry, _, value) in uncut.observable_rows(probes[used], is_checked=False):
        sizes = np.abs(np.nan_to_num(value, posinf=0, neginf=0))
        sums += np.bincount(entry, weights[used[states.start + source]] * sizes, len(sums))
    return sums
