"""The reference engine against exact coefficients, and both fast engines against it."""

import ast
import doctest
import inspect
from fractions import Fraction

import networkx as nx
import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import spsolve

import markovseries as ms
from markovseries._methods.series import reference
from markovseries.models import moran, tasep
from support.random_models import specs
from support.references import SMALL, VARIANTS, floats, options_of, values_of
from support.shared_models import variant

eps = sympy.Symbol("eps")
ONE_CLASS = [case for case in SMALL if case["model"] != "moran"]
(MORAN,) = (case for case in SMALL if case["model"] == "moran")


def assert_close(found, expected):
    """To ten digits of each order's largest entry, and with no help from a reported error."""
    for row, expected_row in zip(found, expected, strict=True):
        np.testing.assert_allclose(row, expected_row, rtol=0, atol=1e-10 * max(np.abs(expected_row).max(), 1))


@pytest.mark.parametrize("case", ONE_CLASS, ids=lambda case: case["model"])
def test_small_models_on_the_command_line(case, cli):
    run = cli(f"solve {case['model']} --order {case['order']} --engine reference --json", *options_of(case))
    (found,) = run.json()
    assert found["engine"] == "reference" and not run.err
    for name, expected in case["coefficients"].items():
        assert_close(found["observables"][name]["coefficients"], floats(expected))


@pytest.mark.parametrize("name", VARIANTS)
def test_published_variants(name):
    case = VARIANTS[name]
    series = ms.solve(variant(name), case["order"], case["set"], engine="reference")
    for key, expected in case["coefficients"].items():
        assert_close(series[key].coefficients, floats(expected))
        assert (np.abs(series[key].coefficients - floats(expected)) <= series[key].rounding).all()


@given(specs(), st.integers(0, 5))
def test_both_fast_engines_agree_with_it(spec, order):
    model = spec.model()
    expected = ms.solve(model, order, engine="reference")
    is_swept = all(len(move.puts) - len(move.takes) <= move.power for move in spec.moves)
    for engine in ["graph", "sweep"] if is_swept else ["graph"]:
        for name, found in ms.solve(model, order, engine=engine).items():
            assert_close(found.coefficients, expected[name].coefficients)


@given(specs(), st.integers(0, 4))
def test_each_system_has_the_coefficients_of_every_state_as_its_solution(spec, order):
    found = ms.expand(spec.model(), order, exact=True)
    exact = found.coefficients.astype(float)
    assert_close(reference.coefficients(ms.state_graph(spec.model(), order), order), exact)
    assert_close([spsolve(*found.system(n)) for n in range(order + 1)], exact)


def test_the_file_stands_alone_and_takes_any_graph():
    nodes = list(ast.walk(ast.parse(inspect.getsource(reference))))
    imported = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    imported |= {node.names[0].name for node in nodes if isinstance(node, ast.Import)}
    assert {name.partition(".")[0] for name in imported} == {"networkx", "numpy", "scipy"}
    assert doctest.testmod(reference) == (0, 3)
    # A queue that is served at the rate 2 has P(n) = (1 - r) r ** n, with r = small / 2.
    queue = nx.MultiDiGraph()
    queue.add_nodes_from((n, {"depth": n}) for n in range(3))
    queue.add_edges_from((n, n + 1, {"rate": 1, "power": 1}) for n in range(2))
    queue.add_edges_from((n + 1, n, {"rate": 2, "power": 0}) for n in range(2))
    assert_close(reference.coefficients(queue, 2), [[1, 0, 0], [-1 / 2, 1 / 2, 0], [0, -1 / 4, 1 / 4]])


def test_the_file_refuses_a_graph_that_would_give_wrong_numbers():
    with pytest.raises(ValueError, match="state graph of order 3"):
        reference.coefficients(ms.state_graph(tasep.model, 1, {"L": 3, "beta": 2}), 3)
    backwards = nx.MultiDiGraph()
    backwards.add_nodes_from((n, {"depth": n}) for n in (1, 0))
    with pytest.raises(ValueError, match="nodes by depth"):
        reference.coefficients(backwards, 1)
    with pytest.raises(ValueError, match="one closed class"):
        reference.coefficients(ms.state_graph(moran.model, 1, values_of(MORAN)), 1)


def test_cumulants_and_ratios():
    """Exits from one site are a renewal process, with the Fano factor (a**2 + b**2) / (a + b)**2."""
    model = tasep.model.variant(observables={"fano": ms.flux("exit", cumulant=2) / ms.flux("exit")})
    series = ms.solve(model, 3, {"L": 1, "beta": 1}, observables=["fano"], engine="reference")
    assert_close(series["fano"].coefficients, [1, -2, 4, -6])


