"""Jobs that cannot end well are refused, and long ones show progress. benchmarks/speed.py times them."""

import subprocess
import sys
import threading

import pytest
import sympy
from rare_cases import variant

import markovseries as ms
from markovseries._base import progress as _progress
from markovseries._methods.series.graph import recursion
from markovseries.models import tasep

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


@pytest.mark.skipif(sys.platform != "linux", reason="ulimit -v is enforced on Linux")
def test_formulas_do_not_abort_python_under_ulimit():
    command = 'ulimit -v 2500000; exec "$0" -m markovseries formulas tasep --order 3 --set L=12 --memory 50'
    run = subprocess.run(
        ["bash", "-c", command, sys.executable],
        capture_output=True,
        text=True,
        env={"OPENBLAS_NUM_THREADS": "1"},
    )
    assert run.returncode == 2 and "A formula on the way" in run.stderr


@pytest.mark.parametrize("options", [{"exact": True}, {"engine": "graph"}])
def test_a_long_job_shows_progress_and_clears_its_line(monkeypatch, capsys, options):
    """The solve waits until its stage has been drawn, so no clock decides the test."""
    drawn, line, end_order = threading.Event(), _progress._line, recursion.Recursion._end_order

    def draw(name, stage):
        if stage.description == "solving":
            drawn.set()
        return line(name, stage)

    monkeypatch.setattr(_progress, "SILENT_SECONDS", 0)
    monkeypatch.setattr(_progress, "_LOG_INTERVAL", 0.001)
    monkeypatch.setattr(_progress, "_line", draw)
    monkeypatch.setattr(recursion.Recursion, "_end_order", lambda *args: drawn.wait(60) and end_order(*args))
    series = ms.solve(tasep.model, 3, {"L": 12, "beta": 1}, **options)
    out, err = capsys.readouterr()
    assert list(series["current"].coefficients) == pytest.approx([0, 1, -1, 0], abs=1e-9)
    assert out == "" and "solve: solving" in err and err.endswith(" \r")
