import pytest
import torch

from mtlm.music import Audio
from mtlm.systems.multipitch import MultipitchTranscriber, predictions
from tests.devices import simulated_cuda


def assert_same_on(device, model, audio):
    result = MultipitchTranscriber().to(device).transcribe(audio)
    assert result.notes.pitch.device.type == "cuda"
    assert result.notes.pitch.tolist() == model.transcribe(audio).notes.pitch.tolist()


def test_simulated_cuda(model, cadence, monkeypatch):
    monkeypatch.setattr(predictions, "_BLOCK_S", 1)
    monkeypatch.setattr(predictions, "_MARGIN_S", 0)
    monkeypatch.setattr(torch.nn.LSTM, "flatten_parameters", lambda self: None)  # a call into cuDNN
    with simulated_cuda() as device:
        assert_same_on(device, model, cadence)


def test_double_precision(model, cadence):
    start = Audio(cadence.samples[:20000], cadence.sample_rate)
    notes = MultipitchTranscriber().double().transcribe(start).notes
    assert notes.confidence.dtype == torch.float64
    assert notes.pitch.tolist() == model.transcribe(start).notes.pitch.tolist()


@pytest.mark.gpu
def test_cuda_agrees_with_the_cpu(model, cadence):
    assert_same_on("cuda", model, cadence)
