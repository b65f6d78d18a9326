"""A scanning subunit S starts at site s1 with probability p, or leaks on and starts at s2. R elongates."""

import sympy

import markovseries as ms

alpha, beta, v, w, p, k, L, s1, s2, ell, i = sympy.symbols("alpha beta v w p k L s1 s2 ell i")
lat = ms.Lattice(1, L)
S, R = lat.particle("S", size=ell), lat.particle("R", size=ell)
model = ms.Model(
    name="leaky_scanning",
    small=alpha,
    defaults={s1: None, s2: None, ell: 1},
    rules=[
        ms.Rule("entry", ms.nothing >> S[1], alpha),
        ms.Rule(
            "scan", S[i] >> S[i + 1], sympy.Piecewise((v * (1 - p), sympy.Eq(i, s1)), (v, True)), when=i < s2
        ),
        ms.Rule("start1", S[s1] >> R[s1], v * p),
        ms.Rule("start2", S[s2] >> R[s2], k),
        ms.Rule("hop", R[i] >> R[i + 1], w),
        ms.Rule("exit", R[L] >> ms.nothing, beta),
    ],
    observables={
        "density": ms.mean(lat[i]),
        "first": ms.flux("start1"),
        "second": ms.flux("start2"),
        "current": ms.flux("exit"),
    },
)
