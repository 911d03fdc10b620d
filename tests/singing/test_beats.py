"""Beat tracking under a tempo that changes."""

import mir_eval
import numpy as np
import pytest
import torch

from mtlm.features import beats
from mtlm.features.beats import follow_pulses, track_beats
from mtlm.features.f0 import track_f0
from mtlm.inference import MAX, SUM
from mtlm.music import Audio
from tests.singing.songs import TUNE, recording, written

PERIODS_S = {
    "a step up": np.r_[np.full(32, 0.65), np.full(32, 0.5)],
    "a step down and back": np.r_[np.full(24, 0.45), np.full(24, 0.6), np.full(24, 0.45)],
    "an accelerando": np.geomspace(0.7, 0.42, 64),
    "rubato": 0.6 * (1 + 0.12 * np.sin(np.arange(64) * np.pi / 8)),
}


def pulse_of(beat_s):
    """A network's output: peaks near the beats, and lower ones between them."""
    probability = torch.zeros(round(100 * beat_s[-1]) + 20)
    between_s = (beat_s[1:] + beat_s[:-1]) / 2
    probability[np.round(100 * between_s).astype(int)] = 0.3 * torch.rand(len(between_s))
    frames = np.round(100 * beat_s).astype(int) + torch.randint(-1, 2, (len(beat_s),)).numpy()
    probability[frames] = 0.8 + 0.2 * torch.rand(len(beat_s))
    return probability


@pytest.mark.parametrize("kind", PERIODS_S)
def test_a_band_is_followed_through(kind):
    beat_s = PERIODS_S[kind].cumsum()
    (found,) = follow_pulses([pulse_of(beat_s)])
    found_s = found.time_s.numpy()
    assert mir_eval.beat.f_measure(beat_s, found_s[(found_s > 0.2) & (found_s < beat_s[-1] + 0.2)]) > 0.95


def test_a_given_tempo_is_not_left_for_one_that_fits_better():
    (found,) = follow_pulses([pulse_of(0.5 * np.arange(1, 40))], tempi=[80])
    assert 80 / 1.36 < 60 / float(found.time_s.diff().median()) < 80 * 1.36


def test_a_given_tempo_holds_where_a_few_peaks_tower_over_the_rest():
    probability = torch.cat([pulse_of(0.5 * np.arange(1, 40)), 0.01 * torch.rand(9000)])
    (found,) = follow_pulses([probability], tempi=[80])
    tempi = 60 / found.time_s[found.time_s < 20].diff()
    assert 80 / 1.36 < float(tempi.median()) < 80 * 1.36


def test_a_dc_offset_leaves_a_voices_beats_alone():
    audio = recording(written(TUNE[:12]), rate=22050)
    plain, offset = (track_f0(Audio(audio.samples + dc, audio.sample_rate)) for dc in (0, 0.3))
    torch.testing.assert_close(offset.amplitude, plain.amplitude, atol=1e-5, rtol=0)
    torch.testing.assert_close(track_beats(offset).time_s, track_beats(plain).time_s, atol=0.002, rtol=0)


@pytest.mark.parametrize("semiring", [MAX, SUM])
def test_the_three_forms_of_the_transition_agree(semiring):
    scores = 10 * torch.randn(2, 41 * 48, dtype=torch.float64)
    transition = beats._TempoChange(beats._VOICE[0], scores)
    stepped = transition.step(scores, 0, semiring)

    nodes = scores
    for layer in transition.as_layers():
        nodes = torch.cat([nodes, semiring.sum(nodes[:, layer.sources] + layer.log_weights, 1)], 1)
    torch.testing.assert_close(nodes[:, -scores.shape[1] :], stepped)

    state = torch.randint(scores.shape[1], (2,))
    sources, log_weights = transition.predecessors(state, 0)
    torch.testing.assert_close(semiring.sum(scores.gather(1, sources) + log_weights, 1), stepped[[0, 1], state])


def test_a_new_tempo_is_followed_where_only_every_other_beat_is_heard():
    frames = torch.cat([100 + 64 * torch.arange(32), 100 + 64 * 32 + 49 * torch.arange(48)])
    probability = torch.zeros(int(frames[-1]) + 50)
    probability[frames[:32]] = probability[frames[32::2]] = 0.95
    (beats,) = follow_pulses([probability])
    assert ((beats.time_s - frames[:, None] / 100).abs().amin(1) < 0.07).sum() >= 78


def test_peaks_between_the_beats_do_not_double_the_tempo():
    probability = torch.zeros(3000)
    probability[20::72], probability[56::72] = 0.9, 0.6
    (beats,) = follow_pulses([probability])
    assert float(beats.time_s.diff().median()) == pytest.approx(0.72, abs=0.02)
