"""The export to PRISM, solved by Storm, against the exact solve."""

import numpy as np
import pytest
import sympy

import markovseries as ms
from markovseries.models import tasep
from support.references import SMALL, values_of

pytestmark = pytest.mark.slow
stormpy = pytest.importorskip("stormpy")


def assert_storm_agrees(model, values, write):
    program = stormpy.parse_prism_program(
        str(write("model.prism", ms.to_prism(model, values))), prism_compatibility=True
    )
    chain = stormpy.build_model(program)
    for name, item in ms.steady_state(model, values).items():
        labels = [f"{name}_{site}" for site in item.sites[0]] if item.sites else [name]
        queries = stormpy.parse_properties(";".join(f'R{{"{label}"}}=? [ S ]' for label in labels), program)
        found = [stormpy.model_checking(chain, q).get_value(chain.initial_states[0]) for q in queries]
        np.testing.assert_allclose(found, np.atleast_1d(item.value), rtol=1e-4)


FINITE = [case for case in SMALL if case["model"] not in ("telegraph", "batch_queue", "tandem_queue")]


@pytest.mark.parametrize("case", FINITE, ids=lambda case: case["model"])
def test_catalogue(case, write):
    model = ms.load_model(case["model"])
    assert_storm_agrees(model, values_of(case) | {model.small: 0.3}, write)


def test_functions_of_the_state_and_a_counter_bounded_by_a_guard(write):
    n, e = ms.counter("max"), sympy.Symbol("e")
    rules = [
        ms.Rule(
            "up",
            ms.nothing >> n,
            e * sympy.exp(-n / 2) * (1 + sympy.Mod(n, 2)),
            when=(n < 5) & ~sympy.Eq(n, 7),
        ),
        ms.Rule(
            "down",
            n >> ms.nothing,
            sympy.Max(sympy.log(1 + n), n ** sympy.Rational(1, 2)) + sympy.floor(n / 2),
        ),
    ]
    assert_storm_agrees(ms.Model(rules, e, {"mean": ms.mean(n)}), {"e": 2}, write)


def test_models_that_are_listed_state_by_state(write):
    chain = ms.Chain(lambda k: [((k + 1) % 4, (k, 1))], 0, "e", {"mean": lambda k: k})
    assert_storm_agrees(chain, {"e": 0.5}, write)
    filling = tasep.model.variant(add=[ms.Rule("fill", ms.nothing >> tasep.P.all, tasep.alpha)])
    assert_storm_agrees(filling, {"L": 5, "ell": 2, "beta": 1, "alpha": 0.4}, write)


@pytest.mark.parametrize(
    "up, down", [(lambda n: 1, 0), (lambda n: 0.7 * (3 - n), 1), (lambda n: (2 - n) / 3, 1)]
)
def test_an_absorbing_state_and_rates_that_fall_to_zero(up, down, write):
    n = ms.counter("n", 9)
    rules = [ms.Rule("up", ms.nothing >> n, up(n)), ms.Rule("down", n >> ms.nothing, down)]
    assert_storm_agrees(ms.Model(rules, observables={"mean": ms.mean(n)}), {}, write)


def test_observables_that_are_named_like_keywords(write):
    names = ["min", "max", "init", "true", "max_", "rate"]
    model = tasep.model.variant(
        observables={name: ms.mean(k * tasep.P[1]) for k, name in enumerate(names, 1)}
    )
    text = ms.to_prism(model, {"L": 1, "alpha": 1, "beta": 1})
    program = stormpy.parse_prism_program(str(write("model.prism", text)), prism_compatibility=True)
    chain = stormpy.build_model(program)
    for k, label in enumerate(["min_", "max__", "init_", "true_", "max_", "rate"], 1):
        (query,) = stormpy.parse_properties(f'R{{"{label}"}}=? [ S ]', program)
        assert stormpy.model_checking(chain, query).get_value(0) == pytest.approx(k / 2, rel=1e-4)
