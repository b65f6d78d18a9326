"""Janowsky-Lebowitz: N particles on a ring of L sites, with one slow bond."""

import sympy

import markovseries as ms

r, L, i = sympy.symbols("r L i")
N = 4  # `initial` takes a fixed list of particles
P = ms.Lattice(1, L).particle("P")
start = P[1]
for k in range(2, N + 1):
    start = start + P[k]
model = ms.Model(
    name="slow_bond_ring",
    small=r,
    initial=start,
    rules=[
        ms.Rule("hop", P[i] >> P[i + 1], 1),
        ms.Rule("slow", P[L] >> P[1], r),
    ],
    observables={"density": ms.mean(P[i]), "current": ms.flux("slow")},
)
