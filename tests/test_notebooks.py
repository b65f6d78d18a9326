"""The notebooks, run as they are, against the figures that they were saved with."""

import nbclient
import nbformat
import pytest

from support.references import ROOT

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_run_and_show_figures(path, tmp_path):
    def figures(notebook):
        return sum(
            "image/png" in out.get("data", {}) for cell in notebook.cells for out in cell.get("outputs", [])
        )

    notebook = nbformat.read(path, as_version=4)
    assert figures(notebook) > 0 and '"stderr"' not in path.read_text("utf-8")
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=900)
    assert figures(notebook) > 0
