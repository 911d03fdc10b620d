import numpy as np
import pytest
import torch

from mtlm.datasets.piano import PianoClips
from mtlm.errors import InputError
from mtlm.features.audio import resample
from mtlm.io import write_transcription
from mtlm.metrics.multipitch import score
from mtlm.metrics.notes import frame_scores, note_scores
from mtlm.music import Audio, Chord, Transcription
from mtlm.simulation.piano import record
from mtlm.systems.multipitch import MultipitchTranscriber, predictions
from tests.multipitch.music import CADENCE, SECONDS, notes_of


def labels(result):
    return [chord.label for chord in result.chords if chord.label != "N"]


@pytest.fixture(scope="module")
def heard(model, cadence):
    return model.transcribe(cadence)


def test_a_cadence_gives_its_notes_and_chords(heard):
    assert note_scores(heard.notes, CADENCE)["note_f"] > 0.9
    assert frame_scores(heard.notes, CADENCE)["frame_f"] > 0.85
    assert labels(heard) == ["C:maj", "A:min", "F:maj", "G:maj"]
    assert heard.chords[0].label == "N"
    assert heard.chords[-1].offset_s == pytest.approx(SECONDS)
    assert 0.7 < heard.notes.confidence.median() <= 1


@pytest.mark.parametrize(
    "change",
    [
        lambda audio: (audio.samples * 10 ** (-30 / 20), audio.sample_rate),
        lambda audio: (audio.samples + 0.1, audio.sample_rate),
        lambda audio: (resample(audio, 44100).samples, 44100),
        lambda audio: (torch.stack([audio.samples, audio.samples / 2]).double(), audio.sample_rate),
    ],
    ids=["quiet", "offset", "rate", "stereo"],
)
def test_the_form_of_the_audio_does_not_matter(model, cadence, heard, change):
    samples, rate = change(cadence)
    notes = model.transcribe(samples, sample_rate=rate).notes
    assert note_scores(notes, heard.notes, onset_tolerance_s=0.005)["note_f"] == 1
    assert frame_scores(notes, heard.notes)["frame_f"] > 0.99


@pytest.mark.parametrize(
    "make",
    [torch.zeros, torch.ones, torch.randn, lambda size: torch.randint(-1, 2, (size,)) / 32768],
    ids=["zeros", "constant", "hiss", "dither"],
)
@pytest.mark.parametrize("seconds", [0.01, 2.0])
def test_silence_gives_no_notes(model, make, seconds):
    result = model.transcribe(make(round(16000 * seconds)), sample_rate=16000)
    assert len(result.notes) == 0
    assert result.chords == (Chord(0.0, seconds, "N"),)
    assert "no note was found" in result.remarks[0]


def test_repeated_notes_are_separate_and_in_order_of_loudness(model, piano):
    played = notes_of(*((0.3 + 0.4 * n, 0.7 + 0.4 * n, 62, velocity) for n, velocity in enumerate((40, 55, 75, 100))))
    audio, _ = record(played, piano, 2.4, np.random.default_rng(2))
    notes = model.transcribe(audio).notes
    assert note_scores(notes, played)["note_f"] == 1
    assert (notes.velocity.diff() > 0).all()
    assert len(MultipitchTranscriber(onsets=False).transcribe(audio).notes) < len(played)


def test_a_recording_that_is_cut_off_gains_no_note(model, piano):
    audio, _ = record(CADENCE[:3], piano, 1.0, np.random.default_rng(2))
    assert model.transcribe(audio).notes.pitch.sort().values.tolist() == [48, 64, 67]


def test_a_flat_piano_is_retuned(model, cadence, heard):
    ratio = 2 ** (-42 / 1200)
    flat = Audio(cadence.samples, round(cadence.sample_rate * ratio))
    result = model.transcribe(flat)
    assert result.diagnostics["tuning_cents"] - heard.diagnostics["tuning_cents"] == pytest.approx(-42, abs=3)
    # Against what is heard in tune: the detuning itself may cost no note.
    assert sorted(result.notes.pitch.tolist()) == sorted(heard.notes.pitch.tolist())


def test_notes_cross_the_edges_of_blocks(model, cadence, heard, monkeypatch, capsys):
    monkeypatch.setattr(predictions, "_BLOCK_S", 2)
    notes = model.transcribe(cadence, progress=True).notes
    assert note_scores(notes, heard.notes, onset_tolerance_s=0.01)["note_f"] > 0.95
    assert frame_scores(notes, heard.notes)["frame_f"] > 0.95
    assert "3/3" in capsys.readouterr().err


@pytest.mark.parametrize("switch", ["tuning", "by_pitch", "attacks", "adapt", "network", "chain", "chord_prior"])
def test_each_switch_changes_the_result_and_still_transcribes(model, cadence, heard, switch):
    notes = MultipitchTranscriber(model.observation, model.chords, **{switch: False}).transcribe(cadence).notes
    assert frame_scores(notes, CADENCE)["frame_f"] > 0.5
    assert list(notes) != list(heard.notes)


def test_midi_gives_chords_alone(model, tmp_path):
    write_transcription(Transcription(CADENCE), tmp_path / "cadence.mid")
    result = model.transcribe(tmp_path / "cadence.mid")
    assert result.notes.pitch.tolist() == CADENCE.pitch.tolist()
    assert labels(result) == ["C:maj", "A:min", "F:maj", "G:maj"]


def test_audio_has_no_tracks(model, cadence):
    with pytest.raises(InputError, match="only a MIDI file"):
        model.transcribe(cadence, track=1)


def test_a_real_piano(model, real_data):
    piece = PianoClips(real_data("piano")).load("bk_xmas4_ENSTDkCl")
    scores = score(model.transcribe(piece.source), piece.reference)
    assert scores["frame_f"] > 0.8
    assert scores["note_f_aligned"] > 0.9


def test_drums_get_a_remark_and_a_piano_gets_none(model, cadence):
    time_s = torch.arange(4000) / 16000

    def tom(hz):
        """A skin whose pitch sinks as it rings, with its inharmonic modes and the noise of the stick."""
        phase = 2 * torch.pi * (hz * (1 + 0.3 * (-time_s / 0.05).exp())).cumsum(0) / 16000
        modes = sum((ratio * phase).sin() / ratio for ratio in (1, 1.59, 2.14, 2.3))
        return modes * (-time_s / 0.07).exp() + 0.3 * torch.randn(4000) * (-time_s / 0.02).exp()

    drums = model.transcribe(torch.cat([tom(hz) for hz in 3 * (200, 150, 110, 260)]), sample_rate=16000)
    assert len(drums.notes) > 0 and "speech, drums" in drums.remarks[0]
    assert model.transcribe(cadence).remarks == ()
    assert model.transcribe(CADENCE).remarks == ()
