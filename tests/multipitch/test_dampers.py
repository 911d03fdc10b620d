"""The pedal and the keys' releases, from the evidence to the files."""

from dataclasses import replace

import mido
import pytest
import torch

from mtlm.errors import InputError
from mtlm.io import read_midi, read_notes, write_transcription
from mtlm.io.midi.read import read_midi_performance
from mtlm.music import Transcription
from mtlm.systems.multipitch import MultipitchEvidence, MultipitchTranscriber
from tests.multipitch.music import notes_of


def evidence_of(notes, pedal):
    """Sure odds for rows of key, first frame, first frame with the key up, and first silent frame."""
    onset, sounding, held = torch.full((3, 1, 150, 88), -8.0)
    down = torch.full((1, 150), -4.0)
    for key, first, up, stop in notes:
        onset[0, first, key], sounding[0, first:stop, key], held[0, first:up, key] = 8, 8, 8
    for first, stop in pedal:
        down[0, first:stop] = 4
    return MultipitchEvidence(torch.tensor([150]), sounding, onset, held=held, pedal=down)


def written(evidence):
    model = MultipitchTranscriber(chord_prior=False)
    return model.write(model(evidence))[0]


def test_a_key_comes_up_early_only_under_the_pedal():
    result = written(evidence_of([(39, 10, 30, 80), (43, 15, 17, 80), (46, 100, 110, 130)], [(20, 80)]))
    assert [pytest.approx(span, abs=0.011) for span in result.pedal] == [(0.4, 1.6)]
    assert result.notes.offset_s.tolist() == pytest.approx([1.6, 1.6, 2.6], abs=0.011)
    # The second must be held until the pedal takes it, and the third has no pedal at all.
    assert result.notes.release_s.tolist() == pytest.approx([0.6, 0.4, 2.6], abs=0.011)


def test_ringing_delays_the_dampers_and_is_no_part_of_the_reading():
    """The last key is struck again while it sounds, and then once more after a single silent frame."""
    rows = [(39, 10, 30, 80), (46, 100, 110, 110), (46, 110, 120, 120), (46, 121, 150, 150)]
    evidence = replace(evidence_of(rows, [(20, 80)]), ring_s=0.02)
    model = MultipitchTranscriber(chord_prior=False)
    posterior = model(evidence)
    (result,) = model.write(posterior)
    assert result.notes.offset_s.tolist() == pytest.approx([1.61, 2.2, 2.41, 3.0], abs=0.0101)
    assert result.pedal[0][1] == pytest.approx(float(result.notes.offset_s[0]))
    torch.testing.assert_close(posterior.log_prob([result.notes]), posterior.log_prob(posterior.mode))


def test_a_flicker_is_no_pedal():
    evidence = evidence_of([(39, 10, 30, 30)], [])
    evidence.pedal[0, 50] = 1.0
    assert written(evidence).pedal == ()


def test_the_midi_file_sounds_as_the_notes_do(tmp_path):
    result = written(evidence_of([(39, 10, 30, 80), (43, 40, 50, 80), (46, 100, 110, 130)], [(20, 80)]))
    write_transcription(result, tmp_path / "take.mid")
    assert [each.value for each in mido.MidiFile(tmp_path / "take.mid") if each.is_cc(64)] == [127, 0]
    torch.testing.assert_close(read_midi(tmp_path / "take.mid").offset_s, result.notes.release_s, atol=2e-3, rtol=0)
    again = read_midi_performance(tmp_path / "take.mid")
    torch.testing.assert_close(again.notes.offset_s, result.notes.offset_s, atol=2e-3, rtol=0)
    assert [pytest.approx(span, abs=2e-3) for span in again.pedal] == list(result.pedal)


NOTES = replace(notes_of((0, 2, 60, 50), (1, 2, 64, 70)), release_s=torch.tensor([0.5, 2.0]).double())


def test_with_no_pedal_the_keys_hold_the_notes(tmp_path):
    write_transcription(Transcription(NOTES), tmp_path / "take.mid")
    assert read_midi(tmp_path / "take.mid").offset_s.tolist() == [2, 2]


def test_a_table_keeps_the_releases(tmp_path):
    write_transcription(Transcription(NOTES), tmp_path / "take.csv")
    assert read_notes(tmp_path / "take.csv").release_s.tolist() == [0.5, 2]
    (tmp_path / "own.csv").write_text("onset_s,offset_s,pitch,release_s\n0,2,60,\n1,2,62,1.5\n")
    assert read_notes(tmp_path / "own.csv").release_s.tolist() == [2, 1.5]
    (tmp_path / "own.csv").write_text("onset_s,offset_s,pitch,release_s\n1,2,60,0.5\n")
    with pytest.raises(InputError, match=r"own\.csv.*released before it is struck"):
        read_notes(tmp_path / "own.csv")


@pytest.mark.parametrize("pedal", [((1.0, 0.5),), ((0.0, float("nan")),)])
def test_a_pedal_out_of_order_is_refused(tmp_path, pedal):
    with pytest.raises(InputError, match="pedal"):
        write_transcription(Transcription(NOTES, pedal=pedal), tmp_path / "take.mid")
