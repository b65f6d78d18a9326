"""Recognise a model whose series end: arrivals that never meet.

Call a counter *free* if the small parameter can reach it, and the others the environment. Suppose that
the rules with the small parameter depend on the environment alone, and every other rate is linear in
the free counters. Then each arrival founds a family that ignores all others, and the mean of a
polynomial of degree d in the free counters is a polynomial of degree d in the arrival rates.
Only a counter's maximum can spoil that, and a Chernoff bound says how rarely it is reached.
"""

from __future__ import annotations

import math
from collections.abc import Collection

import numpy as np

from .._compilation.dynamics import Dynamics, RuleDynamics
from .._compilation.formulas import Node, walk
from .._compilation.statespace import StateSpace
from .._compilation.tables import Table
from .._results.gauge import Independence
from .._types import Floats

_TILTS = 2.0 ** np.arange(0, 7, 0.5)  # of the Chernoff bound, in units of 1 / maximum


def independence_of(dynamics: Dynamics, space: StateSpace, coefficients: Floats) -> Independence | None:
    """None unless the model's arrivals are independent."""
    if not isinstance(dynamics, RuleDynamics) or dynamics.has_lattice:
        return None
    tables = dynamics.tables
    rules = [table for table in tables.rules if any((rates.weights != 0).any() for rates in table.rates)]
    free = _free_counters(rules)
    highest = max((rates.power for table in rules for rates in table.rates), default=0)
    if tables.layout.prepared.truncated or not 0 < highest < len(coefficients):
        return None
    if not all(_is_linear(table, free) for table in rules if _changed(table) & free):
        return None
    counts = np.array([state[1] for state in space.states])  # type: ignore[index]
    if counts[space.depth == 0][:, sorted(free)].any():
        return None
    degrees = dict.fromkeys(tables.outputs, 0.0)
    for name, output in tables.outputs.items():
        for placed, _ in output.terms:
            degrees[name] = max(degrees[name], _order_of(tables.table(placed), free, highest))
    last_orders = {name: int(order) for name, order in degrees.items() if order < math.inf}
    capped = [k for k in sorted(free) if tables.space.maxima[k] < math.inf]
    if capped and highest > 1:
        return None
    environment = np.unique(np.delete(counts, sorted(free), axis=1), axis=0, return_inverse=True)[1].ravel()
    slopes = np.zeros((len(capped), len(_TILTS)))
    for row, k in zip(slopes, capped, strict=True):
        for n, tilt in enumerate(_TILTS):
            # log E[exp(tilt * count / maximum)] is at most this times the small parameter.
            tilted = coefficients[1] * np.expm1(tilt * counts[:, k] / max(tables.space.maxima[k], 1))
            row[n] = np.max(np.bincount(environment, tilted) / np.bincount(environment, coefficients[0]))
        # An arrival that meets the maximum on its own leaves no trace beyond it.
        reached = counts[:, k] + max(table.placed.gains[k] for table in rules) > tables.space.maxima[k]
        if not coefficients[1][reached].sum() < 1e-12 * coefficients[1][counts[:, k] > 0].sum():
            return None
    return Independence(last_orders, slopes, _TILTS) if np.isfinite(slopes).all() else None


def _changed(table: Table) -> set[int]:
    return set(np.flatnonzero(np.subtract(table.placed.gains, table.placed.needs)).tolist())


def _read(table: Table) -> set[int]:
    factors = (factor for rates in table.rates for factor in rates.factors or ())
    in_rates = {node.args[0] for factor in factors for node in walk(factor) if node.op == "count"}
    return in_rates | set(np.flatnonzero(table.placed.needs).tolist()) | _changed(table)


def _free_counters(rules: list[Table]) -> set[int]:
    """Those that a rule with the small parameter changes, or a rule that depends on a free counter."""
    free = set().union(*(_changed(table) for table in rules if any(rates.power for rates in table.rates)))
    while more := set().union(*(_changed(table) for table in rules if _read(table) & free)) - free:
        free |= more
    return free


def _is_linear(table: Table, free: set[int]) -> bool:
    """Whether the rule is an arrival, or an act of one individual at a rate of its own."""
    needed = [k for k in free for _ in range(table.placed.needs[k])]
    for rates in table.rates:
        for factor in rates.factors or [1]:
            if rates.power:
                if needed or _degree(factor, free):
                    return False
            elif len(needed) > 1 or not _is_proportional(factor, needed or free, free):
                return False
    return True


def _is_proportional(factor: object, counters: Collection[int], free: set[int]) -> bool:
    """Whether `factor` is linear in `counters` with no constant term, and has no other free counter."""
    if not isinstance(factor, Node):
        return factor == 0
    if factor.op == "count":
        return factor.args[0] in counters
    varying = [arg for arg in factor.args if _degree(arg, free)]
    if factor.op == "+":
        return all(_is_proportional(arg, counters, free) for arg in factor.args)
    if factor.op == "if":
        test, *branches = factor.args
        return not _degree(test, free) and all(_is_proportional(arg, counters, free) for arg in branches)
    is_scaled = factor.op == "*" or (factor.op == "/" and not _degree(factor.args[1], free))
    return is_scaled and len(varying) == 1 and _is_proportional(varying[0], counters, free)


def _order_of(table: Table, free: set[int], highest: int) -> float:
    """The last order of an observed term's series. A rule's needs are implied by its rate."""
    if table.placed.term.is_rule and not _is_linear(table, free) and _read(table) & free:
        return math.inf
    factors = ((rates.power, factor) for rates in table.rates for factor in rates.factors or [1])
    return max((power + highest * _degree(factor, free) for power, factor in factors), default=0)


def _degree(factor: object, free: set[int]) -> float:
    """As a polynomial in the free counters, and infinite if it is none."""
    if not isinstance(factor, Node):
        return 0
    if factor.op == "count":
        return int(factor.args[0] in free)
    degrees = [_degree(arg, free) for arg in factor.args]
    if not any(degrees):
        return 0
    if factor.op == "*":
        return sum(degrees)
    if factor.op == "+" or (factor.op == "if" and not degrees[0]) or (factor.op == "/" and not degrees[1]):
        return max(degrees)
    exponent = factor.args[-1]
    if factor.op == "pow" and isinstance(exponent, int) and exponent >= 0:
        return degrees[0] * exponent
    return math.inf
