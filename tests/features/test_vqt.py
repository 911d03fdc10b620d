import librosa
import numpy as np
import pytest
import torch

from mtlm.errors import InputError
from mtlm.features.vqt import VariableQ


def tones(rate, seconds=2.0):
    time = torch.arange(round(rate * seconds), dtype=torch.float64) / rate
    parts = [(110.0, 0.1), (443.0, 0.5), (1250.0, 0.9), (3000.0, 1.2)]
    envelopes = [torch.sigmoid(300 * (time - start)) * torch.exp(-3 * (time - start)) for _, start in parts]
    return sum(e * torch.sin(2 * torch.pi * hz * time) for e, (hz, _) in zip(envelopes, parts, strict=True)).float()


@pytest.mark.parametrize("gamma_hz", [None, 0.0, 10.0])
def test_matches_librosa(gamma_hz):
    samples, transform = tones(16000), VariableQ(36, bins=216, lowest_pitch=33, gamma_hz=gamma_hz)
    peer = librosa.vqt(
        samples.numpy(), sr=16000, hop_length=160, fmin=55, n_bins=216, bins_per_octave=36, gamma=gamma_hz, sparsity=0
    )
    peer = 2 * np.abs(peer) / np.sqrt(16000 * transform.window_s.numpy())[:, None]
    # librosa rounds its windows to whole samples after downsampling, so the definition below is the tighter check.
    assert np.linalg.norm(transform(samples, 16000).numpy() - peer) < 0.02 * np.linalg.norm(peer)


def test_matches_the_filters_applied_in_time():
    samples, transform = tones(8000, 1.5), VariableQ(12, bins=84, hop_s=0.1)
    lag = torch.arange(len(samples), dtype=torch.float64)[:, None] / 8000 - 0.1 * torch.arange(16)
    expected = []
    for hz, length in zip(transform.frequency_hz.tolist(), transform.window_s.tolist(), strict=True):
        window = torch.cos(torch.pi * lag / length).square() * (lag.abs() < length / 2) * 4 / (8000 * length)
        expected.append((samples[:, None] * torch.polar(window, 2 * torch.pi * hz * lag)).sum(0).abs())
    torch.testing.assert_close(transform(samples, 8000), torch.stack(expected).float(), atol=3e-3, rtol=0)


@pytest.mark.parametrize("hop_s", [0.01, 0.016, 0.03])
def test_a_steady_tone_reads_its_amplitude_across_blocks(hop_s):
    time = torch.arange(40 * 2000, dtype=torch.float64) / 2000
    magnitude = VariableQ(12, bins=60, hop_s=hop_s)(0.3 * torch.sin(2 * torch.pi * 440 * time), 2000)
    assert magnitude.shape == (60, 1 + int(40 / hop_s)) and magnitude.dtype == torch.float64
    assert (magnitude[48, 10:-10] - 0.3).abs().max() < 1e-3


@pytest.mark.parametrize("rate", [8000, 11025, 44100])
def test_the_sample_rate_does_not_matter(rate):
    transform = VariableQ()
    torch.testing.assert_close(transform(tones(rate), rate), transform(tones(16000), 16000), atol=0.01, rtol=0)


def test_a_batch_equals_its_items_and_has_gradients():
    samples, transform = torch.randn(2, 3, 900, requires_grad=True), VariableQ(12, bins=60)
    magnitude = transform(samples, 2000)
    torch.testing.assert_close(magnitude[1, 2], transform(samples[1, 2], 2000))
    magnitude.sum().backward()
    assert samples.grad.isfinite().all() and samples.grad.abs().sum() > 0


@pytest.mark.parametrize("setting", [{"hop_s": 0.0123}, {"hop_s": 0}, {"bins": 0}, {"gamma_hz": -1}])
def test_bad_settings_are_refused(setting):
    with pytest.raises(InputError):
        VariableQ(**setting)


def test_each_recording_of_a_batch_has_its_own_tuning():
    samples, cents = tones(8000).expand(3, -1), torch.tensor([-50.0, 0.0, 37.0])
    for magnitude, own in zip(VariableQ(12, bins=84)(samples, 8000, cents), cents.tolist(), strict=True):
        torch.testing.assert_close(magnitude, VariableQ(12, bins=84, lowest_pitch=21 + own / 100)(samples[0], 8000))
