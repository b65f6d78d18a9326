"""An upstream open reading frame, with scanning 40S subunits and larger 80S ribosomes.

A subunit may start at the upstream start codon, and must at the main one. At the upstream stop codon a
ribosome leaves, or resumes scanning as a subunit.
"""

import sympy

import markovseries as ms

alpha, beta, scan, join, resume, omega = sympy.symbols("alpha beta scan join resume omega")
L, start, stop, main, ell_40s, ell_80s, i = sympy.symbols("L start stop main ell_40s ell_80s i")
lattice = ms.Lattice(1, L)
Subunit = lattice.particle("subunit", size=ell_40s)
Ribosome = lattice.particle("ribosome", size=ell_80s)

model = ms.Model(
    name="uorf",
    rules=[
        ms.Rule("entry", ms.nothing >> Subunit[1], alpha),
        ms.Rule("scanning", Subunit[i] >> Subunit[i + 1], scan, when=i < main),
        ms.Rule("upstream_start", Subunit[start] >> Ribosome[start], join),
        ms.Rule("main_start", Subunit[main] >> Ribosome[main], join),
        ms.Rule("elongation", Ribosome[i] >> Ribosome[i + 1], omega, when=sympy.Ne(i, stop)),
        ms.Rule("upstream_stop", Ribosome[stop] >> ms.nothing, beta),
        ms.Rule("resumption", Ribosome[stop] >> Subunit[stop], resume),
        ms.Rule("exit", Ribosome[L] >> ms.nothing, beta),
    ],
    small=alpha,
    observables={
        "density": ms.mean(lattice[i]),
        "subunits": ms.mean(Subunit[i]),
        "ribosomes": ms.mean(Ribosome[i]),
        "upstream": ms.flux("upstream_start"),
        "current": ms.flux("exit"),
    },
    defaults={start: None, stop: None, main: None, ell_40s: 8, ell_80s: 10, omega: 1},
    requires=[start < stop, stop < main],
)