def test_a_counter_with_no_maximum_and_a_chain():
    """An M/M/1 queue with the load r = (1 + small) / 4 has the mean length r / (1 - r)."""
    n = ms.counter("n")
    rules = [ms.Rule("in", ms.nothing >> n, 1 + eps), ms.Rule("out", n >> ms.nothing, 4)]
    series = ms.solve(ms.Model(rules, eps, {"length": ms.mean(n)}), 2, engine="reference")
    assert_close(series["length"].coefficients, [1 / 3, 4 / 9, 4 / 27])
    chain = ms.Chain(lambda k: [(k + 1, (0, 1))] + [(k - 1, 2)] * (k > 0), 0, observables={"k": lambda k: k})
    assert_close(ms.solve(chain, 2, engine="reference")["k"].coefficients, [0, 1 / 2, 1 / 4])


@pytest.mark.filterwarnings("error::markovseries.AccuracyWarning")
@pytest.mark.parametrize("mean", [37, 40, 45, 60, 100, 200])
def test_a_first_state_that_is_rare(mean):
    """The number in an M/M/infinity queue is Poisson, so its mean is the rate of arrivals."""
    n = ms.counter("n")
    rules = [ms.Rule("in", ms.nothing >> n, mean + eps), ms.Rule("out", n >> ms.nothing, n)]
    model = ms.Model(rules, eps, {"mean": ms.mean(n)})
    assert_close(ms.solve(model, 2, engine="reference")["mean"].coefficients, [mean, 1, 0])


def test_its_estimate_is_that_of_the_graph_engine():
    values = {"L": 12, "beta": 0.5, "alpha": 0.1}
    found, expected = (ms.solve(tasep.model, 3, values, engine=e).estimate() for e in ("reference", "graph"))
    for name, item in found.items():
        np.testing.assert_allclose(
            [item.value, item.error], [expected[name].value, expected[name].error], 1e-8
        )


def test_lost_digits_are_warned_of_and_in_the_rounding_error():
    """Two pairs of states, between which the chain passes so rarely that a diagonal cannot hold the rate."""
    graph, rare = nx.DiGraph(), Fraction(1, 10**15)
    graph.add_weighted_edges_from([(0, 1, 1), (1, 0, 1), (2, 3, 1), (3, 2, 1)], "rate")
    graph.add_weighted_edges_from([(1, 2, rare), (2, 1, rare), (0, 4, eps), (4, 0, 1)], "rate")
    chain = ms.Chain.from_graph(graph, eps, {"far": lambda state: state in (2, 3)})
    with pytest.warns(ms.AccuracyWarning, match="under six digits of 'far'.*graph engine") as caught:
        far = ms.solve(chain, 0, engine="reference")["far"]
    assert caught[0].filename == __file__
    assert 1e-6 < abs(far.coefficients[0] - 1 / 2) <= far.rounding[0] < 2 * abs(far.coefficients[0] - 1 / 2)


def test_a_ratio_whose_divisor_has_lost_every_digit():
    n, width = ms.counter("n", maximum=100), 25
    up = sympy.Piecewise((1, sympy.Mod(n, 2 * width) < width), (10, True)) + eps
    down = sympy.Piecewise((10, sympy.Mod(n - 1, 2 * width) < width), (1, True))
    rules = [ms.Rule("birth", ms.nothing >> n, up), ms.Rule("death", n >> ms.nothing, down)]
    wells = ms.Model(rules, eps, {"fano": ms.flux("death", cumulant=2) / ms.flux("death")})
    with pytest.raises(ms.ConvergenceError, match="lost every digit.*graph engine"):
        ms.solve(wells, 2, engine="reference")


def test_a_long_cycle_that_fills_little_is_not_refused():
    model, values = ms.load_model("translation"), ms.read_genes()["YOR045W"] | {"eta": 0.2}
    found = ms.solve(model, 2, values, engine="reference", memory=0.012)["density"]
    assert_close(found.coefficients, ms.solve(model, 2, values)["density"].coefficients)


def test_what_it_cannot_take_goes_to_the_graph_engine():
    with pytest.raises(ms.InputError, match="several closed classes.*Use the graph engine"):
        ms.solve(moran.model, 2, values_of(MORAN), engine="reference")
    with pytest.raises(ms.InputError, match="floats.*graph engine"):
        ms.solve(tasep.model, 2, {"L": 3, "beta": 1}, engine="reference", exact=True)
    with pytest.raises(ms.LimitError, match="reference engine.*Use the graph engine"):
        ms.solve(tasep.model, 3, {"L": 60, "beta": 1}, engine="reference", memory=0.05)


def test_what_has_no_system():
    with pytest.raises(ms.InputError, match="several closed classes"):
        ms.expand(moran.model, 2, values_of(MORAN)).system(1)
    with pytest.raises(ms.InputError, match="ends at order 2"):
        ms.expand(tasep.model, 2, {"L": 3, "beta": 1}).system(3)
    with pytest.raises(ms.InputError, match="not formulas"):
        ms.derive(tasep.model, 1, {"L": 2}).system(1)
