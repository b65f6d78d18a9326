"""The limits on memory and time, and the messages for a job that passes them."""

import math
import sys
from dataclasses import dataclass
from typing import Any

import psutil

from .._errors import InputError, LimitError

_DEFAULT_BYTES = min(4e9, 0.8 * psutil.virtual_memory().total)
# What the graph engine holds, as measured by benchmarks/speed.py.
BYTES_PER_STATE, BYTES_PER_PARTICLE, BYTES_PER_EDGE = 1100, 8, 120
SECONDS_PER_SWEPT_STATE = 4e-9
_SECONDS_PER_BYTE = 3600 / 1e9  # A job may take an hour for each gigabyte, so one option lifts both limits.


@dataclass(frozen=True)
class Limit:
    bytes: float
    weight: int = 1  # the cost of a state, in units of the graph engine's own
    states: float = math.inf  # for an attempt that is worth making only on a small graph

    @classmethod
    def of(cls, gigabytes: Any) -> "Limit":
        if gigabytes is None:
            return cls(min(_DEFAULT_BYTES, _address_space_left()))
        if not isinstance(gigabytes, int | float) or not 0 < gigabytes < math.inf:
            raise InputError(f"The memory limit is a positive number of gigabytes, not {gigabytes!r}.")
        return cls(min(gigabytes * 1e9, _address_space_left()))

    @property
    def seconds(self) -> float:
        return max(self.bytes, 1e9) * _SECONDS_PER_BYTE

    @property
    def graph_states(self) -> float:
        return self.bytes / (BYTES_PER_STATE * self.weight)

    @property
    def swept_states(self) -> float:
        return self.seconds / SECONDS_PER_SWEPT_STATE

    def refuse(self, size: str, needed: float | None, remedy: str) -> LimitError:
        cost = "more than" if needed is None else f"about {rounded(needed // 1000, -6)} GB, but"
        return LimitError(
            f"{size} and needs {cost} the memory limit {'of' if needed is None else 'is'} "
            f"{self.bytes / 1e9:.3g} GB. {remedy} Raise the limit with memory=GB, or --memory GB."
        )

    def refuse_time(self, size: str, seconds: float, remedy: str) -> LimitError:
        return LimitError(
            f"{size} and would take about {rounded(seconds // 3600)} hours, but the limit is "
            f"{self.seconds / 3600:.2g}. {remedy} The limit is an hour for each GB of memory=GB, "
            "or --memory GB."
        )


def _address_space_left() -> float:
    """Half of what `ulimit -v` leaves. FLINT ends the process when an allocation fails."""
    if sys.platform == "win32":
        return math.inf
    import resource

    most = resource.getrlimit(resource.RLIMIT_AS)[0]
    if most == resource.RLIM_INFINITY:
        return math.inf
    return max(most - psutil.Process().memory_info().vms, 0) / 2


def rounded(count: Any, shift: int = 0) -> str:
    """`count` times 10 ** `shift` to three digits. Counts of states can pass the range of floats."""
    return f"{count * 10.0**shift:.3g}" if count < 1e300 else f"1e{int(math.log10(count)) + shift}"


def highest(order: int) -> str:
    return f"The highest order that fits is {order}." if order >= 0 else "No order fits."


def placements(sites: int, size: int, particles: int) -> int:
    """The number of ways to place identical particles, of which the last may overhang."""
    return math.comb(max(sites - (particles - 1) * (size - 1), 0), particles) if particles else 1
