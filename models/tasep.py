"""The totally asymmetric simple exclusion process, with particles of size ell."""

import sympy

import markovseries as ms

alpha, beta, L, ell, i = sympy.symbols("alpha beta L ell i")
omega = sympy.IndexedBase("omega")
lattice = ms.Lattice(1, L)
P = lattice.particle("particle", size=ell)

model = ms.Model(
    name="tasep",
    rules=[
        ms.Rule("entry", ms.nothing >> P[1], alpha),
        ms.Rule("hop", P[i] >> P[i + 1], omega[i]),
        ms.Rule("exit", P[L] >> ms.nothing, beta),
    ],
    small=alpha,
    observables={
        "density": ms.mean(lattice[i]),
        "mean_density": ms.mean(lattice.all / L),
        "current": ms.flux("exit"),
    },
    defaults={ell: 1, omega: 1},
)
