"""The limits on memory and time, and the messages for a job that passes them."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from . import costs, machine
from .errors import InputError, LimitError

_DEFAULT_BYTES = 4e9
_SECONDS_PER_BYTE = 3600 / 1e9  # A job may take an hour for each gigabyte, so one option lifts both limits.


@dataclass(frozen=True)
class Limit:
    """What one job may take."""

    bytes: float
    states: float = math.inf  # for an attempt that is worth making only on a small graph
    is_imposed: bool = False  # by a container or by `ulimit -v`

    @classmethod
    def of(cls, gigabytes: float | None) -> Limit:
        if gigabytes is not None and not (isinstance(gigabytes, int | float) and 0 < gigabytes < math.inf):
            raise InputError(f"The memory limit is a positive number of gigabytes, not {gigabytes!r}.")
        asked = min(_DEFAULT_BYTES, machine.machine_bytes()) if gigabytes is None else gigabytes * 1e9
        allowed = min(machine.container_bytes(), machine.address_space_bytes())
        return cls(min(asked, allowed), is_imposed=allowed < asked)

    def within(self, states: float) -> Limit:
        return replace(self, states=states)

    @property
    def seconds(self) -> float:
        return max(self.bytes, 1e9) * _SECONDS_PER_BYTE

    @property
    def graph_states(self) -> float:
        return self.bytes / costs.BYTES_PER_GRAPH_STATE

    @property
    def swept_states(self) -> float:
        return self.seconds / costs.SECONDS_PER_SWEPT_STATE

    def reserve(self, needed: float, size: str, remedy: str) -> None:
        """Refuse a job that needs more bytes than the limit. `size` opens the message."""
        if needed > self.bytes:
            raise self.refuse(size, needed, remedy)

    def refuse(self, size: str, needed: float | None, remedy: str) -> LimitError:
        """The error for a job that is too large. `needed` is None where its bytes are not known."""
        cost = "more than" if needed is None else f"about {rounded(needed // 1000, -6)} GB, but"
        lifting = "Raise the limit with memory=GB, or --memory GB."
        if self.is_imposed:
            lifting = "The limit is what the container or `ulimit -v` allows, which --memory cannot raise."
        return LimitError(
            f"{size} and needs {cost} the memory limit {'of' if needed is None else 'is'} "
            f"{self.bytes / 1e9:.3g} GB. {remedy} {lifting}"
        )

    def refuse_time(self, size: str, seconds: float, remedy: str) -> LimitError:
        return LimitError(
            f"{size} and would take about {rounded(seconds // 3600)} hours, but the limit is "
            f"{self.seconds / 3600:.2g}. {remedy} The limit is an hour for each GB of memory=GB, "
            "or --memory GB."
        )


def rounded(count: float, shift: int = 0) -> str:
    """`count` times 10 ** `shift` to three digits. Counts of states can pass the range of floats."""
    return f"{count * 10.0**shift:.3g}" if count < 1e300 else f"1e{int(math.log10(count)) + shift}"


def highest(order: int) -> str:
    """The remedy that names the highest order that fits."""
    return f"The highest order that fits is {order}." if order >= 0 else "No order fits."
