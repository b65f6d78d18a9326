"""The equations of balance, against exact coefficients at one size."""

import numpy as np
import pytest
import sympy
from sympy import Sum

import markovseries as ms
from markovseries import coefficient as c
from markovseries.models.translation import i, j, model

eps = sympy.Symbol("eps")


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


def test_no_proof_takes_a_ring_for_a_row():
    P = ms.Lattice(1, sympy.Symbol("L"), ring=True).particle("P")
    rules = [
        ms.Rule("in", ms.nothing >> P[1], eps),
        ms.Rule("hop", P[i] >> P[i + 1], 1),
        ms.Rule("out", P[i] >> ms.nothing, 1),
    ]
    with pytest.raises(ms.InputError, match="ring"):
        ms.balance_equations(ms.Model(rules, eps), 1)
