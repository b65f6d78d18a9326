"""A queue with several servers, whose customers arrive in batches."""

import sympy

import markovseries as ms

lam, mu, batch, servers = sympy.symbols("lam mu batch servers")
queue = ms.counter("queue")

model = ms.Model(
    name="batch_queue",
    rules=[
        ms.Rule("arrival", ms.nothing >> batch * queue, lam),
        ms.Rule("service", queue >> ms.nothing, mu * sympy.Min(queue, servers)),
    ],
    small=lam,
    observables={"mean": ms.mean(queue), "empty": ms.probability(sympy.Eq(queue, 0))},
)
