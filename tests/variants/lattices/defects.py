"""Obstacles bind empty site s at kon, and leave at koff."""

import sympy

import markovseries as ms

alpha, beta, kon, koff, L, s, i = sympy.symbols("alpha beta kon koff L s i")
lat = ms.Lattice(1, L)
P, D = lat.particle("P"), lat.particle("D")
model = ms.Model(
    name="defects",
    small=alpha,
    defaults={s: None},
    rules=[
        ms.Rule("entry", ms.nothing >> P[1], alpha),
        ms.Rule("hop", P[i] >> P[i + 1], 1),
        ms.Rule("exit", P[L] >> ms.nothing, beta),
        ms.Rule("bind", ms.nothing >> D[s], kon),
        ms.Rule("unbind", D[s] >> ms.nothing, koff),
    ],
    observables={"density": ms.mean(P[i]), "blocked": ms.mean(D[s]), "current": ms.flux("exit")},
)
