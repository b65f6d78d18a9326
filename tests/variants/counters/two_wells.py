"""A walk on 0..N. Below the ridge it drifts down, above it up. The upper well is the deeper one."""

import sympy

import markovseries as ms

eps, N, ridge = sympy.symbols("eps N ridge")
n = ms.counter("n", maximum=N)
model = ms.Model(
    [
        ms.Rule("climb_right", ms.nothing >> n, eps, when=n < ridge),
        ms.Rule("slide_left", n >> ms.nothing, 1, when=n <= ridge),
        ms.Rule("slide_right", ms.nothing >> n, 1, when=n >= ridge),
        ms.Rule("climb_left", n >> ms.nothing, eps, when=n > ridge),
    ],
    small=eps,
    observables={"position": ms.mean(n)},
)
