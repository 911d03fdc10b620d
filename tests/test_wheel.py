import csv
import json
import math
import os
import subprocess
import sys
import zipfile
from pathlib import Path

from hatchling.builders.wheel import WheelBuilder

from mtlm.io import load_model

ROOT = Path(__file__).parents[1]


def test_the_wheel_is_whole_and_runs_every_preset_and_training_in_an_empty_folder(tmp_path):
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    site = tmp_path / "site"
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(site)
    wanted = [*ROOT.glob("conf/**/*.yaml"), *ROOT.glob("mtlm/tables/*.safetensors"), ROOT / "mtlm/py.typed"]
    shipped = (site / "mtlm" / file.relative_to(ROOT).as_posix().removeprefix("mtlm/") for file in wanted)
    assert [file for file in shipped if not file.is_file()] == []

    empty = tmp_path / "empty"
    empty.mkdir()
    environment = {name: value for name, value in os.environ.items() if name != "MTLM_DATA"}
    environment |= {"PYTHONPATH": str(site), "MTLM_KERNELS": "torch"}  # A new copy would compile every kernel again.
    script = [sys.executable, "-P", ROOT / "tests/wheel_runs.py"]
    done = subprocess.run(script, cwd=empty, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr

    configs = [file for group in ("experiment", "train") for file in ROOT.glob(f"conf/{group}/*.yaml")]
    names = [f"{file.parent.name}={file.stem}" for file in configs]
    assert json.loads((empty / "statuses.json").read_text()) == dict.fromkeys(names, 0), done.stderr
    assert done.stdout.count("is generated, not real") == len(names)
    for name in names:
        assert str(site / "mtlm" / "conf") in (empty / name / ".hydra/hydra.yaml").read_text()
        assert [row["error"] for row in rows(empty / name / "metrics.csv") if row["error"]] == [], name
    for folder in empty.glob("train=*"):
        before, after = (float(row["validation"]) for row in rows(folder / "training.csv"))
        assert math.isfinite(after) and after != before, folder.name
        (saved,) = (file for file in folder.glob("*.safetensors") if file.stem != "checkpoint")
        load_model(saved)


def rows(file):
    return list(csv.DictReader(file.read_text().splitlines()))
