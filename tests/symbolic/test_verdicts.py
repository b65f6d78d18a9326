"""Verdicts, against false claims that could pass for proved and true ones that could pass for refuted."""

from unittest import mock

import pytest
import sympy
from sympy import (
    Eq,
    Heaviside,
    KroneckerDelta,
    Max,
    Min,
    Ne,
    Piecewise,
    Product,
    Rational,
    Sum,
    factorial,
    floor,
)

import markovseries as ms
from markovseries import coefficient as c
from markovseries._symbolic.check.counterexamples import Search
from markovseries.models import asep, batch_queue, bursty_entry, repairable, tandem_queue, tasep, translation
from markovseries.models.bursty_entry import gate, k_off, k_on
from markovseries.models.tandem_queue import mu1, mu2
from markovseries.models.tasep import L, P, alpha, beta, ell, i, model, omega
from support.closed_forms import Form, K, j, lam, mu, n, queue, single_server

w, N = sympy.symbols("w N")
A, J = ms.Lattice(1, L).particle("A"), c(1, "current")
ONE, SINGLE = {"batch": 1}, {"batch": 1, "servers": 1}
finite = single_server(queue, Ne(queue, K)).variant(observables={"full": ms.probability(Eq(queue, K))})
ticking = ms.Model(
    [
        ms.Rule("on", ms.nothing >> A[1], alpha),
        ms.Rule("off", A[1] >> ms.nothing, beta),
        ms.Rule("tick", A[i] >> A[i], w),
    ],
    alpha,
)


def gated(factor):
    rules = [
        ms.Rule("opening", ms.nothing >> gate, k_on * factor),
        ms.Rule("closing", gate >> ms.nothing, k_off * factor),
    ]
    return Form(bursty_entry.model.variant(replace=rules), Eq(J, k_on / (k_on + k_off)), values={"ell": 1})


FALSE = {
    "a capacity in a guard": Form(finite, Eq(c(3, "mean"), 1 / mu**3)),
    "never full": Form(finite, Eq(c(2, "full"), 0)),
    "equal rates": Form(
        tandem_queue.model,
        Eq(c(1, "first"), Piecewise((99, Eq(mu1, mu2)), (1 / mu1, True))),
        values={"capacity": 2},
    ),
    "servers": Form(batch_queue.model, Eq(c(1, "mean"), 1 / (mu * batch_queue.servers)), values=ONE),
    "capacity": Form(tandem_queue.model, Eq(c(2, "second"), 0)),
    "k out of n": Form(
        repairable.model, Eq(c(1, "unavailability"), Sum(repairable.weight[j], (j, 1, repairable.n)) / mu)
    ),
    "zero to the zero": Form(model, Eq(J, 1 + 0 ** (20 - L)), L <= 20, {"ell": 1}),
    "an empty product of zeros": Form(
        model, Eq(J, 1 + Product(Heaviside(j - 20, 1), (j, L, 19))), L <= 20, {"ell": 1}
    ),
    "a denominator of sizes": Form(model, Eq(J, (L**2 - 400) / ((L - 20) * (L + 20))), values={"ell": 1}),
    "a state that is never reached": Form(
        ticking, Eq(c(1, A[i]), Piecewise((1 / beta, Eq(i, 1)), (0, i < 10), (7, True)))
    ),
    "switches that stop": gated((L - 20) ** 2),
    "switches that stop for good": gated(floor(20 / L)),
    "a state off the lattice": Form(
        model,
        Eq(c(1, P[i]), Sum(c(1, P[i + 1]), (j, i + 1, L))),
        (i >= L - 1) & (L >= 50),
        {"omega": w, "beta": w, "ell": 1},
    ),
    "an observable past its range": Form(
        model.variant(observables={"head": ms.mean(P[i], over=(i, 1, 10))}), Eq(c(1, P[i]), c(1, "head", i))
    ),
    "a shifted site": Form(model, Eq(c(1, P[L + i]), 1 / beta), values={"L": 6, "ell": 1}),
    "a far count": Form(
        batch_queue.model,
        Eq(
            c(2, n * queue),
            (KroneckerDelta(n, 2) - KroneckerDelta(n, 1)) / mu**2 + Piecewise((1, n >= 8), (0, True)),
        ),
        values=SINGLE,
    ),
    "a rate above 1": Form(model, Eq(c(1, P[L]), 1 / Min(beta, 1)), values={"ell": 1}),
    "a rate above 500": Form(model, Eq(c(1, P[L]), 1 / Min(beta, 500)), values={"ell": 1}),
}


