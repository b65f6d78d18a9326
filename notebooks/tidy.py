"""Drop what differs in every run of a notebook: clock times and progress lines. Warnings stay."""

from pathlib import Path

import nbformat


def is_progress(output: nbformat.NotebookNode) -> bool:
    return output.get("name") == "stderr" and output.text.startswith("\r") and "Warning" not in output.text


for path in Path(__file__).parent.glob("*.ipynb"):
    notebook = nbformat.read(path, as_version=4)
    for cell in notebook.cells:
        cell.metadata.pop("execution", None)
        if "outputs" in cell:
            cell.outputs = [output for output in cell.outputs if not is_progress(output)]
    nbformat.write(notebook, path)
