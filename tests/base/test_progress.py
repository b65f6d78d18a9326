"""The progress line, against what a long job writes to the terminal."""

import threading

import pytest

import markovseries as ms
from markovseries._base import progress as _progress
from markovseries._methods.series.graph.recursion import Recursion
from markovseries.models import tasep


@pytest.mark.parametrize("options", [{"exact": True}, {"engine": "graph"}])
def test_a_long_job_shows_progress_and_clears_its_line(monkeypatch, capsys, options):
    """The solve waits until its stage has been drawn, so no clock decides the test."""
    drawn, line, end_order = threading.Event(), _progress._line, Recursion._end_order

    def draw(name, stage):
        if stage.description == "solving":
            drawn.set()
        return line(name, stage)

    monkeypatch.setattr(_progress, "SILENT_SECONDS", 0)
    monkeypatch.setattr(_progress, "_LOG_INTERVAL", 0.001)
    monkeypatch.setattr(_progress, "_line", draw)
    monkeypatch.setattr(Recursion, "_end_order", lambda *args: drawn.wait(60) and end_order(*args))
    series = ms.solve(tasep.model, 3, {"L": 12, "beta": 1}, **options)
    out, err = capsys.readouterr()
    assert list(series["current"].coefficients) == pytest.approx([0, 1, -1, 0], abs=1e-9)
    assert out == "" and "solve: solving" in err and err.endswith(" \r")
