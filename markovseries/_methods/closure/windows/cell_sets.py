"""Sets of cells as the bits of a whole number. Bit `site * kinds + kind` is that particle at that site."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass


def bits(cells: int) -> Iterator[int]:
    """The cells of a set, ascending."""
    while cells:
        lowest = cells & -cells
        yield lowest.bit_length() - 1
        cells ^= lowest


@dataclass(frozen=True)
class Cells:
    sizes: tuple[int, ...]  # by kind

    @functools.cached_property
    def kinds(self) -> int:
        return len(self.sizes)

    @functools.cached_property
    def footprint(self) -> int:
        return max(self.sizes)

    def between(self, first: int, last: int) -> int:
        """All cells of these sites."""
        first = max(first, 0)
        return (1 << (last + 1) * self.kinds) - (1 << first * self.kinds) if last >= first else 0

    def shifted(self, cells: int, sites: int) -> int:
        return cells << sites * self.kinds if sites >= 0 else cells >> -sites * self.kinds

    def first_site(self, cells: int) -> int:
        return ((cells & -cells).bit_length() - 1) // self.kinds

    def last_site(self, cells: int) -> int:
        return (cells.bit_length() - 1) // self.kinds

    def span(self, cells: int) -> int:
        return self.last_site(cells) - self.first_site(cells) + 1 if cells else 0

    def excluded(self, particles: int) -> int:
        """The cells that overlap one of these, their own included."""
        found = 0
        for site, kind in (divmod(cell, self.kinds) for cell in bits(particles)):
            found |= self.shifted(self._overlapping[kind], site - self.footprint)
        return found

    @functools.cached_property
    def _overlapping(self) -> list[int]:
        """The cells that overlap a particle at the site `footprint`, by its kind."""
        return [
            sum(
                1 << (self.footprint + gap) * self.kinds + other
                for other, other_size in enumerate(self.sizes)
                for gap in range(1 - other_size, size)
            )
            for size in self.sizes
        ]

    def arrangements(self, free: int) -> Iterator[int]:
        """Every way to put particles into these cells."""
        yield 0
        for cell in bits(free):
            behind = free & ((1 << cell) - 1) & ~self.excluded(1 << cell)
            yield from (rest | 1 << cell for rest in self.arrangements(behind))


@functools.cache
def count_states(sizes: tuple[int, ...], window: int) -> int:
    """The arrangements on so many sites that have a particle on the last."""
    within = [1]  # by a number of sites, the arrangements in which no particle reaches past them
    for n in range(1, window):
        within.append(within[-1] + sum(within[n - size] for size in sizes if size <= n))
    return len(sizes) * within[-1]
