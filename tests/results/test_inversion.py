"""The small parameter that gives a target, against published and exact values."""

import pytest

import markovseries as ms
from markovseries.models import translation
from support.references import dehp_current


def test_inversion_recovers_the_published_alpha():
    values = ms.read_genes()["YAL008W"] | {"ell": 9, "mu": 0}
    series = ms.solve(translation.model, 3, values)
    found = series.invert("mean_density", 0.023226)
    assert found.value == pytest.approx(0.1505, rel=0.04) and found.relative_error < 0.05
    for target in (0.2, -0.01):
        with pytest.raises(ms.InputError, match="No alpha .* is in reach"):
            series.invert("mean_density", target)


def test_inversion_on_the_command_line(cli):
    target = dehp_current(4, 0.07, 1)
    (found,) = cli(f"solve tasep --order 10 --set L=4 --set beta=1 --match current={target} --json").json()
    assert found["at"] == pytest.approx(0.07, rel=1e-6)
