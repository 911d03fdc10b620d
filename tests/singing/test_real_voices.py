"""Voices as they sound, in singing and voice alike; and the times of sung notes."""

import pytest
import torch

import mtlm
from mtlm.music import Audio, Contour, Transcription
from mtlm.music.beat_grid import on_the_grid
from mtlm.systems import Viterbi
from mtlm.systems.singing import SingingTranscriber
from tests.singing.songs import beats_of, clean_contour, line, written

RATE = 16000
ROWS = line("r:1 60:1 64:1 67:1 | r:3 65:1 | 62:1 62:1 60:2")


def tone(rows, vibrato=0.1, harmonics=8):
    hz = clean_contour(rows, hop_s=1 / 200, vibrato=vibrato).hz.double().repeat_interleave(RATE // 200)
    phase, level = (
        2 * torch.pi * hz.cumsum(0) / RATE,
        torch.nn.functional.avg_pool1d((hz > 0)[None].double(), 161, 1, 80)[0],
    )
    return (0.1 * level * (hz > 0) * sum(torch.sin(k * phase) / k for k in range(1, harmonics + 1))).float()


@pytest.fixture(params=["voice", "singing"])
def pitches_in(request):
    def transcribe(samples, hiss=2e-4):
        known = {"beats": beats_of([4] * 4)} if request.param == "singing" else {}
        result = mtlm.transcribe(Audio(samples + hiss * torch.randn(len(samples)), RATE), system=request.param, **known)
        assert result.remarks == ()
        return result.notes.pitch.tolist()

    return transcribe


@pytest.mark.parametrize("mains", [50, 60])
def test_hum_is_no_note(pitches_in, mains):
    voice = tone(ROWS)
    hum = sum(torch.sin(2 * torch.pi * mains * k * torch.arange(len(voice)) / RATE + k) / k for k in (1, 2, 3, 5))
    assert pitches_in(voice + 0.004 * hum) == [pitch for *_, pitch in ROWS]


def test_a_wide_vibrato_is_one_note(pitches_in):
    assert pitches_in(tone(ROWS, vibrato=0.75)) == [pitch for *_, pitch in ROWS]


def test_slurred_semitones_under_a_wide_vibrato_are_still_notes():
    rows = line("r:1 60:2 61:2 60:2 59:2 57:3")
    found = mtlm.transcribe(Audio(tone(rows, vibrato=0.75), RATE), system="voice").notes.pitch.tolist()
    assert found == [pitch for *_, pitch in rows]


def test_a_whistle_keeps_its_octave(pitches_in):
    rows = [(onset, length, pitch + 39) for onset, length, pitch in ROWS]
    assert pitches_in(tone(rows, harmonics=1)) == [pitch for *_, pitch in rows]


@pytest.mark.parametrize("fade_db", [0, 50])
def test_a_long_tone_is_one_note(pitches_in, fade_db):
    steady = tone(line("r:1 55:9"), harmonics=1)
    assert pitches_in(steady * torch.logspace(0, -fade_db / 20, len(steady)), hiss=2e-3) == [55]


def test_notes_have_the_times_at_which_they_were_sung():
    rows, time_s = line("60:1 62:1 64:1 67:1 | 64:4"), torch.arange(520).double() / 100
    sung = [(0.04, 0.52), (0.64, 1.16), (1.16, 1.7), (1.83, 2.3), (2.36, 4.74)]
    hz = sum(
        ((time_s >= on - 1e-6) & (time_s < off - 1e-6)) * 440 * 2 ** ((row[2] - 69) / 12)
        for (on, off), row in zip(sung, rows, strict=True)
    )
    result = SingingTranscriber().transcribe(Contour(time_s, hz), Viterbi(), beats=beats_of([4, 4, 4]))
    times = torch.stack([result.notes.onset_s, result.notes.offset_s], 1)
    torch.testing.assert_close(times, torch.tensor(sung).double(), atol=0.011, rtol=0)
    torch.testing.assert_close(on_the_grid(result).onset_s, written(rows).onset_s)


def test_notes_that_do_not_follow_the_beats_keep_their_times():
    notes = written(line("60:1 62:1 64:2 65:4 67:4"), tempo=150)
    assert torch.equal(on_the_grid(Transcription(notes, tempo=100.0, beats=beats_of([4] * 4))).onset_s, notes.onset_s)