@pytest.mark.parametrize("form", FALSE.values(), ids=FALSE)
def test_a_false_claim_is_refuted_with_a_witness_that_derive_confirms(form):
    verdict = form.verdict()
    assert verdict.status == "refuted"
    state = verdict.state
    found = ms.derive(form.model, state.order, verdict.values)
    if verdict.residual is not sympy.nan and not form.claim.rhs.has(type(state)):
        true = (
            found[state.observable].coefficients[state.order]
            if state.observable
            else found.coefficient(*state.args)
        )
        sizes = {
            sympy.Symbol(name): value for name, value in verdict.values.items() if not isinstance(value, list)
        }
        at = sympy.solve(
            [a.subs(sizes) - b for a, b in zip(form.claim.lhs.places, state.places, strict=True)], dict=True
        )
        claimed = form.claim.rhs.subs(at[0] if at else {}).subs(sizes).doit().subs(verdict.point)
        assert true - claimed == verdict.residual.subs(verdict.point) != 0


@pytest.mark.parametrize("form", FALSE.values(), ids=FALSE)
def test_the_prover_alone_proves_no_false_claim(form):
    with (
        mock.patch.object(Search, "_refutation", return_value=None),
        mock.patch.object(Search, "around", return_value=None),
        mock.patch("markovseries._symbolic.decision.MOST_SIZES", 1),
    ):
        assert form.verdict().status != "proved"


def test_a_proof_that_the_engine_contradicts_is_refuted():
    claim = Eq(J, 1 + KroneckerDelta(L, 300))
    with mock.patch("markovseries._symbolic.prove.coefficient_proofs.vanishes", return_value=True):
        verdict = ms.verify(model, claim, values={"ell": 1})
    assert (verdict.status, verdict.size) == ("refuted", {"L": 300})


TRUE = {
    "whole servers": (
        "checked",
        Form(
            batch_queue.model,
            Eq(c(5, 5 * queue) * Product(Min(j, batch_queue.servers), (j, 2, 5)), 1 / mu**5),
            values=ONE,
        ),
    ),
    "rates in `when`": ("checked", Form(model, Eq(c(1, P[L]), 1 / Max(beta, 1)), beta >= 1, {"ell": 1})),
    "a difference of rates": (
        "proved",
        Form(
            model,
            Eq(c(1, P[i]) * c(1, P[j]), (1 / omega[i] - 1 / omega[j]) / (omega[j] - omega[i])),
            (i < j) & (j < L),
            {"ell": 1},
        ),
    ),
    "a size in a value": ("proved", Form(model, Eq(c(1, P[i]), L), i < L, {"L": 5, "omega": 1 / L})),
    "a rate in a value": ("proved", Form(model, Eq(c(1, P[i]), 1 / beta), values={"omega": beta, "beta": 2})),
    "a default's source": (
        "proved",
        Form(translation.model, Eq(J, 1 / (1 - translation.eta)), values={"mu": 0}),
    ),
    "the small rate in a value": (
        "proved",
        Form(asep.model, Eq(c(1, P[i]), 1 / omega[i]), i < L, {"q": alpha, "ell": 1}),
    ),
    "a negative factorial": ("checked", Form(model, Eq(J, 1 + 1 / factorial(-L)), values={"ell": 1})),
    "a far lower bound": ("proved", Form(model, Eq(J, 1), L >= 10**6, {"ell": 1})),
}


@pytest.mark.parametrize("status, form", TRUE.values(), ids=TRUE)
def test_a_true_claim_is_not_refuted(status, form):
    assert form.verdict().status == status


