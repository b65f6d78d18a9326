"""One mRNA and a counter of free ribosomes, N in all."""

import sympy

import markovseries as ms

alpha, beta, L, N, ell, i = sympy.symbols("alpha beta L N ell i")
lat = ms.Lattice(1, L)
P, free = lat.particle("P", size=ell), ms.counter("free", maximum=N)
model = ms.Model(
    name="pool_one",
    small=alpha,
    initial=N * free,
    defaults={ell: 1},
    rules=[
        ms.Rule("entry", free >> P[1], alpha * free),
        ms.Rule("hop", P[i] >> P[i + 1], 1),
        ms.Rule("exit", P[L] >> free, beta),
    ],
    observables={"density": ms.mean(P[i]), "free": ms.mean(free), "current": ms.flux("exit")},
)
