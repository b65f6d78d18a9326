"""The states of a rule model, packed into arrays.

A state is stored as its counters, and the sorted cells in which it differs from a reference state. So a
few holes in a full lattice take as little room, and as little time, as a few particles on an empty one.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from markovseries._base.types import Configuration, Integers
from markovseries._compile.layout import runs


class Packed(NamedTuple):
    starts: Integers
    cells: NDArray[np.uint32]
    counts: Integers  # a row for each state


@dataclass(frozen=True, eq=False)
class PackedStates(Sequence[Configuration]):
    """A list of states. A number as index unpacks one, and a slice or an array gives packed states."""

    reference: tuple[int, ...]  # its occupied cells
    packed: Packed

    @classmethod
    def of(cls, states: Sequence[Configuration], reference: tuple[int, ...]) -> PackedStates:
        differing = [sorted(set(cells).symmetric_difference(reference)) for cells, _ in states]
        packed = Packed(
            np.cumsum([0, *map(len, differing)]),
            np.array([cell for cells in differing for cell in cells], np.uint32),
            np.array([counts for _, counts in states], np.int64),
        )
        return cls(reference, packed)

    @property
    def counts(self) -> Integers:
        return self.packed.counts

    @property
    def lengths(self) -> Integers:
        """In how many cells each state differs from the reference."""
        return np.diff(self.packed.starts)

    def __len__(self) -> int:
        return len(self.packed.counts)

    def __getitem__(self, which: Any) -> Any:
        starts, cells, counts = self.packed
        if isinstance(which, slice) and which.step is None:
            first, stop, _ = which.indices(len(self))
            own = starts[first : max(first, stop) + 1]
            return PackedStates(self.reference, Packed(own, cells, counts[which]))
        if isinstance(which, np.ndarray):
            lengths = starts[which + 1] - starts[which]
            _, places = runs(starts[which], lengths)
            own = np.append(0, np.cumsum(lengths))
            return PackedStates(self.reference, Packed(own, cells[places], counts[which]))
        number = range(len(self))[which]
        return self._unpacked(cells[starts[number] : starts[number + 1]].tolist(), counts[number].tolist())

    def __iter__(self) -> Iterator[Configuration]:
        starts, cells, counts = self.packed
        for start, stop, held in zip(starts[:-1].tolist(), starts[1:].tolist(), counts.tolist(), strict=True):
            yield self._unpacked(cells[start:stop].tolist(), held)

    def _unpacked(self, differing: list[int], counts: list[int]) -> Configuration:
        cells = sorted(set(differing).symmetric_difference(self.reference)) if self.reference else differing
        return tuple(cells), tuple(counts)

    def differences(self) -> tuple[Integers, Integers]:
        """Each cell in which a state differs from the reference: the state's number, and the cell."""
        starts, cells, _ = self.packed
        return np.repeat(np.arange(len(self)), self.lengths), cells[starts[0] : starts[-1]].astype(np.int64)
