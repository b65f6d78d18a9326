"""n components that fail alone or all together, and are repaired in order of index."""

import sympy

import markovseries as ms

lam, mu, common, n, k, i, j = sympy.symbols("lam mu common n k i j")
weight = sympy.IndexedBase("weight")
Failed = ms.Lattice(1, n).particle("failed")

model = ms.Model(
    name="repairable",
    rules=[
        ms.Rule("failure", ms.nothing >> Failed[i], weight[i] * lam),
        ms.Rule("common_cause", ms.nothing >> Failed.all, common * lam**2),
        ms.Rule("repair", Failed[i] >> ms.nothing, mu, when=sympy.Eq(sympy.Sum(Failed[j], (j, 1, i - 1)), 0)),
    ],
    small=lam,
    observables={"unavailability": ms.probability(Failed.all >= k)},
)
