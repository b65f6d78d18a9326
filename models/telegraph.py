"""A gene that switches on and off, and makes molecules that decay."""

import sympy

import markovseries as ms

rho, delta, k_on, k_off = sympy.symbols("rho delta k_on k_off")
on = ms.counter("on", maximum=1)
m = ms.counter("m")

model = ms.Model(
    name="telegraph",
    rules=[
        ms.Rule("switch_on", ms.nothing >> on, k_on),
        ms.Rule("switch_off", on >> ms.nothing, k_off),
        ms.Rule("production", on >> on + m, rho),
        ms.Rule("decay", m >> ms.nothing, delta * m),
    ],
    small=rho,
    observables={"mean": ms.mean(m), "pairs": ms.mean(m * (m - 1)), "empty": ms.probability(sympy.Eq(m, 0))},
)
