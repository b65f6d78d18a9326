"""Derivatives, against those of formulas from `derive` and against differences."""

from fractions import Fraction

import numpy as np
import pytest
import sympy
from hypothesis import given, settings

import markovseries as ms
from markovseries.models import asep, bursty_entry, collision, moran, tasep, translation, two_step
from support.random_models import eps, specs
from support.references import distance

e, a, b = sympy.symbols("e a b")
pytestmark = pytest.mark.filterwarnings("ignore::markovseries.AccuracyWarning")
P, i, n = tasep.P, tasep.i, ms.counter("n")
omega = tasep.omega
RICH = tasep.model.variant(
    add=[ms.Rule("back", P[i + 1] >> P[i], omega[i] / (omega[i] + tasep.beta + P.all))],
    observables={
        "noise": ms.flux("exit", "hop", cumulant=2),
        "speed": ms.flux("hop", per_site=True) / ms.mean(P[i]),
        "weighted": ms.mean(
            sympy.Sum(omega[sympy.Symbol("k")] ** 2 * P[sympy.Symbol("k")], (sympy.Symbol("k"), 1, 2))
        ),
    },
)


@pytest.mark.parametrize("name", RICH.observables)
def test_series_match_the_derivatives_of_formulas(name):
    values, point = (
        {"L": 3, "omega": [2, 3], "beta": "1/2"},
        {omega[1]: 2, omega[2]: 3, tasep.beta: sympy.S.Half},
    )
    formulas = ms.derive(RICH, 1 if name in ("speed", "noise") else 2, {"L": 3}, observables=name)[
        name
    ].coefficients
    for parameter, symbols in (("omega", [omega[1], omega[2]]), ("beta", [tasep.beta])):
        truth = [formula.diff(symbol).subs(point) for formula in formulas.flat for symbol in symbols]
        exact, found = (
            ms.sensitivity(RICH, len(formulas) - 1, values, name, parameter, exact=x) for x in (True, False)
        )
        assert list(exact.coefficients.flat) == truth
        assert exact.coefficients.shape == formulas.shape + (2,) * (parameter == "omega")
        assert (np.abs(found.coefficients.ravel() - np.array(truth, float)) <= found.rounding.ravel()).all()


