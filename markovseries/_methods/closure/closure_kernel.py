"""One sweep of the closure along the lattice. It conserves a forward flow, even before convergence.

Each site in turn solves the balance of `window_balance`, with its rates and all other sites held fixed:

    q(c) = (inertia * q_before(c) + sum(rate * q(b)) over the flows from b into c) / (inertia + sum(rate out))

That is an implicit step in time of length 1 / inertia, or with an inertia of 0 the steady state.
"""

from typing import NamedTuple

import numpy as np

from markovseries._base.jit import kernel
from markovseries._base.tiers import OPTIONS, helper
from markovseries._base.types import Floats, Integers
from .windows.flow_tables import AHEAD, BEHIND, GIVEN, JOINT, LISTS_PER_RATIO, Flows, Tables
from .windows.window import FlatForms

_FEW_RETURNS, _MOST_PASSES = 0.1, 20  # Flows to earlier states, as a share of the arrivals, need more passes.
_TINY = 1e-300
_LEAST_SHARE = 0.01  # to start from, since a share of 0 would stay 0


class Unknowns(NamedTuple):
    """Flat arrays with a row for each site, and `margin` rows of empty sites at both ends."""

    values: Floats  # the columns of a `Window`
    ratios: Floats
    shares: Floats  # for each form of each ratio, what is left of its plus terms after the minus terms


class Scratch(NamedTuple):
    rates: Floats
    loss: Floats
    arriving: Floats
    gain: Floats
    before: Floats


@helper
def _sum(tables: Tables, values: Floats, form: int) -> float:
    total = 0.0
    for k in range(tables.term_starts[form], tables.term_starts[form + 1]):
        total += values[tables.terms[k]]
    return total


@helper
def _chance(joint: float, given: float, default: float) -> float:
    """joint / given. Where differences put that out of range it stays continuous, or it would not settle."""
    if joint > 0:
        return joint / max(given, joint)
    if given < joint:
        return 1 - joint / given
    return 0.0 if given > joint or joint < 0 else default


@helper
def _add(flows: Flows, count: int, rates: Floats, values: Floats, gain: Floats) -> float:
    """Add the first `count` flows to their targets' `gain`, and return their sum."""
    total = 0.0
    for k in range(np.uint64(count)):
        flow = rates[flows.rate[k]] * values[flows.source[k]]
        gain[flows.target[k]] += flow
        total += flow
    return total


@helper
def _solve_site(
    tables: Tables, scratch: Scratch, values: Floats, own: Floats, level: int, inertia: float
) -> float:
    """Solve one site's `own` unknowns, and return their change. `values` begin `margin` sites behind."""
    rates, loss, arriving, gain, before = scratch
    states, advances, losses = np.uint64(tables.states), tables.advances, tables.losses
    supply = 0.0
    for state in range(states):
        before[state], loss[state], arriving[state] = own[state], inertia + _TINY, inertia * own[state]
        supply += arriving[state]
    for k in range(np.uint64(losses.counts[level])):
        loss[losses.target[k]] += rates[losses.rate[k]]
    supply += _add(tables.arrivals, tables.arrivals.counts[level], rates, values, arriving)
    for state in range(states):
        loss[state], gain[state] = 1 / loss[state], arriving[state]
    returned, scale = _add(tables.returns, tables.returns.counts[level], rates, values, gain), 1.0
    for done in range(1, _MOST_PASSES + 1):
        for state in range(states):
            total = gain[state]
            for k in range(tables.advance_starts[state, 0], tables.advance_starts[state, 1 + level]):
                total += rates[advances.rate[k]] * values[advances.source[k]]
            own[state], gain[state] = total * loss[state], 0.0
        # Scale the weights so that as many anchors leave as arrive.
        returning = _add(tables.returns, tables.returns.counts[level], rates, values, gain)
        leaving = supply + returned - returning
        scale = supply / leaving if leaving > 0 else 1.0
        returned = returning * scale
        if returned <= _FEW_RETURNS * done * supply:
            break
        for state in range(states):
            gain[state] = gain[state] * scale + arriving[state]
    change = 0.0
    for state in range(states):
        own[state] *= scale
        change += abs(own[state] - before[state])
    _fill_sums(tables, own)
    return change


