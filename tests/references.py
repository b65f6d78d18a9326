"""Expected values from outside the package. tests/reference/README.md says where the files come from."""

import json
from fractions import Fraction
from math import factorial
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parent.parent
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


def dehp_current(length, alpha, beta):
    """Derrida, Evans, Hakim and Pasquier, J. Phys. A 26, 1493 (1993)."""

    def normalisation(n):
        ballot = (p * factorial(2 * n - 1 - p) // (factorial(n) * factorial(n - p)) for p in range(1, n + 1))
        sums = (sum(alpha**-k * beta ** (k - p) for k in range(p + 1)) for p in range(1, n + 1))
        return sum(a * b for a, b in zip(ballot, sums, strict=True)) if n else 1

    return normalisation(length - 1) / normalisation(length)
