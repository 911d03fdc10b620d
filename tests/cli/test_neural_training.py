"""The neural language models are trained as any other, and the result is the prior of a transcriber."""

import pytest

from mtlm.cli import main
from mtlm.datasets.generated import GeneratedMelodies
from mtlm.io import write_transcription
from mtlm.systems.rhythm import LineTranscriber
from mtlm.systems.singing import SungMelodyTranscriber
from tests.cli.test_run import rows


@pytest.mark.parametrize(("system", "transcriber"), [("rhythm", LineTranscriber), ("singing", SungMelodyTranscriber)])
def test_the_held_out_loss_falls_and_the_file_is_a_prior(system, transcriber, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    corpus = GeneratedMelodies(count=4)
    for name in corpus.names():
        write_transcription(corpus.load(name).reference, f"scores/{name}.musicxml")

    keys = ["train.steps=4", "train.every=4", "train.hidden=8", "train.lags=8", "train.folds=2"]
    assert main(["run", f"train={system}_gru", "data=scores", "data.root=scores", *keys, "out=run"]) == 0
    first, *_, last = (float(row["validation"]) for row in rows("run/training.csv"))
    assert last < first
    assert transcriber("run/model.safetensors").language.network.hidden == 8

    assert main(["train", system, "scores", "--kind=gru", "--steps=1", "-o", "own.safetensors"]) == 0
    assert transcriber("own.safetensors").methods()[0].name == "beam"
