"""Segment A forks into B and C."""

import sympy

import markovseries as ms

alpha, beta, gamma, p, L, i = sympy.symbols("alpha beta gamma p L i")
A, B, C = (ms.Lattice(1, L).particle(name) for name in "ABC")
model = ms.Model(
    name="branch",
    small=alpha,
    rules=[
        ms.Rule("entry", ms.nothing >> A[1], alpha),
        *[ms.Rule("hop" + name, X[i] >> X[i + 1], 1) for name, X in zip("ABC", (A, B, C), strict=True)],
        ms.Rule("toB", A[L] >> B[1], p),
        ms.Rule("toC", A[L] >> C[1], 1 - p),
        ms.Rule("outB", B[L] >> ms.nothing, beta),
        ms.Rule("outC", C[L] >> ms.nothing, gamma),
    ],
    observables={"trunk": ms.mean(A[i]), "currentB": ms.flux("outB"), "currentC": ms.flux("outC")},
)
