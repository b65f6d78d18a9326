"""The bridge model of Evans, Foster, Godreche and Mukamel."""

import sympy

import markovseries as ms

alpha, beta, q, c, L, i = sympy.symbols("alpha beta q c L i")
lat = ms.Lattice(1, L)
A, B = lat.particle("A"), lat.particle("B")
model = ms.Model(
    name="bridge",
    small=alpha,
    rules=[
        ms.Rule("inA", ms.nothing >> A[1], alpha),
        ms.Rule("inB", ms.nothing >> B[L], c * alpha),
        ms.Rule("hopA", A[i] >> A[i + 1], 1),
        ms.Rule("hopB", B[i + 1] >> B[i], 1),
        ms.Rule("swap", A[i] + B[i + 1] >> B[i] + A[i + 1], q),
        ms.Rule("outA", A[L] >> ms.nothing, beta),
        ms.Rule("outB", B[1] >> ms.nothing, beta),
    ],
    observables={"plus": ms.mean(A[i]), "minus": ms.mean(B[i]), "current": ms.flux("outA")},
)
