"""Show that without the small parameter every state empties, at every size.

Then a state of n particles starts at order n, as the balance equations assume, and they have one solution.
It is enough that on each lattice the leading particle can always work its way to an exit by itself.
"""

from collections.abc import Hashable
from functools import partial

import networkx as nx
import sympy

from markovseries._base.types import Expression
from markovseries._model.variables import Kind, Lattice, Occupancy
from markovseries._symbolic.algebra.positivity import is_positive
from markovseries._symbolic.algebra.regions import Region, Undecided, cases, when
from .lattice_balance import Balance

_SITE = sympy.Dummy("i")


def check_emptying(balance: Balance, region: Region) -> None:
    """Raise Undecided unless the lattices empty one after another, each to the right or to the left."""
    emptied: list[Lattice | None] = []
    while waiting := [lattice for lattice in balance.lattices if lattice not in emptied]:
        empties = partial(_empties, balance, region.within(variables=[_SITE]), emptied)
        found = [lattice for lattice in waiting if empties(lattice, 1) or empties(lattice, -1)]
        if not found:
            raise Undecided("the leading particle is not sure to leave when the small parameter is 0")
        emptied += found


def _empties(
    balance: Balance, region: Region, emptied: list[Lattice | None], lattice: Lattice | None, way: int
) -> bool:
    """Whether the leader can always step in the direction `way`, or exit, perhaps to an `emptied` lattice.

    At each site, every (kind, counts) that "occurs" needs a path of positive rates to "onward".
    """
    rates: list[tuple[tuple[Hashable, Hashable], Expression]] = []  # of each edge
    for (leader,), counts in balance.states([_SITE]):
        if leader.kind_of.lattice != lattice:
            continue
        node, here = (leader.kind_of, counts), balance.on_lattice([leader])
        rates.append((("occurs", node), when(here & balance.is_put(leader), 1)))
        for flow in balance.flows([leader], counts, inward=False, occupation=partial(_around, leader, way)):
            if flow.power or flow.loops or not _is_decidable(flow.rate, region):
                continue
            after = flow.other[0] if flow.other else None
            if after is None or after.kind_of.lattice in emptied:
                rates.append(((node, "onward"), when(here, flow.rate)))
            elif after.kind_of.lattice == lattice and (way > 0 or after.kind_of.size == leader.kind_of.size):
                step = way * (after.site - _SITE)
                rates.append(((node, "onward"), when(here & (step > 0), flow.rate)))
                in_place = when(here & sympy.Eq(step, 0), flow.rate)
                rates.append(((node, (after.kind_of, flow.counts)), in_place))
    edges, formulas = zip(*rates, strict=True)
    for part, found in cases(sympy.Tuple(*formulas), region):
        graph = nx.DiGraph([edge for edge, rate in zip(edges, found, strict=True) if is_positive(rate, part)])
        graph.add_nodes_from(["occurs", "onward"])
        if not set(graph["occurs"]) <= nx.ancestors(graph, "onward"):
            return False
    return True


def _around(leader: Occupancy, way: int, kind: Kind, site: Expression) -> Expression:
    """The occupation of a site: 0 ahead of the leader, and unknown behind it and on other lattices."""
    unknown = sympy.Dummy(nonnegative=True)
    if kind.lattice != leader.kind_of.lattice:
        return unknown
    return when(way * (site - _SITE) < 0, unknown, when(sympy.Eq(site, _SITE), int(kind == leader.kind_of)))


def _is_decidable(rate: Expression, region: Region) -> bool:
    """Whether `rate` splits into cases. One with a guard on the particles behind the leader does not."""
    try:
        return bool(cases(rate, region))
    except Undecided:
        return False
