"""Compiled kernels, against an upgrade of the code in them, another Numba, and Ctrl-C."""

import ast
import os
import subprocess
import sys

import pytest

from support.references import ROOT

PARTS = {
    "step": "STEP = 1",
    "inner": """
from markovseries._base.tiers import helper
from .step import STEP

@helper
def raised(x):
    return x + STEP
""",
    "outer": """
from markovseries._base.tiers import helper
from .inner import raised

@helper
def doubled(x):
    return 2 * raised(x)
""",
    "pair": """
from typing import NamedTuple

class Pair(NamedTuple):
    left: int
    right: int
""",
    "unrelated": "",
    "run": """
from numba.core import event
from markovseries._base import jit
from .outer import doubled
from .pair import Pair

@jit.kernel()
def run(pair):
    return doubled(pair.left)

with event.install_recorder("numba:compile") as compiled:
    print(run(Pair(left=20, right=0)), bool(compiled.buffer))
""",
}

INTERRUPTED = """
import signal
import numpy as np
from scipy import sparse
from markovseries._linalg.solvers.gauss_seidel import relax

rates, x = sparse.eye_array(10**6, k=1, format="csr"), np.ones(10**6)
arguments = rates.indptr, rates.indices, rates.data, 2 * x, 0 * x + 1, x, 1.0
relax(*arguments)
signal.signal(signal.SIGALRM, signal.default_int_handler)
for _ in range(20):
    try:
        signal.setitimer(signal.ITIMER_REAL, 0.01)
        while True:
            relax(*arguments)
    except KeyboardInterrupt:
        print("stopped")
"""


def python(*arguments, folder=None):
    settings = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
    command = [sys.executable, "-B", *arguments]
    done = subprocess.run(command, cwd=folder, env=settings, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture
def package(tmp_path):
    (folder := tmp_path / "plugin").mkdir()
    for name, source in (PARTS | {"__init__": ""}).items():
        (folder / f"{name}.py").write_text(source)
    return folder


@pytest.mark.slow
def test_a_kernel_is_compiled_again_when_anything_in_it_changes(package):
    def after(name, old, new):
        (path := package / f"{name}.py").write_text(path.read_text().replace(old, new))
        return python("-c", "import plugin.run", folder=package.parent)

    assert python("-c", "import plugin.run", folder=package.parent) == "42 True\n"
    assert after("unrelated", "", "# An edit.") == "42 False\n"
    assert after("outer", "2 *", "3 *") == "63 True\n"
    assert after("inner", "x + STEP", "x - STEP") == "57 True\n"
    assert after("step", "1", "2") == "54 True\n"
    assert after("pair", "left: int\n    right", "right: int\n    left") == "54 True\n"


@pytest.mark.parametrize(
    "change",
    [
        "del caching.CompileResultCacheImpl",
        "caching.IndexDataCacheFile = lambda **options: object()",
        "caching.Cache.__init__ = lambda self, function, another_argument: None",
    ],
)
def test_a_kernel_is_compiled_plainly_if_numba_changes_its_cache(package, change):
    script = f"from numba.core import caching; {change}; import plugin.run"
    assert python("-c", script, folder=package.parent) == "42 True\n"
    assert not list(package.glob("**/*.nbi"))


@pytest.mark.skipif(sys.platform == "win32", reason="It has no timer signal.")
def test_ctrl_c_in_a_kernel_is_a_keyboard_interrupt():
    assert python("-c", INTERRUPTED) == "stopped\n" * 20


def test_no_kernel_returns_an_array():
    """Numba builds an array in Python, where a waiting Ctrl-C would become a SystemError."""
    returned = {
        (path.name, node.name): {each.id for each in ast.walk(node.returns) if isinstance(each, ast.Name)}
        for path in ROOT.glob("markovseries/**/*.py")
        for node in ast.parse(path.read_text("utf-8")).body
        if isinstance(node, ast.FunctionDef)
        and any(ast.unparse(each).startswith(("kernel", "_kernel", "Tiered")) for each in node.decorator_list)
    }
    assert ("gauss_seidel.py", "relax") in returned
    assert [key for key, names in returned.items() if names - {"int", "float", "bool", "tuple", "np"}] == []
