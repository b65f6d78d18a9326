"""Translation in two steps a codon: a tRNA loads, then the ribosome moves (Ciandrini et al.)."""

import sympy

import markovseries as ms

alpha, beta, translocation, L, ell, i = sympy.symbols("alpha beta translocation L ell i")
k = sympy.IndexedBase("k")
lattice = ms.Lattice(2, L)
Unloaded = lattice.particle("unloaded", size=ell)
Loaded = lattice.particle("loaded", size=ell)

model = ms.Model(
    name="two_step",
    rules=[
        ms.Rule("initiation", ms.nothing >> Unloaded[2], alpha),
        ms.Rule("loading", Unloaded[i] >> Loaded[i], k[i], when=i < L),
        ms.Rule("translocation", Loaded[i] >> Unloaded[i + 1], translocation),
        ms.Rule("termination", Unloaded[L] >> ms.nothing, beta),
    ],
    small=alpha,
    observables={
        "density": ms.mean(lattice[i]),
        "mean_density": ms.mean(lattice.all / (L - 1)),
        "current": ms.flux("termination"),
    },
    defaults={ell: 10, beta: 35, translocation: 35},
)
