"""N particles on a ring of L sites with one slow bond: the blockage problem of Janowsky and Lebowitz."""

import sympy

import markovseries as ms

r, L, N, ell, i = sympy.symbols("r L N ell i")
lattice = ms.Lattice(1, L, ring=True)
P = lattice.particle("particle", size=ell)

model = ms.Model(
    name="slow_bond",
    rules=[
        ms.Rule("hop", P[i] >> P[i + 1], 1, when=i < L),
        ms.Rule("slow", P[L] >> P[1], r),
    ],
    small=r,
    observables={"density": ms.mean(lattice[i]), "current": ms.flux("slow")},
    initial=N * P,
    defaults={ell: 1, N: sympy.floor(L / (2 * ell))},
)
