"""Two stations in a row, each with room for c jobs. The first has a two-phase server and is overloaded."""

import sympy

import markovseries as ms

lam, c = sympy.symbols("lam c")
a, b, slow = ms.counter("a", maximum=c), ms.counter("b", maximum=c), ms.counter("slow", maximum=1)
model = ms.Model(
    [
        ms.Rule("arrive", ms.nothing >> a, lam),
        ms.Rule("pass_fast", a >> b, 1.8, when=sympy.Eq(slow, 0)),
        ms.Rule("slow_down", a >> a + slow, 0.2),
        ms.Rule("pass_slow", a + slow >> b, 2),
        ms.Rule("leave", b >> ms.nothing, 4),
    ],
    small=lam,
    observables={"jobs": ms.mean(a + b)},
)
