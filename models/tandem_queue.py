"""Two stations in a row. The first stops while the second is full."""

import sympy

import markovseries as ms

lam, mu1, mu2, capacity = sympy.symbols("lam mu1 mu2 capacity")
first, second = ms.counter("first"), ms.counter("second")

model = ms.Model(
    name="tandem_queue",
    rules=[
        ms.Rule("arrival", ms.nothing >> first, lam),
        ms.Rule("transfer", first >> second, mu1, when=second < capacity),
        ms.Rule("departure", second >> ms.nothing, mu2),
    ],
    small=lam,
    observables={"first": ms.mean(first), "second": ms.mean(second)},
)
