"""The sdist and the wheel, against the source tree."""

from importlib.metadata import version

import markovseries as ms


def test_the_version(cli):
    assert cli("--version").out == f"markovseries {ms.__version__}\n" and ms.__version__ == version(
        "markovseries"
    )
