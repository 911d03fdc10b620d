"""The tutorial's Python runs, and gives what its comments say."""

import re
from pathlib import Path


def test_the_tutorial_runs(tmp_path, monkeypatch):
    page = Path(__file__).parents[2] / "docs" / "tutorial.md"
    monkeypatch.chdir(tmp_path)
    names = {}
    for example in re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL):
        exec(compile(example, str(page), "exec"), names)
    assert names["notes"].score_duration_q[:4].tolist() == [1, 1.5, 0.5, 1]
    assert names["corrected"].notes.score_onset_q[:4].tolist() == [2, 3, 4.5, 5]
    assert names["hummed"].notes.pitch.tolist() == [60, 62, 64, 67]
    assert names["losses"][-1] < names["losses"][0]
