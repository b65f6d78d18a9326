import numpy as np
import pytest
import sympy
from references import dehp_current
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


@pytest.mark.parametrize("name", ["translation", "two_step", "asep", "langmuir", "collision", "bursty_entry"])
@pytest.mark.parametrize("order", [1, 2])
def test_balance_equations_cover_every_state_once_and_hold(name, order):
    model, size = ms.load_model(name), {"L": 14, "ell": 2}
    names = [p for p in model.parameters if p not in (*size, model.small, "eta")]
    values = size | {p: sympy.Rational(k + 2, 3) for k, p in enumerate(names)}
    found = ms.expand(model, order, values, exact=True)
    known, covered = {sympy.Symbol(p): sympy.S(v) for p, v in values.items()}, []

    def spelled_out(expr):
        if not isinstance(expr, Sum):
            return expr.func(*map(spelled_out, expr.args)) if expr.has(Sum) else expr
        *inner, (index, low, high) = expr.limits
        body = Sum(expr.function, *inner) if inner else expr.function
        return sympy.Add(*(spelled_out(body.subs(index, k)) for k in range(low, high + 1)))

    def number(expr, at):
        expr = expr.replace(sympy.Indexed, lambda base, site: values[base.name]).xreplace(known).subs(at)
        return spelled_out(expr).replace(
            type(c(0)), lambda n, *state: sympy.Rational(found.coefficient(int(n), *state))
        )

    for case in ms.balance_equations(model, order):
        for sites in np.ndindex(15, 15):
            at = dict(zip((i, j), map(sympy.Integer, sites), strict=True))
            state = case.state.xreplace(known | at)
            inside = all(model.structure.kinds[-1].lattice.first <= p.site for p in state.particles)
            if not any(sites[len(state.particles) :]) and inside and case.when.xreplace(known | at):
                covered.append(state)
                assert number(case.equation.lhs, at) == number(case.equation.rhs, at), case
    assert len(set(covered)) == len(covered) >= len(found.states)


def test_equations_are_split_into_cases():
    found = ms.balance_equations(model, 2)
    assert {"bulk", "contact", "boundary", "empty"} <= {each.case for each in found}
    assert r"\omega" in found.latex() and "_k" not in repr(found)


@pytest.mark.parametrize("length", range(1, 7))
def test_dehp_series_with_symbolic_beta(length):
    found = ms.derive(tasep.model, length + 3, {"L": length, "ell": 1, "omega": 1}, observables="current")
    top, bottom = sympy.fraction(sympy.cancel(dehp_current(length, tasep.alpha, beta)))
    remainder = sympy.Poly(sympy.expand(found["current"](tasep.alpha) * bottom - top), tasep.alpha)
    assert min(power for (power,) in remainder.monoms()) > length + 3


def test_factorial_moments_of_the_telegraph_model():
    """Peccoud and Ycart, Theor. Popul. Biol. 48, 222 (1995)."""
    on, off, delta = telegraph.k_on, telegraph.k_off, telegraph.delta
    moments = {f"m{n}": ms.mean(sympy.prod(telegraph.m - k for k in range(n))) for n in range(1, 5)}
    found = ms.derive(telegraph.model.variant(observables=moments), 5)
    for n in range(1, 5):
        expected = sympy.prod((on + k * delta) / (on + off + k * delta) / delta for k in range(n))
        assert list(found[f"m{n}"].coefficients) == [expected * int(k == n) for k in range(6)]


def test_any_subset_of_the_rates_can_stay_symbolic():
    w, numbers = sympy.Symbol("w"), {"L": 5, "ell": 2, "beta": 3, "gamma": 1}
    found = ms.derive(model, 2, numbers | {"omega": [w, 2, w / 2]})
    exact = ms.expand(model, 2, numbers | {"omega": [4, 2, 2], "mu": "1/7"}, exact=True)
    point = {w: 4, mu: sympy.Rational(1, 7)}
    assert found["current"].coefficients[2].subs(point) == exact["current"].coefficients[2]
    assert found.coefficient(2, R[2], R[5]).subs(point) == exact.coefficient(2, R[2], R[5])


def test_formulas_on_the_command_line(cli):
    assert "c2(current) = -1/omega[1]" in cli("formulas tasep --order 2 --set L=2 --set ell=1").out
    assert r"\frac{1}{\beta}" in cli("formulas tasep --order 1 --set L=2 --states --latex").out
    assert "c1(ribosome[i - 1])*omega[i - 1]" in cli("equations translation --order 1").out
    assert r"\begin{aligned}" in cli("equations asep --order 1 --latex").out
