"""Recognise a terminating series: one that ends, because its arrivals never meet.

Of the counters that can affect an observable, call those *free* that the small parameter can reach, and the
others the environment. Suppose that the rules with the small parameter depend on the environment alone, and
every other rate is linear in the free counters. Then the descendants of each arrival ignore all others, and
the mean of a polynomial of degree d in the free counters is a polynomial of degree d in the arrival rates.
Only a counter's maximum can spoil that, and a Chernoff bound says how rarely it is reached.
"""

import math
from collections.abc import Collection

import numpy as np

from markovseries._base.types import Floats, Integers
from markovseries._compile.binding import RateTable
from markovseries._compile.formulas.trees import Node, walk
from markovseries._results.resummation.diagnostics import TILTS, Termination
from markovseries._states.dynamics import Dynamics
from markovseries._states.statespace import StateSpace

_NEGLIGIBLE = 1e-12  # of the first order's weight


def terminations_of(
    dynamics: Dynamics, space: StateSpace, coefficients: list[Floats]
) -> dict[str, Termination]:
    """The last order of each observable whose series is known to end."""
    if not dynamics.bound or dynamics.cells or len(coefficients) < 2:
        return {}
    bound, terminations = dynamics.bound, {}
    if bound.layout.prepared.truncated or not bound.space.counters:
        return {}
    active = [table for table in bound.rules if any((rates.weights != 0).any() for rates in table.rates)]
    counts = space.packed.counts[: space.within(1)]
    for name, output in bound.outputs.items():
        templates = [bound.table(instances) for instances, _ in output.templates]
        relevant = _upstream(set().union(*map(_read, templates)), active)
        rules = [table for table in active if _changed(table) & relevant]
        free = _free_counters(rules) & relevant
        highest = max((rates.power for table in rules for rates in table.rates), default=0)
        last = max((_order_of(template, free, highest) for template in templates), default=0)
        is_linear = all(_is_linear(table, free) for table in rules if _changed(table) & free)
        starts_empty = not counts[: space.within(0)][:, sorted(free)].any()
        if output.cumulant > 1 or last == math.inf or not (is_linear and starts_empty):
            continue
        capped = [k for k in sorted(free) if bound.space.maxima[k] < math.inf]
        environment = np.unique(counts[:, sorted(relevant - free)], axis=0, return_inverse=True)[1].ravel()
        log_mgf = []
        for k in capped:
            headroom = bound.space.maxima[k] - max(table.instances.counts_put[k] for table in rules)
            log_mgf.append(_log_mgf(counts[:, k], headroom, environment, coefficients))
        if np.isfinite(log_mgf).all() and (highest == 1 or not capped):
            terminations[name] = Termination(int(last), np.reshape(log_mgf, (-1, len(TILTS))))
    return terminations


def _log_mgf(counts: Integers, most: float, environment: Integers, coefficients: list[Floats]) -> Floats:
    """log E[exp(tilt * count / most)] / small for each tilt, in the worst environment.

    It is infinite if one arrival alone can pass `most`, since it leaves no trace beyond the maximum.
    """
    weights = np.where(counts > 0, coefficients[1], 0.0)
    if most < 1 or not weights[counts > most].sum() < _NEGLIGIBLE * weights.sum():
        return np.full(len(TILTS), math.inf)
    shares = np.bincount(environment[: len(coefficients[0])], coefficients[0], environment.max() + 1)
    shares = np.maximum(shares, np.finfo(float).tiny)
    tilted = (weights * np.expm1(tilt * np.minimum(counts / most, 1)) for tilt in TILTS)
    with np.errstate(over="ignore"):
        return np.array([(np.bincount(environment, each) / shares).max() for each in tilted])


def _upstream(counters: set[int], rules: list[RateTable]) -> set[int]:
    """These counters, and all that can affect them."""
    while more := set().union(*(_read(table) for table in rules if _changed(table) & counters)) - counters:
        counters = counters | more
    return counters


def _changed(table: RateTable) -> set[int]:
    return set(np.flatnonzero(np.subtract(table.instances.counts_put, table.instances.counts_taken)).tolist())


def _read(table: RateTable) -> set[int]:
    """The counters that decide its value, or whether it can fire."""
    factors = (factor for rates in table.rates for factor in rates.factors or ())
    in_rates = {node.args[0] for factor in factors for node in walk(factor) if node.op == "count"}
    instances = table.instances
    limits = zip(instances.counts_taken, instances.counts_put, instances.space.maxima, strict=True)
    return in_rates | {k for k, (need, gain, most) in enumerate(limits) if need or (gain and most < math.inf)}


def _free_counters(rules: list[RateTable]) -> set[int]:
    """The counters changed by a rule with the small parameter, or by one that reads a free counter."""
    free = set().union(*(_changed(table) for table in rules if any(rates.power for rates in table.rates)))
    while more := set().union(*(_changed(table) for table in rules if _read(table) & free)) - free:
        free |= more
    return free


def _is_linear(table: RateTable, free: set[int]) -> bool:
    """Whether the rule is an arrival, or an act of one individual at a rate of its own."""
    needed = [k for k in free for _ in range(table.instances.counts_taken[k])]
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


def _order_of(table: RateTable, free: set[int], highest: int) -> float:
    """The last order of an observed term's series. A rule's needs are implied by its rate."""
    if table.instances.template.is_rule and not _is_linear(table, free) and _read(table) & free:
        return math.inf
    factors = ((rates.power, factor) for rates in table.rates for factor in rates.factors or [1])
    return max((power + highest * _degree(factor, free) for power, factor in factors), default=0)


def _degree(factor: object, free: set[int]) -> float:
    """The degree of a factor in the free counters, which is infinite if it is no polynomial."""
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
