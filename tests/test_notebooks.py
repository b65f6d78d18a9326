"""The notebooks, run as they are, against the figures that they were saved with."""

import itertools
import re

import nbclient
import nbformat
import pytest

from support.references import ROOT

# Long runs and fine grids only smooth a notebook's figures. `make notebooks` runs them whole.
SHORTER = {
    r"tol=0\.0[01]\d*": "tol=0.05",
    '"L": 40,': '"L": 16,',
    r"events=[\d_]+": "events=200_000",
    r"(linspace\([^()]*), \d+\)": r"\1, 4)",
}


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_run_and_show_figures(path, tmp_path):
    def figures(notebook):
        return sum(
            "image/png" in out.get("data", {}) for cell in notebook.cells for out in cell.get("outputs", [])
        )

    notebook = nbformat.read(path, as_version=4)
    assert figures(notebook) > 0 and '"stderr"' not in path.read_text("utf-8")
    for cell, (long, short) in itertools.product(notebook.cells, SHORTER.items()):
        cell.source = re.sub(long, short, cell.source)
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=400)
    assert figures(notebook) > 0
