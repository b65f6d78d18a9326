"""The closure's equations. They are the same at every site, but for the weights of the moves.

Let q_j(c) be the probability of a particle at site j, the anchor, with the arrangement and environment c in
its window of W sites. In the steady state each is left as often as it is entered:

    q_j(c) * sum(rate(j, c, move)) = sum(q_k(b) * rate(k, b, move)) over the moves from (k, b) to (j, c)
    rate(k, b, move) = weight(move) * P(behind | b) * P(ahead | b)

Here k = j, unless the move puts a new anchor at j. Then k is the foremost particle that it needs. An entry
that needs none has P(environment) for q_k(b), and the chance of the window's arrangement as a factor.

`behind` and `ahead` are what a move asks of cells outside the window, or what a new anchor sees there.
Each is taken to depend only on the part of b that is *seen* in one window together with it:

    P(outside | b) = P(outside and seen) / P(seen)

Both of these fit into a window, and so are sums and differences of unknowns. That closes the equations.
"""

from collections.abc import Iterator
from typing import NamedTuple

from .cell_sets import bits
from .patterns import Shape
from .window import Form, Window


class Ratio(NamedTuple):
    """A conditional probability, joint / given."""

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
    """One term of the balance: a rate times the unknown in its source."""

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
        """The flows in which the move changes what stands in an anchor's window."""
        window, shape = self.window, shape.moved(self.cells, self.anchor + offset)
        changes = (shape.takes | shape.puts) & window.inside or shape.before != shape.after
        for state, particles in self._matching(shape) if changes else ():
            ratios = self.outside(shape.present, shape.absent, particles, shape.before)
            after = (particles & ~shape.takes | shape.puts) & window.inside
            yield Flow(Rate(move, offset, ratios), state, window.number.get((after, shape.after)), None)

    def _arrivals(self, move: int, shape: Shape, site: int) -> Iterator[Flow]:
        """The flows to a new anchor at `site`, from the foremost particle that the move needs."""
        cells, window = self.cells, self.window
        offset = -cells.last_site(shape.present)
        shape, step = shape.moved(self.cells, self.anchor + offset), site + offset
        new_window = cells.shifted(window.inside, step)
        for state, particles in self._matching(shape):
            known = window.inside | shape.cells | cells.excluded(particles | shape.puts | shape.present)
            unknown = new_window & ~known
            for others in cells.arrangements(unknown):
                present, absent = shape.present | others, shape.absent | unknown & ~others
                ratios = self.outside(present, absent, particles, shape.before)
                after = ((particles | others) & ~shape.takes | shape.puts) & new_window
                target = window.number[cells.shifted(after, -step), shape.after]
                yield Flow(Rate(move, offset, ratios), state, target, step)

    def _entries(self, move: int, shape: Shape, site: int) -> Iterator[Flow]:
        """The flows to a new anchor at `site`, by a move that needs no particle."""
        window, shape, environment = self.window, shape.moved(self.cells, self.anchor - site), shape.before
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

        def ratio(part: int, seen: int, is_ahead: bool) -> Ratio:
            filled, empty = particles & seen, seen & ~particles
            given = self.window.probability(filled, empty, environment)
            joint = self.window.probability(filled | present & part, empty | absent & part, environment)
            return Ratio(joint, given, float(not present & part), is_ahead)

        ratios = []
        if behind := outside & cells.between(0, self._rear):
            seen = cells.between(self._rear, cells.first_site(behind) + length - 1)
            # What the foremost particle there sees behind itself does not depend on what is ahead of it.
            if particles & seen:
                seen = cells.between(self._rear, cells.last_site(particles & seen))
            ratios.append(ratio(behind, seen, is_ahead=False))
        if ahead := outside & ~behind:
            seen = cells.between(cells.last_site(ahead) - length + 1, self.anchor)
            ratios.append(ratio(ahead, seen, is_ahead=True))
        return tuple(ratios)


def offsets_within_reach(shape: Shape, window: Window) -> range:
    """The origins, from the anchor, at which a shape is not taken to be independent of the window."""
    if not (span := window.cells.span(shape.cells)):
        return range(1)
    # A change of the counters matters to the anchor wherever it happens.
    return range(2 - window.length - span, 1 if shape.before == shape.after else window.length - span + 1)
