"""How much memory this process may really use."""

from __future__ import annotations

import contextlib
import functools
import math
import sys
from pathlib import Path

import psutil

_OWN_BYTES = 3e8  # Python and its libraries
_SHARE = 0.8


@functools.cache
def machine_bytes() -> float:
    return _SHARE * psutil.virtual_memory().total


@functools.cache
def container_bytes(root: Path = Path("/")) -> float:
    """What a solve may take of the tightest control group around this process, as Docker and Slurm set."""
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
                    limits.append(
                        int((root / "sys/fs/cgroup" / folder / path.relative_to("/") / name).read_text())
                    )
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
