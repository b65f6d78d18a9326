"""The moves that one window sees, and their weights at each site.

Most weights are fixed. One end of a far jump has the rate times the chance of the other end. A change of the
counters out of an anchor's reach has the sum, over the places out of reach, of the rate times its chance.
"""

from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from markovseries._base.types import Floats, Integers
from .local_model import LocalModel, Placed, parts_of
from .patterns import Shape
from .window import Window
from .window_balance import offsets_within_reach

_MOST_RARE = 4  # sites of a move that is left out elsewhere
_SQUARINGS = 100

Chances = Callable[[Shape, Integers], Floats]  # of a pattern at these origins, given its environment


class Jump(NamedTuple):
    """One end of a jump that is too long for the window. Its ends count as independent."""

    shape: Shape
    origins: Integers
    weights: Floats
    other: tuple[Shape, Integers]


class Weights:
    """The weights as a `table`, with a column for each move and a row for each origin from `-margin` on."""

    def __init__(self, model: LocalModel, length: int, margin: int) -> None:
        self._model, self._margin = model, margin
        self.switches = [placed for placed in model.moves if placed.shape.before != placed.shape.after]
        self.jumps = [jump for placed in model.moves for jump in jumps_of(placed, model, length)]
        near = [placed for placed in model.moves if 0 < model.cells.span(placed.shape.cells) <= length]
        self._origins: dict[Shape, list[int]] = defaultdict(list)
        for moves in (near, self.jumps):
            for move in moves:
                self._origins[move.shape] += move.origins[: _MOST_RARE + 1].tolist()
        # A change of the counters by a move out of reach is a move with no cells, at the anchor's own site.
        self._origins |= {bare(placed.shape): list(range(_MOST_RARE + 1)) for placed in self.switches}
        self.moves = {shape: n for n, shape in enumerate(sorted(self._origins))}
        self.is_rare = tuple(len(self._origins[shape]) <= _MOST_RARE for shape in self.moves)
        self._fixed = np.zeros((model.sites + 2 * margin, len(self.moves)))
        for shape, origins, weights, *_ in near:
            np.add.at(self._fixed[:, self.moves[shape]], margin + origins, weights)
        self.table = self._fixed.copy()

    def levels(self, reaches: Integers) -> Integers:
        """The level of `Tables` up to which each site needs the flows."""
        levels = np.zeros(self._model.sites, np.int64)
        rare = [n for origins in self._origins.values() if len(origins) <= _MOST_RARE for n in origins]
        for level, (least, greatest) in enumerate(reaches.tolist()):
            for origin in rare:
                levels[max(origin - greatest, 0) : max(origin - least + 1, 0)] = level
        return levels

    def inertia(self) -> Floats:
        """The inverse of each site's stable time step, which is half the wait for any nearby move."""
        cells = self._model.cells
        is_in_place = [
            shape.takes.bit_count() == shape.puts.bit_count() and cells.span(shape.takes | shape.puts) <= 1
            for shape in self.moves
        ]
        rates = self._fixed[:, ~np.array(is_in_place, bool)].sum(axis=1)
        for jump in self.jumps:
            np.add.at(rates, self._margin + jump.origins, jump.weights)
        nearby = ndimage.maximum_filter1d(rates, 4 * cells.footprint + 1)
        return 2 * nearby[self._margin : -self._margin]

    def update(self, chances: Chances, window: Window) -> Floats:
        """Set the weights that depend on the solution. Returns the probability of each environment."""
        self.table[:] = self._fixed
        for jump in self.jumps:
            column = self.table[:, self.moves[jump.shape]]
            np.add.at(column, self._margin + jump.origins, jump.weights * chances(*jump.other))
        sites, rates = self._model.sites, np.zeros((len(self._model.environments),) * 2)
        for shape, origins, weights, *_ in self.switches:
            flows = weights * chances(shape, origins)
            by_origin = np.bincount(self._margin + origins, flows, len(self.table))
            rates[shape.before, shape.after] += by_origin.sum()
            out_of_reach = np.full(sites, by_origin.sum())
            for offset in offsets_within_reach(shape, window) if shape.cells else ():
                out_of_reach -= by_origin[self._margin + offset :][:sites]
            self.table[self._margin : -self._margin, self.moves[bare(shape)]] += np.maximum(out_of_reach, 0)
        return _long_run(rates)

    @property
    def are_fixed(self) -> bool:
        return not self.jumps and not any(placed.shape.cells for placed in self.switches)


def jumps_of(placed: Placed, model: LocalModel, length: int) -> list[Jump]:
    parts = [(part, placed.origins + at) for part, at in parts_of(placed.shape, model.cells, length)]
    if len(parts) == 1:
        return []
    return [Jump(*own, placed.weights, other) for own, other in (parts, parts[::-1])]


def bare(shape: Shape) -> Shape:
    """A move's change of the counters alone."""
    return Shape(0, 0, 0, 0, shape.before, shape.after)


def _long_run(rates: Floats) -> Floats:
    """The long-run distribution from the first state, by squaring one step. Some may not be reached yet."""
    totals = rates.sum(axis=1)
    if not totals.any():
        return np.eye(len(rates))[0]
    step = (rates + np.diag(2 * totals.max() - totals)) / (2 * totals.max())
    for _ in range(_SQUARINGS):
        step = step @ step
        step /= step.sum(axis=1, keepdims=True)
    return step[0]
