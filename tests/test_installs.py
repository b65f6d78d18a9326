"""Read-only installs, damaged caches, containers and clusters that empty."""

import os
import subprocess
import sys
import threading
from importlib.metadata import version

import pytest

import markovseries as ms
from markovseries._base import machine
from markovseries._batch import workers
from markovseries.models import tasep

KERNEL = """
import os, sys
from markovseries._base import jit
from numba.core import event

if "nowhere" in sys.argv:  # Permissions do not bind root, so refuse each folder by hand.
    from numba.core import caching
    for name, locator in vars(caching).items():
        if name.endswith(("InTreeCacheLocator", "UserWideCacheLocator")):
            locator.from_function = lambda *args: None
jit._NOTICE_SECONDS = 0

@jit.kernel()
def double(x):
    return 2 * x

with event.install_recorder("numba:compile") as compiled:
    print(double(21), bool(compiled.buffer))
"""


def start(script, *arguments, **environment):
    settings = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"} | environment
    command = [sys.executable, script, *arguments]
    return subprocess.Popen(command, env=settings, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def test_a_kernel_compiles_once_and_survives_a_damaged_cache(write, tmp_path):
    script = write("kernel.py", KERNEL)
    together = sorted(process.communicate() for process in [start(script), start(script)])
    assert [out for out, _ in together] == ["42 False\n", "42 True\n"]
    assert "compiling the kernels" in together[1][1]
    for pattern, damage in (
        ("*.nbi", lambda data: data[:30]),
        ("*.nbc", lambda data: data[:900] + bytes(200) + data[1100:]),
    ):
        (path,) = tmp_path.glob(f"__pycache__/{pattern}")
        path.write_bytes(damage(path.read_bytes()))
        assert start(script).communicate()[0] == "42 True\n"
    assert start(script).communicate()[0] == "42 False\n"


def test_a_kernel_runs_with_no_writable_install_or_home(write, tmp_path):
    script = write("kernel.py", KERNEL)
    runs = [start(script, "nowhere", TMPDIR=str(tmp_path)).communicate()[0] for _ in range(2)]
    assert runs == ["42 True\n", "42 False\n"]
    (folder,) = tmp_path.glob("markovseries-*")
    folder.chmod(0o777)
    out, err = start(script, "nowhere", TMPDIR=str(tmp_path)).communicate()
    assert out == "42 True\n" and "NUMBA_CACHE_DIR" in err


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


def test_a_batch_whose_workers_have_all_left_says_so(monkeypatch, capsys):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(workers, "PATIENCE", 0)
    monkeypatch.setattr(workers, "_POLL_SECONDS", 0.1)
    options = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": None, "host": "127.0.0.1"}
    with (
        distributed.LocalCluster(processes=True, **options) as cluster,
        pytest.raises(ms.Error, match="no workers left"),
        workers.workers(2, None, None, cluster.scheduler_address, False) as pool,
    ):
        cluster.scale(0)
        while pool.nodes_left():
            threading.Event().wait(0.05)
        pool.wait([pool.submit(abs, -1)])
    assert "all Dask workers have left" in capsys.readouterr().err


def test_the_version(cli):
    assert cli("--version").out == f"markovseries {ms.__version__}\n" and ms.__version__ == version(
        "markovseries"
    )
