"""A + B <-> C, with `total` molecules each of A and B. C counts the bound pairs."""

import sympy

import markovseries as ms

k, total = sympy.symbols("k total")
C = ms.counter("C", maximum=total)
model = ms.Model(
    [ms.Rule("bind", ms.nothing >> C, k * (total - C) ** 2), ms.Rule("part", C >> ms.nothing, C)],
    small=k,
    observables={"free": ms.mean(total - C)},
)
