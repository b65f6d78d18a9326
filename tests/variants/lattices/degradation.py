"""The mRNA is degraded, and replaced by an empty one, at rate delta."""

import sympy

import markovseries as ms

alpha, beta, delta, L, ell, i = sympy.symbols("alpha beta delta L ell i")
P = ms.Lattice(1, L).particle("P", size=ell)
model = ms.Model(
    name="degradation",
    small=alpha,
    defaults={ell: 1},
    rules=[
        ms.Rule("entry", ms.nothing >> P[1], alpha),
        ms.Rule("hop", P[i] >> P[i + 1], 1),
        ms.Rule("exit", P[L] >> ms.nothing, beta),
        ms.Rule("decay", P.all >> ms.nothing, delta),
    ],
    observables={"density": ms.mean(P[i]), "current": ms.flux("exit"), "decays": ms.flux("decay")},
)
