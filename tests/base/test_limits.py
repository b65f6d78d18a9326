"""The memory limit, against the files by which a container states its own."""

import pytest

import markovseries as ms
from markovseries._base import machine
from markovseries.models import tasep


@pytest.mark.parametrize(
    "groups, files, expected",
    [
        ("0::/", {"memory.max": "2000000000"}, 1.3e9),
        ("0::/job/step", {"job/memory.max": "1000000000", "job/step/memory.max": "max"}, 0.5e9),
        ("5:cpu:/a\n4:memory:/docker/abc", {"memory/memory.limit_in_bytes": "1000000000"}, 0.5e9),
        ("0::/", {"memory.max": "max"}, float("inf")),
    ],
)
def test_a_containers_memory_is_read(tmp_path, groups, files, expected):
    for name, text in {
        "proc/self/cgroup": groups,
        **{f"sys/fs/cgroup/{k}": v for k, v in files.items()},
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert machine.container_bytes(tmp_path) == expected


def test_a_containers_memory_is_heeded(monkeypatch):
    monkeypatch.setattr(machine, "container_bytes", lambda: 2e8)
    with pytest.raises(ms.LimitError, match="limit is 0.2 GB.*container"):
        ms.solve(tasep.model, 4, {"L": 500, "beta": 1}, memory=50)
