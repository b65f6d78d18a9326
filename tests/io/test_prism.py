"""The export to PRISM, against what that language cannot hold."""

import markovseries as ms
from support.shared_models import NOISY


def test_an_infinite_model_is_refused(cli):
    run = cli("export batch_queue --set batch=1 --set servers=1 --set mu=1 --set lam=0.1", status=2)
    assert "infinitely many" in run.err


def test_the_export_has_means_only():
    program = ms.to_prism(NOISY, {"L": 2, "alpha": 1, "beta": 1})
    assert 'rewards "current"' in program and "c2" not in program
