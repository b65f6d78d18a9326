"""The prover, against claims that hold on short lattices and fail on long ones."""

import pytest
import sympy
from sympy import Eq, Ne, Piecewise, Sum

import markovseries as ms
from markovseries import coefficient as c

alpha, beta, w, L, i, j, k = sympy.symbols("alpha beta w L i j k")
lattice = ms.Lattice(1, L)
P, Q, Mark = lattice.particle("P"), lattice.particle("Q"), ms.Lattice(1, L).particle("mark")
ENTERS, FAR = Eq(c(1, "entry"), 1), 70


def tasep(hop=1, when=None, extra=(), leave=beta, **options):
    rules = [
        ms.Rule("entry", ms.nothing >> P[1], alpha),
        ms.Rule("hop", P[i] >> P[i + 1], hop, when),
        ms.Rule("exit", P[L] >> ms.nothing, leave),
    ]
    observables = {"density": ms.mean(P[i]), "entry": ms.flux("entry"), "hops": ms.flux("hop", per_site=True)}
    return ms.Model([*rules, *extra], alpha, observables, **options)


STICKING = [
    ms.Rule("stick", P[i] + P[i + 1] >> Q[i] + Q[i + 1], 1, i >= FAR),
    ms.Rule("clear", Q[i] >> ms.nothing, alpha),
]
PATCHY = [
    ms.Rule("on", ms.nothing >> P[i], alpha * (i - FAR) ** 2),
    ms.Rule("off", P[i] >> ms.nothing, (i - FAR) ** 2),
]
FALSE = {
    "a slow site": (tasep(Piecewise((alpha, Eq(i, FAR)), (1, True))), ENTERS, None),
    "a slow exit": (tasep(leave=alpha), ENTERS, L >= FAR),
    "a dead end": (tasep(when=Ne(i, FAR)), ENTERS, None),
    "a trap for pairs": (tasep(extra=STICKING), Eq(c(1, Q[i]), 0), None),
    "a roadblock": (tasep(initial=Q[FAR]), ENTERS, None),
    "a marked site": (tasep(1 / (1 + Mark[i]), initial=Mark[FAR]), Eq(c(1, "density", i), 1), i < L),
    "a rate that vanishes": (
        ms.Model(PATCHY, alpha, {"density": ms.mean(P[i])}),
        Eq(c(1, "density", i), 1),
        None,
    ),
    "a gap in a flux": (
        tasep(when=Ne(i, FAR), extra=[ms.Rule("slow", P[i] >> P[i + 1], w, Eq(i, FAR))]),
        Eq(c(1, "hops", i), 1),
        None,
    ),
    "an index that is also summed over": (
        tasep(extra=[ms.Rule("loss", P[i] >> ms.nothing, w * Sum(P[j], (j, i + 1, L)))]),
        Eq(c(1, P[j]) * (1 + w * (L - j)), c(1, P[j - 1])),
        (j >= FAR) & (j < L),
    ),
}


@pytest.mark.parametrize("model, claim, when", FALSE.values(), ids=FALSE)
def test_no_false_proof(model, claim, when):
    assert ms.verify(model, claim, when).status != "proved"


def test_the_name_of_a_summed_index_does_not_matter():
    one, other = (ms.balance_equations(tasep(1 + Sum(P[n], (n, i + 1, L))), 2) for n in (j, k))
    assert repr(one) == repr(other)


def test_no_equations_where_the_lattice_need_not_empty():
    with pytest.raises(ms.InputError, match="not sure to leave"):
        ms.balance_equations(tasep(leave=alpha), 1)


@pytest.mark.parametrize(
    "model, claim",
    [
        (tasep(1 / 3), Eq(c(1, P[i]) * (1 / 3), 1)),
        (tasep(1 + w * P[i - 1]), Eq(c(1, P[i]), 1)),
        (tasep(when=Eq(P[i + 2], 0)), Eq(c(1, P[i]), 1)),
        (tasep(w * (L - i)), Eq(c(1, P[i]), 1 / (w * (L - i)))),
    ],
)
def test_true_claims_about_unusual_rates_are_proved(model, claim):
    assert ms.verify(model, claim, i < L, given=[Eq(c(1, P[L]), 1 / beta)]).status == "proved"
