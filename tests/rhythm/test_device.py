import pytest
import torch

from mtlm.language.rhythm import MarkovModel, MetricalModel, PatternModel
from mtlm.observation.rhythm import GaussianTiming
from mtlm.systems import Gibbs
from mtlm.systems.rhythm import Particles, RhythmTranscriber
from tests.devices import simulated_cuda
from tests.rhythm.takes import play, values_of

VALUES = [1, 0.5, 0.5, 1.5, 0.5, 1, 1, 2]


@pytest.mark.parametrize(
    ("build", "inference"),
    [
        (RhythmTranscriber, None),
        (lambda: RhythmTranscriber(MarkovModel(), GaussianTiming(), None), Particles(particles=50)),
        (lambda: RhythmTranscriber(PatternModel(False, subdivisions=[2]), GaussianTiming(), None), Gibbs(sweeps=6)),
    ],
)
def test_transcribing_stays_on_the_device(build, inference):
    model, take = build(), play(VALUES, jitter=0.01)
    expected = model.transcribe(take, inference, meter="2/4")
    with simulated_cuda() as device, torch.backends.cudnn.flags(enabled=False):
        result = model.to(device).transcribe(take, inference, meter="2/4")
    assert values_of(result) == values_of(expected)


def test_takes_of_different_lengths_share_a_batch_on_the_device():
    def run(device):
        model = RhythmTranscriber().to(device)
        return [values_of(each) for each in model.write(model(model.observe(takes, meter="2/4")))]

    takes = [play(VALUES, jitter=0.01), play(VALUES[:5], jitter=0.01)]
    with simulated_cuda() as device, torch.backends.cudnn.flags(enabled=False):
        found = run(device)
    assert found == run("cpu")


def test_language_models_stay_on_the_device():
    with simulated_cuda() as device:
        model = MetricalModel(["2/4"]).to(device)
        drawn = model.sample(8)
        assert model.fit([drawn]).log_prob(drawn.values).device == device


@pytest.mark.gpu
def test_cuda_agrees_with_the_cpu():
    take = play(VALUES * 4, jitter=0.01)
    on_cpu, on_gpu = RhythmTranscriber().transcribe(take), RhythmTranscriber().cuda().transcribe(take)
    assert values_of(on_gpu) == values_of(on_cpu)
    torch.testing.assert_close(on_gpu.notes.confidence, on_cpu.notes.confidence, atol=0.01, rtol=0)
