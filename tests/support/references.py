"""Expected values from outside the package. tests/reference/README.md says where the files come from."""

import json
from fractions import Fraction
from math import factorial
from pathlib import Path

import numpy as np
import sympy

ROOT = Path(__file__).parents[2]
SMALL = json.loads((ROOT / "tests/reference/small-models.json").read_text())
VARIANTS = json.loads((ROOT / "tests/reference/variants.json").read_text())
GENES = json.loads((ROOT / "tests/reference/yeast-genes.json").read_text())


def floats(nested):
    return np.vectorize(lambda text: float(Fraction(text)))(nested)


def values_of(case):
    return {name: text.split(",") if "," in text else text for name, text in case["set"].items()}


def options_of(case):
    return [f"--set {name}={text}" for name, text in case["set"].items()]


def distance(found, expected):
    return np.abs(np.subtract(found, expected)).sum() / np.abs(expected).sum()


def assert_matches(series, expected):
    """Coefficients in floats equal exact ones within their rounding, and that is small."""
    for name, rows in expected.items():
        assert (np.abs(series[name].coefficients - floats(rows)) <= series[name].rounding).all(), name
        assert series[name].rounding.max() < 1e-9 * np.abs(floats(rows)).max()


def assert_same(found, expected):
    """Two series have the same coefficients to nine digits."""
    for name in expected:
        rows = expected[name].coefficients.astype(float)
        np.testing.assert_allclose(
            found[name].coefficients, rows, rtol=1e-9, atol=1e-9 * max(1, np.abs(rows).max())
        )


def taylor(formula, order):
    """The coefficients of a formula in powers of the symbol `e`."""
    e = sympy.Symbol("e")
    series = sympy.series(formula, e, 0, order + 1).removeO()
    return [series.coeff(e, k) for k in range(order + 1)]


def dehp_current(length, alpha, beta):
    """Derrida, Evans, Hakim and Pasquier, J. Phys. A 26, 1493 (1993)."""

    def normalisation(n):
        ballot = (p * factorial(2 * n - 1 - p) // (factorial(n) * factorial(n - p)) for p in range(1, n + 1))
        sums = (sum(alpha**-k * beta ** (k - p) for k in range(p + 1)) for p in range(1, n + 1))
        return sum(a * b for a, b in zip(ballot, sums, strict=True)) if n else 1

    return normalisation(length - 1) / normalisation(length)
