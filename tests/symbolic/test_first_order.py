"""Proofs of the first order, against the paper's formulas and altered copies of them."""

import pytest
import sympy
from sympy import Eq, Piecewise, Product, Sum

import markovseries as ms
from markovseries import coefficient as c
from markovseries.models import asep, batch_queue, bursty_entry, langmuir, tasep, telegraph, two_step
from markovseries.models.translation import L, R, beta, ell, gamma, i, j, model, mu, omega


def survival(last):
    return Product(omega[j] / (omega[j] + mu), (j, 2, last))


LOOP = 1 - gamma / (beta + gamma) * survival(L - 1)
BULK, END, CURRENT = (
    survival(i) / omega[i] / LOOP,
    survival(L - 1) / (beta + gamma) / LOOP,
    survival(L - 1) / LOOP,
)


@pytest.mark.parametrize(
    "claim, when, values, smallest",
    [
        (Eq(c(1, R[i]), BULK), i < L, {}, 3),
        (Eq(c(1, R[L]), END), None, {}, 2),
        (Eq(c(1, "density", i), Piecewise((BULK, i < L), (END, True))), None, {}, 2),
        (Eq(c(1, "current"), CURRENT), None, {}, 2),
        (Eq(c(1, "current_profile", i), survival(i) / LOOP), None, {}, 3),
        (Eq(c(1, "density", i), (1 + gamma / beta) / omega[i]), i < L, {mu: 0}, 3),
        (Eq(c(1, "density", L), 1 / beta), None, {mu: 0}, 2),
        (Eq(c(1, "current"), 1 + gamma / beta), None, {mu: 0}, 2),
        (Eq(c(1, "current"), Piecewise((CURRENT, L > 12), (0, True))), L > 12, {}, 13),
    ],
)
def test_the_first_order_of_the_paper_is_proved(claim, when, values, smallest):
    verdict = ms.verify(model, claim, when, values=values)
    assert (verdict.status, verdict.size) == ("proved", {"L": smallest})


@pytest.mark.parametrize(
    "model, claim, when, values",
    [
        (two_step.model, Eq(c(1, "density", i), 1 / two_step.k[i] + 1 / two_step.translocation), i < L, {}),
        (two_step.model, Eq(c(1, "current"), 1), None, {}),
        (tasep.model, Eq(c(1, "mean_density"), (Sum(1 / omega[j], (j, 1, L - 1)) + 1 / beta) / L), None, {}),
        (
            asep.model,
            Eq(c(1, "density", i), asep.q ** (L - i) / beta + (1 - asep.q ** (L - i)) / (1 - asep.q)),
            None,
            {omega: 1},
        ),
        (langmuir.model, Eq(c(1, "density", i), 1 + langmuir.attach * i), i < L, {omega: 1, "detach": 0}),
        (
            bursty_entry.model,
            Eq(c(1, "current"), bursty_entry.k_on / (bursty_entry.k_on + bursty_entry.k_off)),
            None,
            {},
        ),
        (
            telegraph.model,
            Eq(c(1, "mean"), telegraph.k_on / (telegraph.k_on + telegraph.k_off) / telegraph.delta),
            None,
            {},
        ),
    ],
)
def test_other_models_are_proved_with_no_code_of_their_own(model, claim, when, values):
    assert ms.verify(model, claim, when, values=values).status == "proved"
    assert ms.verify(model, Eq(claim.lhs, claim.rhs * 2), when, values=values).status == "refuted"


@pytest.mark.parametrize(
    "claim, when, smallest",
    [
        (Eq(c(1, R[i]), survival(i - 1) / omega[i] / LOOP), i < L, 3),
        (Eq(c(1, R[i]), BULK * LOOP), i < L, 3),
        (Eq(c(1, "current"), Piecewise((CURRENT, L <= 12), (2 * CURRENT, True))), None, 13),
        (Eq(c(1, "current"), Piecewise((CURRENT, L <= 90), (2 * CURRENT, True))), None, 91),
        (Eq(c(1, "current"), survival(sympy.Min(L - 1, 11)) / LOOP), None, 13),
        (Eq(c(1, "current"), CURRENT + Product(L - j, (j, 2, 12))), None, 13),
        (Eq(c(1, R[i]), BULK * (1 + sympy.KroneckerDelta(i, 9))), i < L, 10),
    ],
)
def test_altered_forms_are_refuted_at_the_smallest_size(claim, when, smallest):
    verdict = ms.verify(model, claim, when)
    assert (verdict.status, verdict.size["L"]) == ("refuted", smallest)
    assert verdict.residual != 0 and verdict.state.func == claim.lhs.func


def test_a_claim_that_fails_only_for_long_particles_is_refuted():
    verdict = ms.verify(model, Eq(c(1, "current"), Piecewise((CURRENT, ell < 7), (0, True))))
    assert (verdict.status, verdict.size["ell"]) == ("refuted", 7)


@pytest.mark.slow
def test_a_spot_check_is_never_called_a_proof():
    far = ms.verify(model, Eq(c(1, "current"), Piecewise((CURRENT, L < 10**9), (0, True))))
    assert far.status == "checked" and {"L": 5, "ell": 2} in far.sizes
    queue = ms.verify(
        batch_queue.model, Eq(c(1, "empty"), -batch_queue.batch / batch_queue.mu), values={"servers": 1}
    )
    assert queue.status == "checked" and "Not proved" in repr(queue)
    assert ms.verify(model, Eq(c(2, "current"), 1), L > 10**9).status == "undecided"
    with pytest.raises(ms.InputError, match="status"):
        bool(far)
