"""The sdist and the wheel that is built from it, against the source tree."""

import os
import shutil
import subprocess
import sys
import tarfile
import zipfile
from importlib.metadata import version

import pytest

import markovseries as ms
from support.references import ROOT

NO_SOURCE = (".*", "__pycache__", "*.egg-info", "build", "dist", "demo")
USE = """
import sys
import markovseries as ms
from importlib.metadata import distribution

for name in ms.__all__:
    getattr(ms, name)
(command,) = distribution("markovseries").entry_points.select(group="console_scripts")
assert not command.load()("solve tasep --order 2 --set L=3 --set beta=1 --exact".split())
assert ms.read_genes()["YOR045W"]["L"] == 62
# An editable install would supply what the wheel lacks.
files = [module.__file__ for name, module in sys.modules.items() if name.startswith("markovseries")]
assert all(file.startswith(sys.argv[1]) for file in files if file), files
"""


def python(*arguments, cwd, path=""):
    environment = os.environ | {"PYTHONPATH": str(path)}
    run = subprocess.run(
        [sys.executable, *arguments], cwd=cwd, env=environment, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stdout + run.stderr
    return run.stdout


def files_in(folder):
    return {path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """A folder with a clean copy of the `source`, and the unpacked `sdist` and `wheel`."""
    folder = tmp_path_factory.mktemp("built")
    shutil.copytree(ROOT, folder / "source", ignore=shutil.ignore_patterns(*NO_SOURCE))
    python("-m", "build", "--no-isolation", "--outdir", "dist", "source", cwd=folder)
    (sdist,), (wheel,) = folder.glob("dist/*.tar.gz"), folder.glob("dist/*.whl")
    with tarfile.open(sdist) as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)  # Python has it from 3.11.4.
        archive.extractall(folder)
    (folder / sdist.name.removesuffix(".tar.gz")).rename(folder / "sdist")
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(folder / "wheel")
    return folder


@pytest.mark.slow
def test_the_wheel_holds_the_whole_package_and_nothing_else(built):
    found = files_in(built / "wheel/markovseries")
    models = {f"models/{name}" for name in files_in(built / "source/models")}
    assert found == files_in(built / "source/markovseries") | models
    assert {"__init__.pyi", "py.typed", "models/tasep.py", "_biology/data/codon-rates.tsv"} <= found
    assert [path.name for path in built.glob("wheel/*") if path.suffix != ".dist-info"] == ["markovseries"]


@pytest.mark.slow
def test_the_wheel_works_outside_the_source_tree(built, tmp_path):
    assert "current" in python("-c", USE, built / "wheel", cwd=tmp_path, path=built / "wheel")


@pytest.mark.slow
def test_the_sdist_holds_all_that_its_tests_need(built):
    for folder in ("tests", "docs", "notebooks", "benchmarks", "markovseries", "models"):
        assert files_in(built / "source" / folder) <= files_in(built / "sdist" / folder), folder

    def tests(tree, *options):
        return python("-m", "pytest", "-q", *options, cwd=built / tree, path=built / "wheel")

    in_source, in_sdist = (tests(tree, "--collect-only").splitlines()[:-1] for tree in ("source", "sdist"))
    assert in_sdist == in_source
    tests("sdist", "-k", "links_work or format_1")


def test_the_version(cli):
    assert cli("--version").out == f"markovseries {ms.__version__}\n"
    assert ms.__version__ == version("markovseries")
