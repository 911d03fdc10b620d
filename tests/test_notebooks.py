from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

from mtlm.systems import SYSTEMS

NOTEBOOKS = Path(__file__).parents[1] / "notebooks"


@pytest.mark.parametrize("name", sorted({*SYSTEMS, "kernels", *(file.stem for file in NOTEBOOKS.glob("*.ipynb"))}))
def test_a_notebook_runs_and_shows_its_results(name, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    monkeypatch.delenv("MTLM_DATA", raising=False)
    path = NOTEBOOKS / f"{name}.ipynb"
    assert '"image/png"' in path.read_text() and path.stat().st_size < 250_000, "run store_notebooks.py"
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in data for data in shown), "no plot"
    if name in SYSTEMS:
        html = "".join(data.get("text/html", "") + data.get("image/svg+xml", "") for data in shown)
        assert "<svg" in html, "no engraved score"
        assert "<audio" in html, "no audio"


def test_stored_outputs_leave_out_sound(run_script, tmp_path):
    cell = nbformat.v4.new_code_cell("from IPython.display import HTML\nHTML('<audio src=long>')")
    nbformat.write(nbformat.v4.new_notebook(cells=[cell]), tmp_path / "a.ipynb")
    run_script("store_notebooks.py", f"folder={tmp_path}")
    (output,) = nbformat.read(tmp_path / "a.ipynb", as_version=4).cells[0].outputs
    assert output.data == {"text/plain": "[sound; run the notebook for it]"}
