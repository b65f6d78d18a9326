"""Katz-Lebowitz-Spohn: the hop i -> i + 1 depends on sites i - 1 and i + 2."""

import sympy

import markovseries as ms

alpha, beta, e, d, L, i = sympy.symbols("alpha beta e d L i")
P = ms.Lattice(1, L).particle("P")
b, f = P[i - 1], P[i + 2]
model = ms.Model(
    name="kls",
    small=alpha,
    rules=[
        ms.Rule("entry", ms.nothing >> P[1], alpha),
        ms.Rule(
            "hop",
            P[i] >> P[i + 1],
            (1 + d) * (1 - b) * (1 - f) + (1 - d) * b * f + (1 + e) * b * (1 - f) + (1 - e) * (1 - b) * f,
        ),
        ms.Rule("exit", P[L] >> ms.nothing, beta),
    ],
    observables={"density": ms.mean(P[i]), "current": ms.flux("exit")},
)
