"""Functions in rates and observables, against SymPy on a plain number."""

import networkx as nx
import pytest
import sympy
from sympy import Abs, Max, Min, Mod, Rational, ceiling, exp, floor, log, pi, sqrt

import markovseries as ms
from markovseries.models import network
from support.references import taylor

a, i, e = sympy.symbols("a i e")
FUNCTIONS = [
    lambda x: floor(a * x) + ceiling(a * (x + 1)) + floor(0.5 * x) + floor(Rational(3, 2) * x + a),
    lambda x: Min(x, 2) + Max(a * x, 1) + Abs(a * x - 2) + Mod(3 * x + 1, 2) + Mod(a * x, 1),
    lambda x: Mod(x * Rational(3, 10), Rational(1, 10)) + floor(log(10**x) / log(10)) + a,
    lambda x: sympy.Piecewise((a, sympy.Eq(x / 10 + x / 5, Rational(3, 10))), (0, True)),
    lambda x: sqrt(a * x) + exp(-a * x) + log(1 + a * x) + pi * x + (a * x + 1) ** -2,
    lambda x: sympy.Piecewise((a * x, 2 * x > 3), (1, sympy.Eq(a * x, 0)), (floor(x / 2), True)),
]
n = ms.counter("n")


@pytest.mark.parametrize("function", FUNCTIONS)
def test_of_a_counter_and_of_all_particles(function):
    n, P = ms.counter("n", 3), ms.Lattice(1, 3).particle("P")
    for one, count, weights in ((n, n, [1, 1, 1, 1]), (P[i], P.all, [1, 3, 3, 1])):
        rules = [ms.Rule("in", ms.nothing >> one, 1), ms.Rule("out", one >> ms.nothing, 1)]
        model = ms.Model(rules, observables={"mean": ms.mean(function(count))})
        values = [function(sympy.Integer(k)).subs(a, Rational(3, 4)) for k in range(4)]
        truth = sum(weight * value for weight, value in zip(weights, values, strict=True)) / sum(weights)
        assert ms.steady_state(model, {a: 0.75})["mean"].value == pytest.approx(float(truth))


def test_an_irrational_rate():
    model = network.on(nx.DiGraph([(0, 1, {"rate": exp(-1)})]))
    assert ms.solve(model, 1, {"beta": 1})["density"].coefficients[1, 0] == pytest.approx(float(sympy.E))


@pytest.mark.parametrize("scale", [0.1, 0.7, 1 / 3])
def test_a_rate_that_falls_to_zero_in_floats(scale):
    n = ms.counter("n")
    rules = [
        ms.Rule("up", ms.nothing >> n, round(3 * scale, 15) - scale * n),
        ms.Rule("down", n >> ms.nothing, n),
    ]
    found = ms.steady_state(ms.Model(rules, observables={"n": ms.mean(n)}))
    assert len(found.probabilities) == 4 and found["n"].value == pytest.approx(3 * scale / (1 + scale))


@pytest.mark.parametrize("value", [lambda n: Mod(37**n, 10), lambda n: n / (10**400 + n)])
def test_numbers_that_floats_cannot_hold_are_refused(value):
    n = ms.counter("n", 12)
    rules = [ms.Rule("up", ms.nothing >> n, 1), ms.Rule("down", n >> ms.nothing, 1)]
    with pytest.raises(ms.InputError):
        ms.steady_state(ms.Model(rules, observables={"mean": ms.mean(value(n))}))
    with pytest.raises(ms.InputError, match="add up to more"):
        ms.steady_state(ms.Chain(lambda state: [(1 - state, 1e308)] * 2, 0))


def queue(arrival, **options):
    rules = [ms.Rule("in", ms.nothing >> n, arrival), ms.Rule("out", n >> ms.nothing, 1)]
    return ms.Model(rules, e, {"mean": ms.mean(n)}, **options)


@pytest.mark.parametrize("rate", [e, e + 2 * e**2, e / (1 + 3 * e), e**2 / (2 - e)])
def test_polynomial_and_rational_rates(rate):
    assert list(ms.solve(queue(rate), 6, exact=True)["mean"].coefficients) == taylor(rate / (1 - rate), 6)
