"""tasep fed from a pool of N particles, to which they return. Each free one enters at alpha."""

import sympy

import markovseries as ms
from markovseries.models import tasep
from markovseries.models.tasep import L, P, alpha, beta

N = sympy.Symbol("N")
free = ms.counter("free", maximum=N)

model = tasep.model.variant(
    name="finite_pool",
    replace=[ms.Rule("entry", free >> P[1], alpha * free), ms.Rule("exit", P[L] >> free, beta)],
    observables={"free": ms.mean(free)},
    initial=N * free,
)
