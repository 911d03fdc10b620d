"""The tensor code follows its module's device, and no loop reads from it."""

import pytest
import torch
from torch.testing import assert_close

from mtlm.language.melody import MelodyMarkov, SequentialPatterns
from mtlm.music import Contour
from mtlm.systems import Gibbs, Viterbi
from mtlm.systems.singing import SingingTranscriber
from tests.devices import simulated_cuda
from tests.singing.songs import TUNE, beats_of, clean_contour, rows_of, written

CONTOUR, BEATS = clean_contour(TUNE[:8]), beats_of([4, 4])


def on(device, contour):
    return Contour(contour.time_s.to(device), contour.hz.to(device))


def test_transcription_on_another_device():
    model = SingingTranscriber()
    with simulated_cuda() as device:
        result = model.to(device).transcribe(CONTOUR, Gibbs(6), beats=BEATS)
        assert result.notes.pitch.device == device
    assert rows_of(result) == TUNE[:8]


def test_beat_tracking_on_another_device():
    model = SingingTranscriber(MelodyMarkov())
    expected = rows_of(model.transcribe(CONTOUR, meter="3/4"))
    # The host lays out one grid for each phase of the bar.
    with simulated_cuda(repeats=8) as device:
        assert rows_of(model.to(device).transcribe(on(device, CONTOUR), meter="3/4")) == expected


def test_training_on_another_device():
    melodies, model = [written(TUNE)], SequentialPatterns(2, previous_pitch=True, key_relative=True)
    with simulated_cuda() as device:
        for trained in (model.to(device).fit(melodies, iterations=6), MelodyMarkov().to(device).fit(melodies)):
            scores = trained.log_prob(melodies)
            assert scores.device == device
            assert scores.isfinite().all()


def test_double_precision():
    result = SingingTranscriber().double().transcribe(CONTOUR, Gibbs(2), beats=BEATS)
    assert rows_of(result) == TUNE[:8]


@pytest.mark.gpu
def test_cuda_agrees_with_the_cpu():
    cpu, cuda = (SingingTranscriber().to(d).transcribe(CONTOUR, Viterbi(), beats=BEATS) for d in ("cpu", "cuda"))
    assert rows_of(cuda) == rows_of(cpu)
    assert_close(cuda.notes.confidence.cpu(), cpu.notes.confidence, atol=1e-3, rtol=0)
    assert torch.isclose(torch.tensor(cuda.log_prob), torch.tensor(cpu.log_prob), rtol=1e-4)
