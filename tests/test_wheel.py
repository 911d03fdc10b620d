import os
import subprocess
import sys
import zipfile
from pathlib import Path

from hatchling.builders.wheel import WheelBuilder

ROOT = Path(__file__).parents[1]


def test_the_wheel_is_whole_and_runs_outside_the_checkout(tmp_path):
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    site = tmp_path / "site"
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(site)
    wanted = [*ROOT.glob("conf/**/*.yaml"), *ROOT.glob("mtlm/tables/*.safetensors"), ROOT / "mtlm/py.typed"]
    shipped = (site / "mtlm" / file.relative_to(ROOT).as_posix().removeprefix("mtlm/") for file in wanted)
    assert [file for file in shipped if not file.is_file()] == []

    environment = {**os.environ, "PYTHONPATH": str(site)}
    done = subprocess.run(
        [sys.executable, "-m", "mtlm", "run", "out=run"], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert str(site / "mtlm" / "conf") in (tmp_path / "run/.hydra/hydra.yaml").read_text()
    assert "take.mid" in (tmp_path / "run/metrics.csv").read_text()
