import re
import shlex
from pathlib import Path

from mtlm.cli import main
from mtlm.io import read_score, write_transcription
from mtlm.music import Meter, Transcription
from tests.rhythm.takes import play, values_of


def test_the_documented_language_model_runs(tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs" / "extending.md").read_text()
    section = page.split("## A new language model")[1].split("\n## ")[0]
    for name, text in re.findall(r"`(\S+)`:\n\n```\w+\n(.*?)```", section, re.DOTALL):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    values = [1, 0.5, 0.5, 0.5, 0.5, 1, 0.5, 1.5] * 2
    write_transcription(Transcription(play(values, 140, 0.01)), tmp_path / "take.mid")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    assert main(shlex.split(re.search(r"mtlm (rhythm .*)", section)[1])) == 0
    (written,) = read_score("take.musicxml")
    assert written.meter == Meter(6, 8) and values_of(written) == values[:-1]


def test_the_examples_of_the_rhythm_page_run():
    page = (Path(__file__).parents[2] / "docs" / "rhythm.md").read_text()
    examples, names = re.findall(r"```python\n(.*?)```", page.split("## Batches")[1], re.DOTALL), {}
    for example in examples:
        exec(example, names)
    assert names["evidence"].log_values.grad.any() and names["model"].language.bias.grad.any()
    assert values_of(names["result"]) == [1, 0.5, 0.5, 1] and "r_hat" in names["result"].diagnostics
    assert [method.name for method in names["own"].methods()] == ["gibbs", "viterbi", "particles"]
