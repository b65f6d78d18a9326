"""Simulations of a Chain, against closed forms."""

import math

import networkx as nx
import pytest
import sympy

import markovseries as ms


def queue(rate):
    observables = {"mean": lambda n: n, "few": lambda n: [n == 0, n == 1]}
    return ms.Chain(lambda n: [(n + 1, rate)] + [(n - 1, 1)] * (n > 0), 0, observables=observables)


@pytest.mark.parametrize("rate, values", [(0.5, None), ((0.25, 1), {"epsilon": 0.25})])
def test_an_infinite_queue(rate, values):
    found = ms.simulate(queue(rate), values, events=200_000)
    assert not found.warnings and found.at == (values and 0.25)
    assert abs(found["mean"].value - 1) < 4 * found["mean"].error < 0.05
    assert (abs(found["few"].value - [0.5, 0.25]) < 4 * found["few"].error).all()


def test_a_tolerance_is_reached_by_simulation():
    found = ms.estimate(queue(0.5), tol=0.05, memory=0.01)
    assert found.method == "simulation" and found["mean"].value == pytest.approx(1, rel=0.05)


def test_a_rare_trap_is_warned_of():
    graph = nx.DiGraph()
    graph.add_weighted_edges_from([(0, 1, 1), (1, 0, 1), (1, 2, 1e-9), (2, 1, 1e-9)], "rate")
    with pytest.warns(ms.AccuracyWarning, match="from 1 to 2 can fire"):
        ms.simulate(ms.Chain.from_graph(graph, observables={"state": lambda n: n}), events=20_000)


def test_a_second_well_is_warned_of():
    def moves(n):
        return [(n + 1, 5 + 300 * n**8 / (n**8 + 50**8))] * (n < 500) + [(n - 1, n)] * (n > 0)

    with pytest.warns(ms.AccuracyWarning, match="slow to return"):
        ms.simulate(ms.Chain(moves, 0, observables={"n": lambda n: n}), events=200_000)


def test_two_closed_classes_are_warned_of():
    graph = nx.DiGraph()
    graph.add_edges_from([(0, 1), (0, 3), (1, 2), (2, 1), (3, 4), (4, 3)], rate=1)
    lattice = ms.Lattice.from_graph(graph)
    P, (i, j) = lattice.particle("P"), sympy.symbols("i j")
    rules = ms.Model([ms.Rule("hop", P[i] >> P[j], lattice.edge(i, j))], initial=P[0])
    for model in (ms.Chain.from_graph(graph), rules):
        with pytest.warns(ms.AccuracyWarning, match="not unique"):
            ms.simulate(model, events=20_000)


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_errors_in_any_unit(unit):
    chain = ms.Chain(queue(0.5).transitions, 0, observables={"one": lambda n: n, "other": lambda n: unit * n})
    found = ms.simulate(chain, events=100_000)
    assert found["other"].relative_error == pytest.approx(found["one"].relative_error)
    with pytest.raises(ms.InputError, match="too large for floats"):
        ms.simulate(ms.Chain(lambda n: [(1 - n, 1e-305)], 0), events=100_000)


def test_an_observable_may_fail_where_the_run_never_goes():
    chain = ms.Chain(queue(0.5).transitions, 0, observables={"x": lambda n: math.exp(-n) + 0 * math.exp(n)})
    assert ms.simulate(chain, events=100_000)["x"].value == pytest.approx(0.5 / (1 - 0.5 / math.e), rel=0.02)


def test_an_absorbing_state_and_bad_values():
    chain = ms.Chain(lambda n: [(n + 1, 1)] * (n < 5), 0, observables={"state": lambda n: n})
    with pytest.warns(ms.AccuracyWarning, match="ended in '5'"):
        assert ms.simulate(chain)["state"].value == 5
    with pytest.raises(ms.InputError, match="'epsilon' has no value"):
        ms.simulate(queue((0, 1)))
    with pytest.raises(ms.InputError, match="no parameter 'beta'"):
        ms.simulate(queue(0.5), {"beta": 1}, events=1000)
