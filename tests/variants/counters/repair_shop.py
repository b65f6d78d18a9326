"""Two groups of N machines and three links, with one mender. `eps` scales every failure rate."""

import sympy
from sympy import Eq
from sympy import Rational as R

import markovseries as ms

eps, N = sympy.symbols("eps N")
west, east = ms.counter("west", maximum=N), ms.counter("east", maximum=N)  # how many are down
to_west, to_east, bridge = (ms.counter(name, maximum=1) for name in ("to_west", "to_east", "bridge"))
parts = [
    (west, (N - west) / 500, 2),
    (east, (N - east) / 500, 2),
    (to_west, R(1, 4000), R(1, 4)),
    (to_east, R(1, 4000), R(1, 4)),
    (bridge, R(1, 5000), R(1, 8)),
]
jobs = [ms.counter(f"job{k}", maximum=1) for k in range(5)]
rules = []
for k, ((down, fail, mend), job) in enumerate(zip(parts, jobs, strict=True)):
    rules += [
        ms.Rule(f"fail{k}", ms.nothing >> down, eps * fail),
        ms.Rule(f"begin{k}", down >> down + job, 10, when=Eq(sum(jobs), 0)),
        ms.Rule(f"mend{k}", down + job >> ms.nothing, mend),
    ]
good = (
    Eq(west + to_west, 0) | Eq(east + to_east, 0) | ((west + east <= N) & Eq(to_west + to_east + bridge, 0))
)
model = ms.Model(rules, small=eps, observables={"degraded": ms.probability(~good)})
