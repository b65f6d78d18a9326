"""A 40S subunit (size a) becomes an 80S (size b) at the uORF start u or the main start m.

At the uORF stop e it resumes or leaves.
"""

import sympy

import markovseries as ms

alpha, beta, v, w, k, res, L, u, e, m, a, b, i = sympy.symbols("alpha beta v w k res L u e m a b i")
lat = ms.Lattice(1, L)
S, R = lat.particle("S", size=a), lat.particle("R", size=b)
model = ms.Model(
    name="uorf",
    small=alpha,
    defaults={u: None, e: None, m: None},
    rules=[
        ms.Rule("entry", ms.nothing >> S[1], alpha),
        ms.Rule("scan", S[i] >> S[i + 1], v, when=i < m),
        ms.Rule("ustart", S[u] >> R[u], k),
        ms.Rule("mstart", S[m] >> R[m], k),
        ms.Rule("hop", R[i] >> R[i + 1], w, when=sympy.Ne(i, e)),
        ms.Rule("ustop", R[e] >> ms.nothing, beta),
        ms.Rule("resume", R[e] >> S[e], res),
        ms.Rule("exit", R[L] >> ms.nothing, beta),
    ],
    observables={
        "small": ms.mean(S[i]),
        "large": ms.mean(R[i]),
        "upstream": ms.flux("ustart"),
        "current": ms.flux("exit"),
    },
)
