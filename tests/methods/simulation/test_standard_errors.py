"""The errors of a simulation, against its scatter around exact values."""

import numpy as np
import pytest
import sympy

import markovseries as ms
from markovseries._methods.simulation import batch_means
from markovseries.models import tasep, translation
from support.references import dehp_current
from support.shared_models import NOISY

i = sympy.Symbol("i")
P = tasep.P


@pytest.mark.filterwarnings("ignore:The run is too short")
def test_simulation_is_seeded_and_its_errors_are_standard_errors():
    values, truth = {"L": 6, "alpha": 0.6, "beta": 0.4}, dehp_current(6, 0.6, 0.4)
    runs = [
        ms.simulate(tasep.model, values, events=200_000, seed=seed)["current"] for seed in (0, *range(60))
    ]
    assert runs[0].value == runs[1].value != runs[2].value
    assert 0.75 < np.std([(run.value - truth) / run.error for run in runs[1:]]) < 1.25
    precise = ms.simulate(tasep.model, values, tol=0.001, burn_in=1000)
    assert max(item.relative_error for item in precise.values()) <= 0.001
    assert precise["current"].value == pytest.approx(truth, rel=0.004)


@pytest.mark.filterwarnings("ignore::markovseries.AccuracyWarning")
@pytest.mark.parametrize("entry", [0.02, 0.2, 2])
def test_the_quiet_simulation_is_unbiased_with_true_errors(entry):
    values = {"L": 14, "ell": 2, "alpha": entry, "beta": 0.5, "omega": np.linspace(2, 0.5, 13)}
    exact = ms.steady_state(tasep.model, values)
    runs = [ms.simulate(tasep.model, values, events=40_000, seed=seed) for seed in range(30)]
    for name, item in exact.items():
        scores = np.array([(run[name].value - item.value) / run[name].error for run in runs])
        least = 0.6 if entry > 0.1 else 0.2  # With few contacts, errors allow for one more.
        assert least < np.sqrt(np.mean(scores**2)) < 1.4 and np.abs(scores.mean(axis=0)).max() < 0.7


def test_the_balance_of_flows_takes_out_most_of_the_noise(monkeypatch):
    def error():
        return ms.simulate(translation.model, ms.read_genes()["YDR233C"], events=1_000_000)[
            "density"
        ].relative_error

    quiet = error()
    monkeypatch.setattr(batch_means, "control_variates_of", lambda bound: None)
    assert error() ** 2 > 10 * quiet**2


@pytest.mark.filterwarnings("ignore::markovseries.AccuracyWarning")
def test_simulated_cumulants_and_ratios_have_true_errors():
    model = NOISY.variant(
        observables={
            "fano": NOISY.observables["c2"] / ms.flux("exit"),
            "var": ms.mean(P.all**2) - ms.mean(P.all) ** 2,
        }
    )
    values, names = {"L": 4, "alpha": 0.4, "beta": 0.7}, ["c2", "c3", "fano", "var"]
    runs = [ms.simulate(model, values, events=100_000, seed=seed, observables=names) for seed in range(24)]
    for name, exact in ms.steady_state(model, values, observables=names).items():
        scores = np.array([(run[name].value - exact.value) / run[name].error for run in runs])
        assert 0.5 < np.sqrt(np.mean(scores**2)) < 1.4 and abs(scores.mean()) < 0.7, name


@pytest.mark.filterwarnings("ignore::markovseries.AccuracyWarning")
def test_a_simulation_that_saw_no_contact_allows_for_one():
    model = tasep.model.variant(observables={"speed": ms.flux("hop", per_site=True) / ms.mean(P[i])})
    found = ms.simulate(model, {"L": 10, "alpha": 1e-6, "beta": 1}, events=100_000, observables="speed")[
        "speed"
    ]
    assert (np.abs(found.value - (1 - 1e-6)) < 3 * found.error).all()
