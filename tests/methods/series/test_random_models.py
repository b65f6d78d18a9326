"""The series of random models, engine against engine and against a dense solve."""

from fractions import Fraction

import numpy as np
from hypothesis import example, given, settings
from hypothesis import strategies as st

import markovseries as ms
from support.random_models import Move, Spec, eps, specs
from support.references import assert_same

ONE = Fraction(1)
ONE_SITE = Spec(1, 1, 1, [Move([], [(0, 0)], ONE, 1, 1), Move([(0, 0)], [], ONE, 1)])
SHORTER_THAN_A_PARTICLE = Spec(
    2, 3, 1, [ONE_SITE.moves[0], Move([(0, 0)], [(0, 1)], ONE), Move([(0, 0)], [], ONE, 2)]
)
orders = st.integers(0, 5)


@settings(max_examples=3 * settings().max_examples)
@given(specs(), orders)
@example(ONE_SITE, 5)
@example(SHORTER_THAN_A_PARTICLE, 4)
def test_engines_agree(spec, order):
    model = spec.model()
    exact, automatic = ms.solve(model, order, exact=True), ms.solve(model, order)
    assert_same(ms.solve(model, order, engine="graph"), exact)
    assert_same(automatic, exact)
    if all(len(move.puts) - len(move.takes) <= move.power for move in spec.moves):
        assert automatic.engine == "sweep", automatic.fallback


@given(specs(), orders)
@example(ONE_SITE, 3)
@example(SHORTER_THAN_A_PARTICLE, 4)
def test_truncation_error_falls_with_the_next_power(spec, order):
    series, small = ms.solve(spec.model(), order + 1, exact=True), Fraction(1, 10**14)
    for name, truth in spec.exact(small).items():
        scaled = (truth - series[name](small, order)) / small ** (order + 1)
        following = np.array(series[name].coefficients[-1], float)
        np.testing.assert_allclose(np.array(scaled, float), following, rtol=1e-6, atol=1e-4)


@settings(max_examples=3 * settings().max_examples // 7)
@given(specs())
def test_squaring_the_small_parameter_spreads_the_series(spec):
    model = spec.model()
    squared = model.variant(
        replace=[ms.Rule(r.name, r.change, r.rate.subs(eps, eps**2)) for r in model.rules]
    )
    plain, spread = ms.solve(model, 2), ms.solve(squared, 5)
    for name in plain:
        np.testing.assert_allclose(
            spread[name].coefficients[::2], plain[name].coefficients, rtol=1e-9, atol=1e-9
        )
        np.testing.assert_allclose(spread[name].coefficients[1::2], 0, atol=1e-9)
