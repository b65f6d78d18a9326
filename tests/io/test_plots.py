"""Plots, against the results that they show."""

import numpy as np
import sympy

import markovseries as ms
from markovseries.models import tasep


def test_plots_show_orders_estimate_band_and_check():
    values = {"L": 6, "beta": 1, "alpha": 0.2}
    model = tasep.model.variant(observables={"pairs": ms.mean(tasep.P[tasep.i] * tasep.P[sympy.Symbol("j")])})
    series, check = ms.solve(model, 3, values), ms.simulate(model, values, events=200_000)
    for name in ("density", "current"):
        labels = [text.get_text() for text in ms.plot(series, name, check=check).get_legend().get_texts()]
        assert labels == ["order 1", "order 2", "order 3", "estimate", "error", "simulation"]
    np.testing.assert_array_equal(ms.plot(series).lines[3].get_ydata(), series.estimate()["density"].value)
    assert ms.plot(series, "pairs").collections[0].get_array().shape == (6, 6)
