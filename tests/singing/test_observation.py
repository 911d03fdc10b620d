"""The f0 model, syllable onsets, the beat tracker and the scores."""

from dataclasses import replace

import pytest
import torch
from scipy import stats
from torch.testing import assert_close

from mtlm.datasets.singing import sing
from mtlm.errors import InputError
from mtlm.features.articulation import even_frames, syllable_onsets
from mtlm.features.beats import track_beats
from mtlm.metrics.singing import score
from mtlm.music import Contour, Transcription
from mtlm.observation.singing import F0Model, TatumFrames
from tests.singing.songs import TUNE, line, written

PLAIN = {"skew": 1, "weight": 1, "unvoiced_cost": 0, "onset_cue": 0, "glides": False}


@pytest.mark.parametrize(("name", "peer"), [("cauchy", stats.cauchy), ("gaussian", stats.norm)])
def test_a_notes_likelihood_is_the_product_over_its_frames(name, peer):
    pitch = 60 + torch.randn(5, 4, dtype=torch.float64)
    pitch[1, 2] = torch.nan
    frames = TatumFrames(pitch, torch.full((5,), 0.04, dtype=torch.float64), torch.zeros(5))
    evidence = F0Model(name, 0.4, **PLAIN).log_likelihood(frames, torch.tensor([59, 61]), 3)
    assert_close(evidence[1, 2, 1], torch.tensor(peer.logpdf(pitch[1:4].numpy(), 61, 0.4)).nansum())
    assert evidence[3, 2].isneginf().all()


@pytest.mark.parametrize("name", ["cauchy", "gaussian"])
def test_the_skewed_density_is_normalised_and_is_what_sample_draws(name):
    model, points = F0Model(name, skew=2), torch.linspace(-200, 200, 40_001)
    cumulative = model.log_density(points).exp().cumsum(0) / 100
    assert float(cumulative[-1]) == pytest.approx(1, abs=0.002)
    drawn = model.sample(written([(0, 200, 60)])).pitch[:-1] - 60
    for at in (19_950, 20_000, 20_030):
        assert float((drawn <= points[at]).float().mean()) == pytest.approx(float(cumulative[at]), abs=0.025)


def test_a_glide_forgives_a_late_start_and_no_more():
    late = torch.tensor([58.0, 60, 60, 60])[:, None].expand(-1, 12)
    gains = []
    for pitch in (late, late.roll(2, 0)):
        frames = TatumFrames(pitch, torch.full((4,), 0.12), torch.zeros(4))
        plain, gliding = (F0Model(glides=on).log_likelihood(frames, torch.tensor([60]), 4) for on in (False, True))
        gains.append(float((gliding - plain)[0, 3, 0]))
    assert gains[0] > 2
    assert gains[1] == 0


@pytest.mark.parametrize("settings", [{"distribution": "t"}, {"scale": 0}, {"onset_cue": float("nan")}])
def test_bad_settings(settings):
    with pytest.raises(InputError):
        F0Model(**settings)


def test_a_syllable_starts_after_a_gap_or_a_dip_in_level():
    time_s, hz, amplitude = torch.arange(150) / 100, torch.full((150,), 220.0), torch.ones(150)
    hz[45:50] = 0
    amplitude[92:100] = 0.2
    contour = even_frames(Contour(time_s, hz, amplitude=amplitude))
    found = contour.time_s[syllable_onsets(contour) > 0.9]
    assert (found[:, None] - torch.tensor([0, 0.5, 1])).abs().amin(0).max() < 0.035
    assert (found[:, None] - torch.tensor([0, 0.5, 1])).abs().amin(1).max() < 0.035


@pytest.mark.parametrize(("tempo", "slowing"), [(84, 0), (128, 0), (110, 0.06)])
def test_beats_follow_the_voice(tempo, slowing):
    notes = written([(onset + 32 * verse, *rest) for verse in range(2) for onset, *rest in TUNE], tempo)
    end = float(notes.offset_s[-1])

    def performed(time_s):
        return 1 + time_s * (1 + slowing * time_s / end)

    beats = track_beats(sing(replace(notes, onset_s=performed(notes.onset_s), offset_s=performed(notes.offset_s))))
    true = performed(torch.arange(62) * 60 / tempo)
    assert ((true[:, None] - beats.time_s).abs().amin(-1) < 0.07).float().mean() > 0.9
    assert float(beats.time_s.diff().median()) == pytest.approx(60 / tempo * (1 + slowing), rel=0.03)


def test_scores_count_wrong_tatums_and_do_not_reward_chopping():
    reference = Transcription(written(line("60:1 62:1 r:1 64:2")))
    scores = score(Transcription(written(line("60:1 63:.5 r:.5 64:1 64:1 64:1"))), reference)
    assert scores["pitch_error"][:2] == (4 / 16, 16)
    assert scores["extra_tatums"].value == pytest.approx(4 / 16)
    assert (scores["note_f"], scores["onset_f"]) == (2 * 2 / 8, 2 * 3 / 8)
    assert score(Transcription(reference.notes[:0]), reference)["pitch_error"].value == 1
