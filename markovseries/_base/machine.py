"""How much memory and how many cores this process may really use."""

import contextlib
import functools
import math
import sys
from pathlib import Path

import psutil

from .arguments import checked_count

_OWN_BYTES = 3e8  # Python and its libraries
_SHARE = 0.8  # of the memory, that a solve may take


@functools.cache
def machine_bytes() -> float:
    return _SHARE * psutil.virtual_memory().total


@functools.cache
def container_bytes(root: Path = Path("/")) -> float:
    """The bytes that a solve may take of its tightest control group, as Docker and Slurm set one."""
    limits = [math.inf]
    with contextlib.suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            folder, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
            # Inside a container the group's own path may not be mounted, but one of its parents is.
            for path in (Path(group), *Path(group).parents):
                with contextlib.suppress(OSError, ValueError):
                    file = root / "sys/fs/cgroup" / folder / path.relative_to("/") / name
                    limits.append(int(file.read_text()))
    least = min(limits)
    return max(_SHARE * least - _OWN_BYTES, least / 10)


def address_space_bytes() -> float:
    """Half of what `ulimit -v` leaves. FLINT ends the process when an allocation fails."""
    if sys.platform == "win32":
        return math.inf
    import resource

    most = resource.getrlimit(resource.RLIMIT_AS)[0]
    if most == resource.RLIM_INFINITY:
        return math.inf
    return max(most - psutil.Process().memory_info().vms, 0) / 2


def available_cores(cores: int | None) -> int:
    return _usable_cores() if cores is None else checked_count(cores, "The number of cores", 1)


@functools.cache
def _usable_cores() -> int:
    from loky import cpu_count  # It knows of containers' quotas.

    return cpu_count()
