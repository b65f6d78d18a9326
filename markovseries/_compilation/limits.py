"""The memory limit, and the message for a job that passes it."""

import math
from dataclasses import dataclass
from typing import Any

import psutil

from .._errors import InputError, LimitError

_DEFAULT_BYTES = min(4e9, 0.8 * psutil.virtual_memory().total)


@dataclass(frozen=True)
class Limit:
    bytes: float
    weight: int = 1  # the cost of a state, in units of the graph engine's own

    @classmethod
    def of(cls, gigabytes: Any) -> "Limit":
        if gigabytes is None:
            return cls(_DEFAULT_BYTES)
        if not isinstance(gigabytes, int | float) or not 0 < gigabytes < math.inf:
            raise InputError(f"The memory limit is a positive number of gigabytes, not {gigabytes!r}.")
        return cls(gigabytes * 1e9)

    def refuse(self, size: str, needed: float | None, remedy: str) -> LimitError:
        cost = "more than" if needed is None else f"about {rounded(needed // 1000, -6)} GB, but"
        return LimitError(
            f"{size} and needs {cost} the memory limit {'of' if needed is None else 'is'} "
            f"{self.bytes / 1e9:.3g} GB. {remedy} Raise the limit with memory=GB, or --memory GB."
        )


def rounded(count: Any, shift: int = 0) -> str:
    """`count` times 10 ** `shift` to three digits. Counts of states can pass the range of floats."""
    return f"{count * 10.0**shift:.3g}" if count < 1e300 else f"1e{int(math.log10(count)) + shift}"


def highest(order: int) -> str:
    return f"The highest order that fits is {order}." if order >= 0 else "No order fits."


def placements(sites: int, size: int, particles: int) -> int:
    """The number of ways to place identical particles, of which the last may overhang."""
    return math.comb(max(sites - (particles - 1) * (size - 1), 0), particles) if particles else 1
