from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

from mtlm.systems import SYSTEMS

NOTEBOOKS = Path(__file__).parents[1] / "notebooks"


@pytest.mark.parametrize("name", sorted({*SYSTEMS, "kernels", *(file.stem for file in NOTEBOOKS.glob("*.ipynb"))}))
def test_a_notebook_runs_and_shows_its_results(name, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(NOTEBOOKS / f"{name}.ipynb", as_version=4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in data for data in shown), "no plot"
    if name in SYSTEMS:
        html = "".join(data.get("text/html", "") + data.get("image/svg+xml", "") for data in shown)
        assert "<svg" in html, "no engraved score"
        assert "<audio" in html, "no audio"
