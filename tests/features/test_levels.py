"""Knocks and very quiet passages: the gain that evens them out, and the notes that each system then finds."""

import pytest
import torch
from torch.testing import assert_close

import mtlm
from mtlm.features.levels import HOP_S, levelling_gain
from mtlm.music import Audio
from mtlm.observation.sequencer import Library, Sound

RATE = 16000
PITCHES = [60, 64, 62, 67, 65, 69, 64, 60]
NOTE_S = 0.4


def tone(pitch, seconds=NOTE_S, decay_s=0.3):
    time_s = torch.arange(round(seconds * RATE)) / RATE
    phase = 2 * torch.pi * 440 * 2 ** ((pitch - 69) / 12) * time_s
    envelope = (-time_s / decay_s).exp() * (time_s.minimum(seconds - 0.04 - time_s) / 0.01).clamp(0, 1)
    return 0.3 * envelope * sum((k * phase).sin() / k**2 for k in range(1, 6))


def silence(seconds):
    return torch.zeros(round(seconds * RATE))


def tune():
    """4 s, with a rest at the start."""
    return torch.cat([silence(2 * NOTE_S), *map(tone, PITCHES)])


def knock():
    return torch.cat([(0.5 * torch.randn(RATE // 5)).clamp(-1, 1), silence(0.2)])


def recorded(*parts):
    samples = torch.cat(parts)
    return Audio(samples + 1e-7 * torch.randn_like(samples), RATE)


def gain_at(audio, *times_s):
    return levelling_gain([audio])[0, [round(time_s / HOP_S) for time_s in times_s]].tolist()


def test_a_quiet_passage_is_raised_wherever_it_lies():
    assert gain_at(recorded(tune(), tune() / 100), 1, 3.7, 5, 7.7) == pytest.approx([0, 0, 40, 40], abs=2)
    assert gain_at(recorded(tune() / 100, tune()), 1, 3.7, 5, 7.7) == pytest.approx([40, 40, 0, 0], abs=2)


def test_knocks_are_cut_and_the_notes_between_them_are_left():
    quiet = tune() / 100
    thump = torch.cat([3 * tone(45, 0.2, decay_s=0.03), silence(0.2)])
    *in_knocks, first, second = gain_at(recorded(knock(), quiet, thump, quiet, knock()), 0.1, 4.45, 8.9, 2, 7)
    assert max(in_knocks) < -30
    assert first == second == 0


@pytest.mark.parametrize("pause", ["hiss", "hum", "rustling", "decay"])
def test_a_long_pause_is_not_raised(pause):
    time_s = torch.arange(8 * RATE) / RATE
    samples = {
        "hiss": 1e-3 * torch.randn_like(time_s),
        "hum": 1e-3 * sum((2 * torch.pi * 50 * k * time_s).sin() / k for k in range(1, 8)),
        "rustling": 1e-3 * torch.randn_like(time_s) * (time_s % 0.5 < 0.1),
        "decay": tone(48, 8, decay_s=1),
    }[pause]
    assert not levelling_gain([recorded(tune(), samples, tune() / 3, samples / 3)]).any()


def dull_bass():
    """5.6 s of notes that have only their two lowest partials, all under 90 Hz."""
    time_s = torch.arange(round(NOTE_S * RATE)) / RATE
    envelope = (-time_s / 0.3).exp() * (time_s.minimum(NOTE_S - 0.04 - time_s) / 0.03).clamp(0, 1)
    phases = (2 * torch.pi * hz * time_s for hz in (37, 44, 39, 43, 37, 44, 39, 43))
    notes = (0.3 * envelope * (phase.sin() + 0.5 * (2 * phase).sin()) for phase in phases)
    return torch.cat([part for note in notes for part in (note, silence(0.3))])


def test_a_dull_bass_is_no_knock_beside_a_faint_squeak():
    assert not levelling_gain([recorded(silence(0.5), tone(84) / 300, dull_bass())]).any()
    assert gain_at(recorded(dull_bass(), dull_bass() / 100), 1.6, 8.6) == pytest.approx([0, 40], abs=3)


def test_the_rounding_error_in_digital_silence_is_no_passage():
    assert not levelling_gain([Audio(torch.cat([silence(1), 1e-9 * tone(84), silence(1), tone(60)]), RATE)]).any()


def test_the_gain_depends_neither_on_the_batch_nor_on_the_level():
    recordings = [recorded(tune(), tune() / 100), recorded(knock(), tune() / 100), Audio(torch.zeros(7), 8000)]
    for gain, audio in zip(levelling_gain(recordings), recordings, strict=True):
        (alone,) = levelling_gain([Audio(audio.samples / 64, audio.sample_rate)])
        assert_close(gain[: len(alone)], alone, atol=0.01, rtol=0)


@pytest.mark.parametrize("system", ["voice", "singing", "multipitch", "sequencer"])
def test_no_note_is_lost_after_a_knock_or_40_db_under_an_earlier_passage(system):
    options = {
        "singing": {"beats": NOTE_S * torch.arange(1, 23)},
        "sequencer": {"library": Library([Sound(tone(pitch), pitch) for pitch in set(PITCHES)], RATE)},
    }
    audio = recorded(knock(), tune() / 100, tune() / 10_000)
    notes = mtlm.transcribe(audio, system=system, **options.get(system, {})).notes
    notes = notes[notes.onset_s > 0.5]
    assert notes.pitch.tolist() == 2 * PITCHES
    if system in ("multipitch", "sequencer"):  # 40 dB is a tenth of the velocity
        loud, quiet = notes.velocity.float().view(2, -1).mean(1)
        assert 7 < loud / quiet < 14
