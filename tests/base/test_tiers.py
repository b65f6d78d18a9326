"""Compiled kernels, against the same functions in plain Python."""

import subprocess
import sys

import numpy as np
import pytest

import markovseries as ms
from markovseries._base import tiers
from support.references import VARIANTS
from support.shared_models import variant


@pytest.mark.parametrize("name", ["defects", "degradation", "kls", "small_beta"])
def test_kernels_give_the_same_bits_as_plain_python(monkeypatch, name):
    def solved(loading_seconds):
        monkeypatch.setattr(tiers, "_LOADING_SECONDS", loading_seconds)
        monkeypatch.setattr(tiers, "_COMPILING_SECONDS", loading_seconds)
        return ms.expand(variant(name), 3, VARIANTS[name]["set"])

    compiled = solved(-1)
    monkeypatch.setattr(tiers.Tiered, "for_steps", lambda kernel, steps: kernel._interpreted)
    plain = solved(np.inf)
    assert plain.states == compiled.states and (plain.coefficients == compiled.coefficients).all()
    assert all((plain[key].rounding == compiled[key].rounding).all() for key in plain)


def test_a_small_solve_needs_no_compiler():
    code = """
import sys, markovseries as ms
from markovseries._base import tiers
tiers._LOADING_SECONDS = 100  # so that no clock decides the test
series = ms.solve(ms.load_model("tasep"), 2, {"L": 5, "beta": 1}, exact=True)
print(series["current"].coefficients[2], "numba" in sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "-1 False\n"
