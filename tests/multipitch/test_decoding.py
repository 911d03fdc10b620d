import itertools

import pytest
import torch

from mtlm.errors import InputError
from mtlm.features.piano import HOP_S
from mtlm.io import load_model
from mtlm.language.note_chain import NoteChain
from mtlm.music import Chord
from mtlm.observation.piano import Evidence
from mtlm.systems.multipitch import decoding
from mtlm.systems.multipitch.decoding import decode
from mtlm.systems.multipitch.harmony import chord_log_odds


def nothing(frames=100):
    return Evidence(*torch.full((3, 88, frames), -9.0), torch.zeros(88, frames))


def test_the_chain_is_a_distribution_with_the_given_means():
    log_init, log_trans = NoteChain(rest_s=2, note_s=0.4)(0.02, torch.zeros((), dtype=torch.float64))
    assert log_init.exp().sum() == pytest.approx(1)
    assert log_trans.exp().sum(1).tolist() == pytest.approx([1] * 4)
    assert (0.02 / (1 - log_trans.diag().exp()))[[0, 2]].tolist() == pytest.approx([2, 0.4])
    with pytest.raises(InputError):
        NoteChain(repeat=1)


def test_an_onset_is_timed_between_frames_and_a_gap_is_bridged():
    evidence = nothing()
    evidence.onset[39, 10:12] = torch.tensor([4.0, 3.9])
    evidence.sounding[39, 10:60] = 4
    evidence.sounding[39, 30:32] = -2
    (note,) = decode(evidence, NoteChain(), 2.0)
    assert (note.pitch, note.velocity) == (60, 64)
    assert (note.onset_s, note.offset_s) == pytest.approx((10.5 * HOP_S, 59.5 * HOP_S), abs=1e-3)
    assert len(decode(evidence, None, 2.0)) == 2


def test_a_partial_without_an_attack_is_no_note():
    evidence = nothing()
    evidence.sounding[51, 20:40] = 1
    assert len(decode(evidence, NoteChain(), 2.0)) == 0


@pytest.mark.parametrize("chain", [NoteChain(), None])
@pytest.mark.parametrize("onsets", [True, False])
def test_any_evidence_gives_well_formed_notes(chain, onsets):
    notes = decode(Evidence(*4 * torch.randn(4, 88, 50)), chain, 0.99, onsets)
    assert len(notes) > 10
    assert ((notes.onset_s >= 0) & (notes.onset_s < notes.offset_s) & (notes.offset_s <= 0.99)).all()
    assert ((notes.velocity >= 1) & (notes.velocity <= 127)).all()
    for pitch in notes.pitch.unique():
        assert all(a.offset_s <= b.onset_s for a, b in itertools.pairwise(notes[notes.pitch == pitch]))


def test_decoding_keys_in_groups_changes_nothing(monkeypatch):
    evidence = Evidence(*4 * torch.randn(4, 88, 50))
    whole = decode(evidence, NoteChain(), 1.0)
    monkeypatch.setattr(decoding, "_MOST_CELLS", 1000)
    assert list(decode(evidence, NoteChain(), 1.0)) == list(whole)


def test_chords_favour_their_own_tones():
    chords = [Chord(0, 1, "D:min"), Chord(1, 2, "N")]
    odds = chord_log_odds(load_model("chords"), chords, torch.tensor([0.5, 1.5], dtype=torch.float64))
    assert sorted((odds[39:51, 0].topk(3).indices).tolist()) == [2, 5, 9]
    assert not odds[:, 1].any()
