"""The forecast of a job's size, against jobs that cannot fit and one that only seems not to."""

import pytest
import sympy

import markovseries as ms
from markovseries.models import tasep
from support.shared_models import variant

e, i = sympy.symbols("e i")


def half_filled_ring(length):
    P = ms.Lattice(1, length).particle("P")
    rules = [ms.Rule("hop", P[i] >> P[i + 1], 1), ms.Rule("slow", P[length] >> P[1], e)]
    start = sum((P[site] for site in range(2, length // 2 + 1)), P[1])
    return ms.Model(rules, e, {"current": ms.flux("slow")}, initial=start)


def three_buffers(size):
    a, b, c, lamp = (ms.counter(name, size) for name in ("a", "b", "c", "lamp"))
    changes = [ms.nothing >> a, a >> b, b >> c, c >> ms.nothing, lamp >> ms.nothing]
    rules = [ms.Rule(f"r{n}", change, 1) for n, change in enumerate(changes)]
    return ms.Model([*rules, ms.Rule("on", ms.nothing >> lamp, e)], e, {"a": ms.mean(a)})


@pytest.mark.parametrize(
    "job, message",
    [
        (
            lambda: ms.solve(variant("defects_all"), 1, {"L": 300, "kon": 1, "koff": 1, "beta": 1}),
            "Depth 0 has",
        ),
        (lambda: ms.solve(half_filled_ring(300), 2), "Order 2 has"),
        (lambda: ms.solve(three_buffers(1000), 1), "Depth 0 has"),
        (lambda: ms.steady_state(three_buffers(1000), {"e": 1}), "whole chain"),
        (lambda: ms.steady_state(variant("two_wells"), {"N": 10**9, "ridge": 5, "eps": 1}), "whole chain"),
        (lambda: ms.solve(tasep.model, 10**6, {"L": 5, "beta": 1}), "order 870 are too large"),
        (lambda: ms.solve(tasep.model, 10**6, {"L": 5, "beta": 1}, engine="graph"), "too large"),
        (lambda: ms.solve(tasep.model, 10**5, {"L": 5, "beta": 1}, exact=True), "grow long"),
        (lambda: ms.solve(tasep.model, 10**6, {"L": 5, "beta": 1}, exact=True), "Lower the order"),
        (lambda: ms.solve(tasep.model, 10**12, {"L": 5, "beta": 1}), "highest order that fits"),
        (
            lambda: ms.solve(ms.load_model("batch_queue"), 10**6, {"batch": 1, "servers": 1, "mu": 1}),
            "(?i)lower the order",
        ),
        (lambda: ms.solve(tasep.model, 2, {"L": 25_000_000, "beta": 1}), "3.12e\\+14 states"),
        (lambda: ms.solve(tasep.model, 1, {"L": 25_000_000, "beta": 1}), "25,000,000 cells"),
        (
            lambda: ms.solve(tasep.model, 3, {"L": 19_000, "beta": 1}, memory=50.0, exact=True),
            "order that fits is 1",
        ),
        (lambda: ms.derive(tasep.model, 3, {"L": 12}, memory=0.2), "A formula on the way"),
    ],
)
def test_a_hopeless_job_is_refused(job, message):
    with pytest.raises(ms.Error, match=message):
        job()


def test_a_job_that_only_starts_wide_is_not_refused():
    """The ring drains through some of its 10^16 states, and order 1 then needs 901."""
    assert list(ms.solve(half_filled_ring(60), 1, memory=0.05)["current"].coefficients) == pytest.approx(
        [0, 1]
    )