@helper
def _fill_sums(tables: Tables, own: Floats) -> None:
    for k in range(len(tables.sums)):
        whole, left, right = tables.sums[k, 0], tables.sums[k, 1], tables.sums[k, 2]
        own[whole] = own[left] + own[right]


@helper
def _relaxed(tables: Tables, values: Floats, form: int, shares: Floats, place: int, step: float) -> float:
    """A difference of two sums. With a `step` below 1 it is approached in a way that keeps it positive."""
    plus, minus = _sum(tables, values, form), _sum(tables, values, form + 1)
    if step == 1:
        shares[place] = max(1 - minus / plus, _LEAST_SHARE) if plus > 0 else 1.0
        return max(plus - minus, 0.0)
    kept = shares[place] * plus
    share = kept / (kept + minus) if minus > 0 else 1.0
    shares[place] += step * (share - shares[place])
    return share * plus


@kernel(fastmath={"contract", "reassoc"}, **OPTIONS)
def sweep(
    tables: Tables,
    unknowns: Unknowns,
    weights: Floats,
    levels: Integers,
    scratch: Scratch,
    inertia: Floats,
    step: float,
    solves: bool,
) -> float:
    """Solve each site in turn, if it `solves`. Then take the ratios that look ahead a `step` further.

    All arrays by site are flat. `inertia` is the inverse of each site's time step.
    Returns the relative change of the unknowns, in the L1 norm.
    """
    sites, rows = len(levels), len(levels) + 2 * tables.margin
    columns, count, moves = len(unknowns.values) // rows, len(tables.defaults), len(weights) // rows
    change = total = 0.0
    for site in range(0 if solves else sites):
        _fill_sums(tables, unknowns.values[(site + tables.margin) * columns :])
    for site in range(sites if solves else 0):
        level, near = levels[site], weights[site * moves :]
        values, ratios = unknowns.values[site * columns :], unknowns.ratios[site * count :]
        for ratio in range(tables.ratio_bounds[BEHIND, 0], tables.ratio_bounds[BEHIND, 1 + level]):
            lists = LISTS_PER_RATIO * ratio
            joint = _sum(tables, values, lists + JOINT) - _sum(tables, values, lists + JOINT + 1)
            given = _sum(tables, values, lists + GIVEN) - _sum(tables, values, lists + GIVEN + 1)
            ratios[tables.margin * count + ratio] = _chance(joint, given, tables.defaults[ratio])
        for k in range(np.uint64(tables.rate_counts[level])):
            weight, first, second = tables.rates[k, 0], tables.rates[k, 1], tables.rates[k, 2]
            scratch.rates[k] = near[weight] * ratios[first] * ratios[second]
        own = values[tables.margin * columns :]
        change += _solve_site(tables, scratch, values, own, level, inertia[site])
    for site in range(sites):
        values, row = unknowns.values[site * columns :], (site + tables.margin) * count
        for column in range(tables.margin * columns, tables.margin * columns + tables.states):
            total += values[np.uint64(column)]
        for ratio in range(tables.ratio_bounds[AHEAD, 0], tables.ratio_bounds[AHEAD, 1 + levels[site]]):
            lists, place = LISTS_PER_RATIO * ratio, 2 * (row + ratio)
            joint = _relaxed(tables, values, lists + JOINT, unknowns.shares, place, step)
            given = _relaxed(tables, values, lists + GIVEN, unknowns.shares, place + 1, step)
            chance = _chance(joint, given, tables.defaults[ratio])
            unknowns.ratios[row + ratio] += step * (chance - unknowns.ratios[row + ratio])
    return change / (total + _TINY)


@kernel(**OPTIONS)
def evaluate(terms: FlatForms, values: Floats, rows: Integers, found: Floats) -> None:
    """`found[n, k]` becomes form k, with its anchor in the row `rows[n]` of the values."""
    for n in range(len(rows)):
        for form in range(len(terms.starts) - 1):
            total = 0.0
            for k in range(np.uint64(terms.starts[form]), np.uint64(terms.starts[form + 1])):
                row, column = np.uint64(rows[n] + terms.offsets[k]), np.uint64(terms.columns[k])
                total += terms.signs[k] * values[row, column]
            found[n, form] = total
