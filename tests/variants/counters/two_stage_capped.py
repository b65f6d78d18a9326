"""Two-stage gene expression with a capped protein count."""

import sympy

import markovseries as ms

k, b, g, d = sympy.symbols("k b g d")
m, n = ms.counter("m"), ms.counter("n", maximum=sympy.Symbol("cap"))
model = ms.Model(
    name="two_stage_capped",
    small=k,
    rules=[
        ms.Rule("transcribe", ms.nothing >> m, k),
        ms.Rule("mdecay", m >> ms.nothing, g * m),
        ms.Rule("translate", ms.nothing >> n, b * m),
        ms.Rule("pdecay", n >> ms.nothing, d * n),
    ],
    observables={"mrna": ms.mean(m), "protein": ms.mean(n), "square": ms.mean(n * n)},
)
