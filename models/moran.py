"""The Moran process with selection and weak mutation: j of N individuals are of type A."""

import sympy

import markovseries as ms

u, N, fitness, bias = sympy.symbols("u N fitness bias")
j = ms.counter("j", maximum=N)

model = ms.Model(
    name="moran",
    rules=[
        ms.Rule("gain", ms.nothing >> j, fitness * j * (N - j) / N + u * (N - j)),
        ms.Rule("loss", j >> ms.nothing, j * (N - j) / N + bias * u * j),
    ],
    small=u,
    observables={"frequency": ms.mean(j / N)},
    requires=[N >= 1],
)
