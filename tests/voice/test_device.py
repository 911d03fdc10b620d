import pytest
import torch

from mtlm.music import Audio
from mtlm.simulation.singer import Singer
from mtlm.systems import Viterbi
from mtlm.systems.voice import ReversibleJump, Rounding, VoiceTranscriber
from tests.devices import simulated_cuda
from tests.voice.tunes import TUNE, score, written


@pytest.fixture
def audio():
    return Singer(tempo=140, legato=0).sing(score(TUNE[:6]))[0]


@pytest.mark.parametrize("method", [ReversibleJump(sweeps=6, chains=2), Rounding()])
def test_runs_on_another_device(audio, method):
    def run(device):
        model = VoiceTranscriber(bars=None).to(device)
        sources = [Audio(audio.samples[:end].to(device), audio.sample_rate) for end in (None, 24000)]
        return [written(each.notes) for each in model.write(model(model.observe(sources, alternatives=2), method))]

    with simulated_cuda() as device:
        found = run(device)
    assert found == run("cpu")


@pytest.mark.gpu
@pytest.mark.parametrize("method", [ReversibleJump(), Viterbi()])
def test_cuda_agrees_with_the_cpu(audio, method):
    on_cpu, on_cuda = (VoiceTranscriber().to(device).transcribe(audio, method) for device in ("cpu", "cuda"))
    assert written(on_cuda.notes) == written(on_cpu.notes)
    torch.testing.assert_close(on_cuda.notes.cents, on_cpu.notes.cents, atol=1, rtol=0)