def test_a_verdict_states_what_it_assumes():
    limited = ms.verify(model, Eq(J, Piecewise((ell, L <= 10), (2, True))), (L <= 10) & Eq(ell, 1))
    assert repr(limited).startswith("proved for L >= 1 where L <= 10 and ell = 1, assuming positive rates")
    ratio = ms.verify(model, Eq(J, (beta**2 - 1) / ((beta - 1) * (beta + 1))), values={"ell": 1})
    assert ratio.assumes == ["positive rates", "ell = 1", "beta - 1 != 0"]


def test_derive_takes_values_as_verify_does():
    found = ms.derive(asep.model, 2, {"L": 2, "omega": beta, "beta": 2, "q": alpha})["density"].coefficients
    assert list(found[1]) == [sympy.Rational(1, 2)] * 2 and not found[2][0].free_symbols
    with pytest.raises(ms.InputError, match="needs a number"):
        ms.derive(finite, 3)
    with pytest.raises(ms.InputError, match="depend on each other"):
        ms.derive(finite, 3, {"K": 2, "lam": mu, "mu": lam})


@pytest.mark.parametrize("gap", [L - 5000, w - beta])
def test_a_series_that_changes_where_a_denominator_loses_its_constant(gap):
    """Where the gap is 0, the formula is 2 alpha."""
    formula, values = alpha + alpha**2 / (gap**2 + alpha), {"ell": 1, "omega": w}
    verdict = ms.verify(model, Eq(ms.stationary("current"), formula), values=values, order=1)
    assert verdict.status == "proved" and verdict.when in (Ne(gap, 0), Ne(-gap, 0))
    entering = model.variant(replace=[ms.Rule("entry", ms.nothing >> P[1], formula)])
    assert ms.verify(entering, Eq(J, 1), values=values).status == "checked"


@pytest.mark.parametrize("case", ["tail", "ratio", "overflow"])
def test_floats_refute_no_true_claim_about_the_tail_of_a_queue(case):
    at, load = ms.stationary, lam / mu
    claim, when, values, service = {
        "tail": (Eq(at(n * queue), load**n * (1 - load)), n > 60, {"lam": 1, "mu": 2}, mu),
        "ratio": (Eq(at((n + 1) * queue) / at(n * queue), load), n < 65, {"lam": 1, "mu": 2}, mu),
        "overflow": (
            Eq(at(n * queue), load**n / factorial(n) * at(ms.nothing)),
            None,
            {"lam": 800, "mu": 1},
            mu * queue,
        ),
    }[case]
    rules = [ms.Rule("in", ms.nothing >> queue, lam), ms.Rule("out", queue >> ms.nothing, service)]
    assert ms.verify(ms.Model(rules, lam), claim, when, values=values).status in ("proved", "checked")


def test_a_long_float_keeps_its_digits():
    assert ms.verify(model, Eq(J, sympy.Float("1.00000000000000000001", 30))).status == "refuted"


def test_each_branch_of_a_condition_and_a_narrow_range_of_rates_are_tried():
    either = Eq((beta - w) * (beta - 2 * w), 0)
    assert ms.verify(model, Eq(c(1, P[L]), 1 / w), either, values={"omega": w, "ell": 1}).status == "refuted"
    hop = ms.Rule("hop", P[i] >> P[i + 1], Piecewise((2, (beta > 20) & (beta < 21)), (1, True)))
    assert ms.verify(model.variant(replace=[hop]), Eq(c(1, P[i]), 1), i < L).status == "refuted"


def test_a_claim_about_no_state_is_not_proved():
    room = ms.counter("room", K)
    claim = Eq(ms.stationary(n * room), (lam / mu) ** n * ms.stationary(ms.nothing))
    assert ms.verify(single_server(room), claim, n > K).status == "undecided"


def test_a_floor_in_a_rate_is_not_proved_away():
    rule = ms.Rule("exit", tasep.P[tasep.L] >> ms.nothing, 1 + floor(Rational(3, 2) * tasep.P.all))
    claim = sympy.Eq(ms.coefficient(1, "density", tasep.L), 1)
    assert ms.verify(tasep.model.variant(replace=[rule]), claim).status == "refuted"


def test_a_claim_about_a_pool_of_any_size_is_only_checked():
    assert (
        ms.verify(ms.load_model("finite_pool"), sympy.Eq(ms.coefficient(1, "current"), N)).status == "checked"
    )
