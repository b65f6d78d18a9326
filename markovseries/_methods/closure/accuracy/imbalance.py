"""How far a closure is from steady. With rates over many decades, an iteration can stall on its way."""

import numpy as np

from markovseries._methods.closure.system import System
from markovseries._methods.closure.windows.cell_sets import bits

_ROUNDING = 1e-13  # of a running total


def imbalance(system: System) -> float:
    """The largest net flow of one kind into the sites up to some site, as a share of all flow in and out."""
    cells, sites = system.model.cells, system.model.sites
    net, gross = np.zeros((2, cells.kinds, sites))
    for shape, origins, weights, *_ in system.model.moves:
        flows, gained = weights * system.joint(shape, origins), [0] * cells.kinds
        for cell in bits(shape.takes | shape.puts):
            (site, kind), step = divmod(cell, cells.kinds), 1 if shape.puts >> cell & 1 else -1
            by_site = np.bincount(origins + site, flows, sites)
            net[kind] += step * by_site
            gross[kind] += (abs(gained[kind] + step) - abs(gained[kind])) * by_site
            gained[kind] += step
    net, gross = net.cumsum(axis=1), gross.cumsum(axis=1)
    return float((np.abs(net) / (gross + _ROUNDING * gross.max(axis=1, keepdims=True) + 1e-300)).max())
