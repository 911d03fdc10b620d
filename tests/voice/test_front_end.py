import math

import pytest
import torch
import torchaudio
from torch.testing import assert_close

from mtlm.features.audio import resample
from mtlm.features.f0 import track_f0, track_f0_batch
from mtlm.features.onsets import OnsetDetector, analyse_voice, describe_events
from mtlm.features.onsets.cues import analyse_voice_batch
from mtlm.music import Audio, Contour
from mtlm.plot.voice import plot_onsets
from mtlm.simulation.singer import Singer
from tests.voice.tunes import TUNE, score


def tone(hz, rate, partials=(1.0,), seconds=0.5):
    phase = 2 * math.pi * hz * torch.arange(int(rate * seconds), dtype=torch.float64) / rate
    return Audio(0.1 * sum(level * (k * phase).sin() for k, level in enumerate(partials, 1)).float(), rate)


@pytest.mark.parametrize("rate", [8000, 44100, 44101, 192000])
def test_resampling_keeps_a_tone_and_removes_what_would_alias(rate):
    assert_close(
        resample(tone(440, rate), 16000).samples[500:7500], tone(440, 16000).samples[500:7500], atol=5e-3, rtol=0
    )
    if rate > 30000:
        assert resample(tone(12000, rate), 16000).samples[500:7500].abs().max() < 1e-3


@pytest.mark.parametrize("rates", [(44100, 22050), (48000, 16000), (8000, 16000), (24000, 16000), (44100, 16000)])
@pytest.mark.parametrize("length", [1, 1000, 1001])
def test_resampling_agrees_with_torchaudio(rates, length):
    samples = torch.randn(length, dtype=torch.float64)
    expected = torchaudio.functional.resample(samples, *rates, lowpass_filter_width=24, rolloff=0.97)
    assert_close(resample(Audio(samples, rates[0]), rates[1]).samples, expected)


@pytest.mark.parametrize("hz", [36.7, 41.2, 49, 54.8, 65, 110, 261.6, 880, 1800])
@pytest.mark.parametrize(
    "partials", [(1,), (0, 1, 1, 0.5), (0.3, 1, 0.2)], ids=["sine", "no fundamental", "strong 2nd"]
)
def test_f0_of_a_steady_tone(hz, partials):
    if hz > 1000 and len(partials) > 1:
        hz /= 2
    assert (1200 * (track_f0(tone(hz, 22050, partials)).hz[5:-5] / hz).log2()).abs().max() < 10


@pytest.mark.parametrize("hz", [150, 220, 311, 440, 587])
def test_a_tone_in_loud_hiss_is_not_taken_for_a_bass(hz):
    samples = tone(hz, 16000, seconds=1).samples + 0.07 * torch.randn(16000)
    contour = track_f0(Audio(samples, 16000))
    assert (contour.hz[contour.voiced] > 55).all()


def test_f0_follows_an_octave_leap_at_any_gain():
    samples = torch.cat(
        [tone(hz, 16000, (1, 0.5, 0.3), seconds).samples for hz, seconds in ((200, 1), (400, 0.3), (200, 1))]
    )
    for gain in (1, 0.002):
        hz = track_f0(Audio(gain * samples, 16000)).hz
        assert_close(hz[[50, 115, 180]], torch.tensor([200.0, 400, 200]), atol=1, rtol=0)


@pytest.mark.parametrize("samples", [torch.zeros(8000), torch.zeros(7), torch.randn(8000, generator=torch.Generator())])
def test_silence_and_noise_are_unvoiced(samples):
    assert not track_f0(Audio(samples, 16000)).voiced.any()


def test_contours_and_cues_do_not_depend_on_the_batch():
    sung = Singer(words=True).sing(score(TUNE[:8]))[0]
    quiet = Audio(1e-3 * sung.samples[:30001], 22050)
    recordings = [tone(300, 8000, seconds=0.1), sung, Audio(torch.zeros(7), 16000), quiet]
    alone = [vars(track_f0(each)) for each in recordings]
    for step in (1, -1):
        assert_close([vars(each) for each in track_f0_batch(recordings[::step]).unbind()], alone[::step])
    for cues, audio in zip(analyse_voice_batch(recordings).cues, recordings, strict=True):
        own = analyse_voice(audio).cues
        assert_close(cues[: len(own)], own, atol=1e-4, rtol=0)


def test_slow_glides_are_found_by_the_coarse_levels_alone():
    audio, notes = Singer(legato=1, glide_s=0.3, tempo=60).sing(score([(60, 1), (61, 1), (63, 1), (62, 1)]))
    frames = analyse_voice(audio)
    starts, prior = OnsetDetector(threshold=100)(frames)
    assert_close(frames.contour.time_s[starts], notes.onset_s, atol=0.08, rtol=0)
    assert ((prior > 0) & (prior < 1)).all()


def test_candidates_cover_the_onsets_and_are_drawn():
    audio, notes = Singer(words=True).sing(score(TUNE[:12]))
    starts, _ = OnsetDetector()(analyse_voice(audio))
    assert (notes.onset_s[:, None] - starts / 100).abs().amin(1).max() < 0.05
    assert len(plot_onsets(audio).axes[0].lines) == 1 + len(starts)


def test_an_event_ignores_octave_errors_and_what_follows_a_breath():
    hz = torch.tensor([220.0] * 20 + [440] * 3 + [220] * 17 + [0] * 30 + [300] * 5 + [440] * 25)
    events = describe_events(Contour(torch.arange(100) / 100, hz, amplitude=torch.ones(100)), torch.tensor([0, 75]))
    assert events.pitch.tolist() == pytest.approx([57, 69])
    assert events.offset_s.tolist() == pytest.approx([0.4, 1.0])
