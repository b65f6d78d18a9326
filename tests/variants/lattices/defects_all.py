"""Obstacles bind any empty site at kon, and leave at koff."""

import sympy

import markovseries as ms

alpha, beta, kon, koff, L, i = sympy.symbols("alpha beta kon koff L i")
lat = ms.Lattice(1, L)
P, D = lat.particle("P"), lat.particle("D")
model = ms.Model(
    name="defects_all",
    small=alpha,
    rules=[
        ms.Rule("entry", ms.nothing >> P[1], alpha),
        ms.Rule("hop", P[i] >> P[i + 1], 1),
        ms.Rule("exit", P[L] >> ms.nothing, beta),
        ms.Rule("bind", ms.nothing >> D[i], kon),
        ms.Rule("unbind", D[i] >> ms.nothing, koff),
    ],
    observables={"density": ms.mean(P[i]), "current": ms.flux("exit")},
)
