"""What every test has: the depth of property tests, and fixtures for commands and files."""

import json
import os
import re
from pathlib import Path
from types import SimpleNamespace

import hypothesis
import matplotlib
import pytest

from markovseries._cli.main import main

pytest.register_assert_rewrite("support")
matplotlib.use("Agg")
hypothesis.settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=int(os.environ.get("EXAMPLES", 35)),
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("quick")


@pytest.fixture
def cli(capsys):
    def run(*arguments, status=0):
        words = [
            word for each in arguments for word in (each.split() if isinstance(each, str) else [str(each)])
        ]
        try:
            code = main(words)
        except SystemExit as stop:
            code = stop.code
        out, err = capsys.readouterr()
        assert code == status, err
        # Progress and the note on compiling depend on the machine.
        err = re.sub(r"\r?note: compiling.*\n|(\r(?!note)[^\r\n]*)+\r", "", err)
        return SimpleNamespace(out=out, err=err, json=lambda: [json.loads(line) for line in out.splitlines()])

    return run


@pytest.fixture
def write(tmp_path):
    def file(name, content):
        path = Path(tmp_path, name)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return file
