"""The balance of each unknown, which is the same at every site but for the weights.

A flow that needs cells outside its source's window takes their probability from another anchor, given as
much of the window as that anchor sees. Those conditional probabilities close the equations.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from .cell_sets import bits
from .patterns import Shape
from .window import Form, Window


class Ratio(NamedTuple):
    """A conditional probability."""

    joint: Form
    given: Form
    default: float  # where the condition never holds
    is_ahead: bool  # whether it reads sites that a sweep has not reached


class Rate(NamedTuple):
    """The weight of a move, times two conditional probabilities."""

    move: int
    offset: int  # of the move's origin from the source's anchor
    ratios: tuple[Ratio, ...]


class Flow(NamedTuple):
    rate: Rate
    source: int  # a column
    target: int | None  # a state; None if the anchor leaves
    step: int | None  # from the source's site to that of a new anchor; None if the anchor is the source's


class WindowBalance:
    def __init__(self, window: Window) -> None:
        self.window, self.cells, self.anchor = window, window.cells, window.anchor
        self._rear = self.anchor - window.length + 1
        self._excluded = {particles: self.cells.excluded(particles) for particles, _ in window.states}

    def flows(self, move: int, shape: Shape) -> Iterator[Flow]:
        cells = self.cells
        for offset in offsets_within_reach(shape, self.window):
            yield from self._at_anchor(move, offset, shape)
        vacated = {cell // cells.kinds for cell in bits(shape.takes)}
        for site in {cell // cells.kinds for cell in bits(shape.puts)} - vacated:
            yield from (self._arrivals if shape.present else self._entries)(move, shape, site)

    def _placed(self, shape: Shape, offset: int) -> Shape:
        return shape.moved(self.cells, self.anchor + offset)

    def _matching(self, shape: Shape) -> Iterator[tuple[int, int]]:
        """The states in which a placed shape may apply, with their particles."""
        needed, outside = shape.present & self.window.inside, shape.present & ~self.window.inside
        crowded = self.cells.excluded(shape.puts)
        for n, (particles, environment) in enumerate(self.window.states):
            if particles & needed != needed or particles & shape.absent or environment != shape.before:
                continue
            # A shape leaves out cells that lie off the lattice, where a state may still have a particle.
            if not outside & self._excluded[particles] and not particles & ~shape.takes & crowded:
                yield n, particles

    def _at_anchor(self, move: int, offset: int, shape: Shape) -> Iterator[Flow]:
        """The move changes what stands in the window."""
        window, shape = self.window, self._placed(shape, offset)
        changes = (shape.takes | shape.puts) & window.inside or shape.before != shape.after
        for state, particles in self._matching(shape) if changes else ():
            ratios = self.outside(shape.present, shape.absent, particles, shape.before)
            after = (particles & ~shape.takes | shape.puts) & window.inside
            yield Flow(Rate(move, offset, ratios), state, window.number.get((after, shape.after)), None)

    def _arrivals(self, move: int, shape: Shape, site: int) -> Iterator[Flow]:
        """It puts a new anchor at `site`. The source is the foremost particle that it needs."""
        cells, window = self.cells, self.window
        offset = -cells.last_site(shape.present)
        shape, step = self._placed(shape, offset), site + offset
        new_window = cells.shifted(window.inside, step)
        for state, particles in self._matching(shape):
            unknown = (
                new_window
                & ~window.inside
                & ~shape.cells
                & ~cells.excluded(particles | shape.puts | shape.present)
            )
            for others in cells.arrangements(unknown):
                ratios = self.outside(
                    shape.present | others, shape.absent | unknown & ~others, particles, shape.before
                )
                after = ((particles | others) & ~shape.takes | shape.puts) & new_window
                target = window.number[cells.shifted(after, -step), shape.after]
                yield Flow(Rate(move, offset, ratios), state, target, step)

    def _entries(self, move: int, shape: Shape, site: int) -> Iterator[Flow]:
        """It puts a new anchor at `site`, and needs no particle."""
        window, shape, environment = self.window, self._placed(shape, -site), shape.before
        free = window.inside & ~shape.absent & ~self.cells.excluded(shape.puts)
        for particles in self.cells.arrangements(free):
            joint = window.probability(particles, window.inside & ~particles, environment)
            inside = Ratio(joint, window.probability(0, 0, environment), float(not particles), True)
            ratios = (inside, *self.outside(0, shape.absent, particles, environment))
            target = window.number[(particles | shape.puts) & window.inside, shape.after]
            yield Flow(Rate(move, -site, ratios), window.environment_column(environment), target, 0)

    def outside(self, present: int, absent: int, particles: int, environment: int) -> tuple[Ratio, ...]:
        """The chances of the conditions behind the window and ahead of it, given its particles."""
        cells, length = self.cells, self.window.length
        outside = (present | absent & ~cells.excluded(particles | present)) & ~self.window.inside
        behind, ratios = outside & cells.between(0, self._rear), []
        if behind:
            seen = cells.between(self._rear, cells.first_site(behind) + length - 1)
            if (
                particles & seen
            ):  # What the foremost of them sees behind itself does not depend on what is ahead.
                seen = cells.between(self._rear, cells.last_site(particles & seen))
            ratios.append(
                self._ratio(present & behind, absent & behind, particles & seen, seen, environment, False)
            )
        if ahead := outside & ~behind:
            seen = cells.between(cells.last_site(ahead) - length + 1, self.anchor)
            ratios.append(
                self._ratio(present & ahead, absent & ahead, particles & seen, seen, environment, True)
            )
        return tuple(ratios)

    def _ratio(
        self, present: int, absent: int, particles: int, seen: int, environment: int, is_ahead: bool
    ) -> Ratio:
        given = self.window.probability(particles, seen & ~particles, environment)
        joint = self.window.probability(particles | present, seen & ~particles | absent, environment)
        return Ratio(joint, given, float(not present), is_ahead)


def offsets_within_reach(shape: Shape, window: Window) -> range:
    """The origins, from the anchor, at which a shape is not taken to be independent of the window."""
    if not (span := window.cells.span(shape.cells)):
        return range(1)
    # A change of the counters matters to the anchor wherever it happens.
    return range(2 - window.length - span, 1 if shape.before == shape.after else window.length - span + 1)
