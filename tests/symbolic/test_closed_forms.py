"""Proofs of higher orders, series, distributions and matrix products, against published closed forms."""

import pytest
import sympy
from sympy import Eq, Piecewise, factorial

import markovseries as ms
from markovseries import coefficient as c
from markovseries import stationary
from markovseries.models import langmuir, tasep
from markovseries.models.tasep import L, P, alpha, beta, i
from support import closed_forms as forms
from support.closed_forms import DEHP, UNIFORM, D, E, V, W, j, lam, mu, n, queue, rho, single_server

CURRENT = stationary("current")


@pytest.mark.parametrize("name", [name for name in forms.ALL if name != "MacDonald and Gibbs"])
def test_known_forms_are_proved(name):
    verdict = forms.ALL[name].verdict()
    assert verdict.status == "proved" and verdict.sizes


def test_a_series_says_from_which_length_each_order_holds():
    verdict = forms.MACDONALD.verdict()
    assert (verdict.status, verdict.order) == ("proved", 3)
    assert [str(each.when) for each in verdict.orders] == ["True", "True", "L >= ell + 1", "L >= 2*ell + 1"]
    too_short = ms.derive(tasep.model, 3, {"L": 4, "ell": 2, "omega": 1})["current"].coefficients[3]
    assert too_short.has(beta)


def test_a_series_says_where_it_first_fails():
    wrong = ms.verify(tasep.model, Eq(CURRENT, alpha / (1 + alpha)), values=UNIFORM, order=4)
    assert (wrong.status, wrong.order) == ("refuted", 3)
    exact = ms.verify(tasep.model, Eq(CURRENT, alpha * (1 - alpha)), Eq(L, 2), values=UNIFORM)
    assert (exact.status, exact.size, exact.order) == ("refuted", {"L": 2}, 3)


def test_a_given_form_of_second_order_is_used_and_never_trusted():
    w = sympy.Symbol("w")
    model = tasep.model.variant(replace=[ms.Rule("hop", P[i] >> P[i + 1], w * L)])
    values, claim = {"ell": 1, "beta": w * L}, Eq(c(3, "current"), 0)
    pairs = Eq(c(2, P[i], P[j]), 1 / (w * L) ** 2)
    assert ms.verify(model, claim, L >= 3, values=values, given=[pairs]).status == "proved"
    assert ms.verify(model, claim, L >= 3, values=values, given=[Eq(pairs.lhs, 1)]).status == "checked"


@pytest.mark.parametrize(
    "formula, status",
    [
        (rho**n, "refuted"),
        ((1 - rho) * rho ** (n + 1), "refuted"),
        (Piecewise(((1 - rho) * rho**n, n < 10**6), (0, True)), "checked"),
    ],
)
def test_a_distribution_must_be_normalised_and_balanced_everywhere(formula, status):
    assert ms.verify(single_server(queue), Eq(stationary(n * queue), formula)).status == status


def test_a_distribution_over_states_that_are_not_connected_is_not_proved():
    """The formula is in global balance, but from the empty state only multiples of 1000 are reached."""
    rules = [
        ms.Rule("in", ms.nothing >> 1000 * queue, lam**1000),
        ms.Rule("out", 1000 * queue >> ms.nothing, 1),
    ]
    claim = Eq(stationary(n * queue) / stationary(ms.nothing), lam**n)
    assert ms.verify(ms.Model(rules), claim, n > 5000).status != "proved"


def test_a_sum_that_is_not_geometric_is_proved_relative_to_the_empty_state():
    model = single_server(queue).variant(replace=[ms.Rule("out", queue >> ms.nothing, mu * queue)])
    weight, symbol = rho**n / factorial(n), stationary(n * queue)
    assert ms.verify(model, Eq(symbol, weight * stationary(ms.nothing))).status == "proved"
    assert ms.verify(model, Eq(symbol, weight * sympy.exp(-rho))).status == "checked"


def test_a_product_measure_needs_its_line():
    claim = forms.ALL["product measure"].claim
    assert ms.verify(tasep.model, claim, values=UNIFORM).status == "refuted"
    # Binding and unbinding that hold the same density leave it as it is.
    values = UNIFORM | {"beta": 1 - alpha, "detach": langmuir.attach * (1 - alpha)}
    assert ms.verify(langmuir.model, claim, values=values).status == "proved"


@pytest.mark.parametrize(
    "place, wrong, name",
    [
        (0, Eq(D * E, 2 * D + E), "bulk"),
        (1, Eq(W * E, W), "left boundary"),
        (2, Eq(D * V, beta * V), "right boundary"),
    ],
)
def test_the_relation_that_fails_is_named(place, wrong, name):
    relations = [wrong if k == place else each for k, each in enumerate(DEHP)]
    verdict = ms.verify(tasep.model, forms.matrices(*relations), values=UNIFORM)
    assert verdict.status == "refuted" and f"the {name} relation fails" in verdict.reason


def test_relations_that_contradict_each_other_prove_nothing():
    verdict = ms.verify(tasep.model, forms.matrices(*DEHP, Eq(D * D * D, 0)), values=UNIFORM)
    assert verdict.status == "refuted"


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: ms.derive_steady_state(single_server(queue)), "maximum"),
        (lambda: ms.verify(tasep.model, Eq(CURRENT, c(1, "current"))), "one of the two"),
        (lambda: ms.verify(tasep.model, Eq(c(1, "current"), 1), order=2), "has its own"),
        (lambda: ms.verify(tasep.model, Eq(CURRENT, P[1])), "depends on the state"),
        (lambda: ms.verify(tasep.model, Eq(1 / CURRENT, 2), order=2), "Multiply out"),
        (lambda: ms.MatrixProduct({P: D}, DEHP, left=alpha, right=V), "commutative=False"),
        (lambda: ms.verify(tasep.model, ms.MatrixProduct({P: D}, DEHP, left=W, right=V)), "ms.nothing"),
    ],
)
def test_bad_claims(call, message):
    with pytest.raises(ms.InputError, match=message):
        call()


def test_an_unstable_queue_gets_no_proof():
    form = forms.ALL["M/M/1"]._replace(values={"lam": 2, "mu": 1})
    assert "diverges" in form.verdict().reason


def test_rates_that_grow_as_powers():
    rules = [ms.Rule("in", ms.nothing >> queue, 4**queue), ms.Rule("out", queue >> ms.nothing, 4**queue)]
    assert ms.verify(ms.Model(rules), Eq(stationary(), 3 / 4 ** (queue + 1))).status == "proved"
