"""Show that without the small parameter every state empties, at every size.

Then a state of n particles starts at order n, as the balance equations assume, and they have one solution.
It is enough that on each lattice the leading particle can always work its way to an exit by itself.
"""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import networkx as nx
import sympy

from markovseries._base.types import Expression
from markovseries._model.variables import Kind, Lattice, Occupancy
from markovseries._symbolic.algebra.positivity import is_positive
from markovseries._symbolic.algebra.regions import Region, Undecided, cases, when
from .lattice_balance import Balance, Counts

_SITE = sympy.Dummy("i")


def check_emptying(balance: Balance, region: Region) -> None:
    emptied: list[Lattice | None] = []
    while waiting := [lattice for lattice in balance.lattices if lattice not in emptied]:
        found = [
            each for each in waiting if any(_empties(balance, region, each, way, emptied) for way in (1, -1))
        ]
        if not found:
            raise Undecided("the leading particle is not sure to leave when the small parameter is 0")
        emptied += found


def _empties(
    balance: Balance, region: Region, lattice: Lattice | None, way: int, emptied: list[Lattice | None]
) -> bool:
    """A move to a lattice that is known to drain counts as an exit."""
    links: list[tuple[Hashable, Hashable]] = []
    amounts = []

    def seen_by(leader: Occupancy, counts: Counts) -> Any:
        def occupancy(kind: Kind, site: Expression) -> Expression:
            unknown = sympy.Dummy(nonnegative=True)
            if kind.lattice != lattice:
                return unknown
            return when(way * (site - _SITE) < 0, unknown, when(sympy.Eq(site, _SITE), int(kind == leader)))

        return lambda rate: balance.at(rate, (), counts, occupancy)

    for (leader,), counts in balance.states([_SITE]):
        if (kind := leader.kind_of).lattice != lattice:
            continue
        here = balance.on_lattice([leader])
        links.append(("occurs", (kind, counts)))
        amounts.append(when(here & balance.is_put(leader), 1))
        for flow in balance.flows((leader,), counts, inward=False, rate_at=seen_by(kind, counts)):
            if flow.power or flow.loops or not _is_decidable(flow.rate, region):
                continue
            after = flow.other[0] if flow.other else None
            if after is None or after.kind_of.lattice in emptied:
                links.append(((kind, counts), "onward"))
                amounts.append(when(here, flow.rate))
            elif after.kind_of.lattice == lattice and (way > 0 or after.kind_of.size == kind.size):
                step = way * (after.site - _SITE)
                links += [((kind, counts), "onward"), ((kind, counts), (after.kind_of, flow.counts))]
                amounts += [when(here & (step > 0), flow.rate), when(here & sympy.Eq(step, 0), flow.rate)]
    for part, found in cases(sympy.Tuple(*amounts), region.within(variables=[_SITE])):
        graph = nx.DiGraph([link for link, rate in zip(links, found, strict=True) if is_positive(rate, part)])
        graph.add_nodes_from(["occurs", "onward"])
        if not set(graph["occurs"]) <= nx.ancestors(graph, "onward"):
            return False
    return True


def _is_decidable(rate: Expression, region: Region) -> bool:
    """A guard on the particles behind the leader is not, and such a move cannot be relied on."""
    try:
        return bool(cases(rate, region.within(variables=[_SITE])))
    except Undecided:
        return False
