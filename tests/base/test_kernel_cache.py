"""The cache of compiled kernels, against damaged files and folders that cannot be written."""

import os
import subprocess
import sys

import pytest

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


@pytest.mark.slow
def test_a_kernel_runs_with_no_writable_install_or_home(write, tmp_path):
    script = write("kernel.py", KERNEL)
    runs = [start(script, "nowhere", TMPDIR=str(tmp_path)).communicate()[0] for _ in range(2)]
    assert runs == ["42 True\n", "42 False\n"]
    (folder,) = tmp_path.glob("markovseries-*")
    folder.chmod(0o777)
    out, err = start(script, "nowhere", TMPDIR=str(tmp_path)).communicate()
    assert out == "42 True\n" and "NUMBA_CACHE_DIR" in err