@settings(max_examples=settings().max_examples // 4)
@given(specs())
def test_random_models_match_exact_differences(spec):
    """Each rule gets a factor from one list, so that the adjoint solve runs."""
    base, factor, step = spec.model(), sympy.IndexedBase("factor"), Fraction(1, 10**40)
    model = base.variant(
        replace=[ms.Rule(r.name, r.change, r.rate * factor[k]) for k, r in enumerate(base.rules)]
    )
    found = ms.sensitivity(model, 2, {"factor": 1}, "flux", "factor")
    at_one = ms.sensitivity(model, None, {"factor": 1, eps: 1}, "flux", "factor")
    direction = np.arange(1, len(found.sites[0]) + 1)
    moved = ms.solve(
        model, 2, {"factor": [1 + step * int(k) for k in direction]}, exact=True, observables="flux"
    )
    change = (
        moved["flux"].coefficients - ms.solve(base, 2, exact=True, observables="flux")["flux"].coefficients
    ) / step
    assert (
        np.abs(found.coefficients @ direction - change.astype(float)) <= found.rounding @ direction + 1e-30
    ).all()
    # All rates together only set the unit of time.
    assert at_one.value.sum() == pytest.approx(float(spec.exact(1)["flux"]), rel=1e-9, abs=1e-13)


def test_several_closed_classes():
    values = {"N": 4, "bias": 1}
    formulas = ms.derive(moran.model, 2, values)["frequency"].coefficients
    found = ms.sensitivity(moran.model, 2, values | {"fitness": 2}, "frequency", "fitness", exact=True)
    assert list(found.coefficients) == [each.diff("fitness").subs("fitness", 2) for each in formulas]


def test_a_counter_with_no_maximum_and_the_small_parameter():
    rules = [
        ms.Rule("in", ms.nothing >> n, e),
        ms.Rule("out", n >> ms.nothing, sympy.exp(a) * sympy.Min(n, 1, b)),
    ]
    model, values = ms.Model(rules, e, {"n": ms.mean(n)}), {e: 0.5, a: 0, b: 3}
    found = [ms.sensitivity(model, None, values, "n", each).value for each in (e, a, b)]
    assert found == pytest.approx([4, -2, 0], rel=1e-9)
    assert ms.sensitivity(model, 2, values, "n", e).coefficients == pytest.approx([1, 2, 3])


def test_a_chain():
    chain = ms.Chain(lambda k: [(1 - k, a**2 if k else (0, 1))], 0, e, {"on": float})
    assert list(ms.sensitivity(chain, 2, {a: 2}, "on", a, exact=True).coefficients) == [
        0,
        Fraction(-1, 4),
        Fraction(1, 8),
    ]
    assert ms.sensitivity(chain, None, {a: 2, e: 1}, "on", e).value == pytest.approx(4 / 25)


GENE = {"L": 41, "ell": 3, "alpha": 0.4, "beta": 2.0, "mu": 0.01, "omega": np.linspace(3, 1, 39)}
LINE = {"L": 14, "alpha": 0.3, "beta": 0.8}


@pytest.mark.parametrize(
    "model, values, name, parameter",
    [
        (translation.model, GENE, "current", "omega"),
        (translation.model, GENE | {"eta": 0.2}, "density", "beta"),
        (translation.model, GENE | {"eta": 0.2}, "current_in", "eta"),
        (translation.model, GENE | {"mu": 0.0}, "entry_free", "mu"),
        (translation.model, GENE | {"eta": 0.0}, "density", "eta"),
        (asep.model, LINE | {"q": 0.3}, "density", "q"),
        (bursty_entry.model, LINE | {"k_on": 0.5, "k_off": 0.2}, "density", "k_off"),
        (collision.model, LINE | {"rescue": 0.2}, "density", "rescue"),
        (two_step.model, {"L": 14, "ell": 2, "alpha": 0.3, "k": np.linspace(1, 3, 12)}, "current", "k"),
        (RICH.variant(remove="back"), LINE | {"beta": 0.1}, "speed", "beta"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_the_closure_matches_its_differences(model, values, name, parameter):
    start, window, step = (
        np.array(values[parameter]),
        2 * values.get("ell", 1) + 1 + 2 * ("ell" not in values),
        2e-3,
    )
    direction = np.random.default_rng(0).uniform(0.5, 1, start.shape) * np.maximum(start, 0.01)

    def moved(by):
        return ms.closure(
            model, values | {parameter: start + by * direction}, window=window, observables=name
        )[name].value

    difference = (moved(step) - moved(-step)) / (2 * step) if start.any() else (moved(step) - moved(0)) / step
    found = ms.sensitivity(model, None, values, name, parameter, window=window)
    assert distance(np.dot(found.value, direction), difference) < 0.003


def test_the_error_of_the_closure_covers_the_exact_derivative():
    values = LINE | {"L": 12, "omega": np.linspace(2, 0.7, 11)}
    exact = ms.sensitivity(tasep.model, None, values, "density", "omega", method="steady_state")
    found = ms.sensitivity(tasep.model, None, values, "density", "omega", method="closure")
    assert 0 < distance(found.value, exact.value) <= found.relative_error < 0.2
    assert (
        distance(
            ms.sensitivity(
                tasep.model, None, values | {"L": 5, "omega": 1}, "current", "omega", window=5
            ).value,
            ms.sensitivity(tasep.model, None, values | {"L": 5, "omega": 1}, "current", "omega").value,
        )
        < 1e-6
    )


PAUSED = tasep.lattice.particle("paused")
PAUSING = tasep.model.variant(
    add=[ms.Rule("pause", P[i] >> PAUSED[i], a), ms.Rule("go", PAUSED[i] >> P[i], 1)]
)


@pytest.mark.parametrize(
    "model, order, values, parameter, options, message",
    [
        (tasep.model, 2, LINE, "L", {}, "sets a size"),
        (tasep.model, 2, LINE, "bta", {}, "Did you mean 'beta'"),
        (tasep.model, 2, LINE, "beta", {"method": "closure"}, "order=None"),
        (tasep.model, None, LINE, "beta", {"method": "simulation"}, "no method"),
        (translation.model, 1, GENE | {"gamma": 1}, "eta", {}, "not in use"),
        (PAUSING, 2, LINE | {a: 0}, a, {}, "new states"),
        (PAUSING, None, LINE | {a: 0}, a, {"method": "closure"}, "new states"),
        (
            tasep.model.variant(add=[ms.Rule("x", P[i] >> ms.nothing, a**0.5)]),
            1,
            LINE | {a: 0},
            a,
            {},
            "no finite",
        ),
    ],
)
def test_what_has_no_derivative(model, order, values, parameter, options, message):
    with pytest.raises(ms.InputError, match=message):
        ms.sensitivity(model, order, values, "current", parameter, **options)


@pytest.mark.parametrize(
    "service",
    [
        sympy.Min(n, a) + sympy.Max(n - a, 0),
        n * (sympy.Max(a, 2) + sympy.Min(a, 2) - a - 1),
        sympy.Piecewise((n, n <= a), (a, True)) + sympy.Piecewise((n - a, (n >= a) & (n > 0)), (0, True)),
    ],
)
def test_kinks_that_cancel(service):
    """Each rate is n, for any a."""
    model = ms.Model(
        [ms.Rule("in", ms.nothing >> n, e), ms.Rule("out", n >> ms.nothing, service)], e, {"n": ms.mean(n)}
    )
    assert not ms.sensitivity(model, 3, {a: 2}, "n", a, exact=True).coefficients.any()
    assert abs(ms.sensitivity(model, None, {a: 2, e: 1}, "n", a).value) < 1e-12


def test_a_kink_is_taken_from_above():
    chain = ms.Chain(
        lambda k: [(1 - k, sympy.Max(a, 1) + 3 * sympy.Min(a, 1) if k else 1)], 0, e, {"on": float}
    )
    assert ms.sensitivity(chain, None, {a: 1}, "on", a).value == pytest.approx(-1 / 25)
    model = tasep.model.variant(
        replace=[ms.Rule("exit", P[1] >> ms.nothing, sympy.Max(a, 1) + 3 * sympy.Min(a, 1))]
    )
    found = ms.sensitivity(model, None, {"L": 1, "alpha": 1, a: 1}, "mean_density", a, method="closure")
    assert found.value == pytest.approx(-1 / 25)


def test_a_small_derivative_across_a_far_jump():
    model, values = tasep.model.variant(add=[ms.Rule("far", P[2] >> P[9], 0.3)]), LINE | {"L": 11}
    found, exact = (
        ms.sensitivity(model, None, values, "current", "beta", method=each) for each in ("closure", None)
    )
    assert abs(found.value - exact.value) <= found.error


def test_a_counter_that_gates_every_hop():
    gate = ms.counter("gate", 1)
    switches = [ms.Rule("on", ms.nothing >> gate, 0.1), ms.Rule("off", gate >> ms.nothing, 0.3)]
    model = tasep.model.variant(replace=[ms.Rule("hop", P[i] + gate >> P[i + 1] + gate, 1)], add=switches)
    values = {"L": 8, "alpha": 0.5, "beta": 0.02}
    found, exact = (
        ms.sensitivity(model, None, values, "mean_density", "alpha", window=each) for each in (4, None)
    )
    assert abs(found.value - exact.value) <= found.error


@pytest.mark.parametrize("kink", [sympy.Max(0, 3 * a - 2.1), sympy.Abs(3 * a - 2.1)])
def test_a_kink_that_floats_miss_by_a_rounding(kink):
    model = ms.Model(
        [ms.Rule("in", ms.nothing >> n, e), ms.Rule("out", n >> ms.nothing, n * (1 + kink))],
        e,
        {"n": ms.mean(n)},
    )
    assert ms.sensitivity(model, 1, {a: 0.7}, "n", a).coefficients[1] == pytest.approx(-3)
