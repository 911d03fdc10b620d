"""Runs the notebooks and stores their outputs, small, so that they can be read without running.

    python experiments/analysis/store_notebooks.py [names=rhythm,voice] [folder=notebooks]

They use the real data that `$MTLM_DATA` has. Sound and engraved scores are left out, and figures get a small palette.
"""

import base64
import io
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image

from experiments.timing import settings

COLOURS = 64
LEFT_OUT = {"<audio": "sound", "<svg": "an engraved score"}


def shrink(data: dict[str, str]) -> dict[str, str]:
    """One output's representations, by MIME type."""
    for tag, what in LEFT_OUT.items():
        if tag in data.get("text/html", ""):
            return {"text/plain": f"[{what}; run the notebook for it]"}
    if "image/png" not in data:
        return data
    image = Image.open(io.BytesIO(base64.b64decode(data["image/png"]))).convert("RGB")
    packed = io.BytesIO()
    image.quantize(COLOURS, Image.Quantize.FASTOCTREE).save(packed, "png", optimize=True)
    return {**data, "image/png": base64.b64encode(packed.getvalue()).decode()}


options = settings(names="", folder=str(Path(__file__).parents[2] / "notebooks"))
for path in sorted(Path(options.folder).glob("*.ipynb")):
    if options.names and path.stem not in options.names.split(","):
        continue
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        NotebookClient(notebook, timeout=None, record_timing=False, resources={"metadata": {"path": folder}}).execute()
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        # Warnings name the paths of the machine that ran them.
        cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
        for output in cell.outputs:
            if "data" in output:
                output["data"] = shrink(output["data"])
    nbformat.write(notebook, path)
    print(f"{path.name}: {path.stat().st_size // 1000} kB")
