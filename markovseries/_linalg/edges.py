"""The two forms of a sparse matrix whose entries are multiples of powers of the small parameter."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from markovseries._base.types import Indices, Integers, Mask, Scalars


class Edges(NamedTuple):
    """Compressed rows, for kernels. Edge k has the rate `value[k]` times the power that its term has."""

    starts: Integers  # by state, its first edge
    target: Indices
    term: Indices
    value: Scalars


class Transitions(NamedTuple):
    """A list by ascending source, for NumPy. Entry [source, target] has the term `value * small ** power`."""

    source: Integers
    target: Integers  # -1 for a state that the graph lacks
    power: Integers
    value: Scalars

    def only(self, chosen: Mask | Integers) -> Transitions:
        return Transitions(*(column[chosen] for column in self))

    def with_diagonal(self) -> Transitions:
        """The generator of these moves: each rate is taken from its source, and added to its target."""
        source, target, power, value = self.only(self.source != self.target)
        targets = np.column_stack([source, target]).ravel()
        values = np.column_stack([-value, value]).ravel()
        return Transitions(np.repeat(source, 2), targets, np.repeat(power, 2), values).only(targets >= 0)
