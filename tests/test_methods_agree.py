"""The series, the exact solve and the simulation, against each other and against dense solves."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given

import markovseries as ms
from support.random_models import specs
from support.references import SMALL, distance, values_of

cases = pytest.mark.parametrize("case", SMALL, ids=lambda case: case["model"])


@cases
def test_series_simulation_and_exact_solve_agree(case):
    model = ms.load_model(case["model"])
    values = values_of(case) | {model.small: 0.02}
    series = ms.solve(model, 8, values).estimate()
    simulated = ms.simulate(model, values, events=3_000_000, seed=1)
    for name in series:
        assert np.all(
            np.abs(simulated[name].value - series[name].value)
            <= 5 * simulated[name].error + series[name].error
        )
        assert simulated[name].relative_error < 0.2
    if case["model"] not in ("telegraph", "batch_queue", "tandem_queue"):
        for name, exact in ms.steady_state(model, values).items():
            assert distance(series[name].value, exact.value) < 1e-5


@pytest.mark.filterwarnings("ignore::markovseries.AccuracyWarning")
@given(specs())
def test_both_checks_match_a_dense_solve(spec):
    model, values = spec.model(), {"eps": 0.5}
    steady, simulated = ms.steady_state(model, values), ms.simulate(model, values, events=100_000)
    for name, truth in spec.exact(Fraction(1, 2)).items():
        np.testing.assert_allclose(
            steady[name].value, truth := np.array(truth, float), rtol=1e-10, atol=1e-13
        )
        assert np.all(np.abs(simulated[name].value - truth) <= 6 * simulated[name].error + 1e-4)
