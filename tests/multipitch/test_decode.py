import numpy as np
import pytest
import torch

import mtlm
from mtlm.errors import InputError
from mtlm.metrics.notes import note_scores
from mtlm.systems.multipitch import NoteDecoder
from tests.multipitch.music import notes_of

# An octave and a twelfth struck together, a repeated note, a short one, and notes at both ends.
SPANS = [(0, 1, 48), (1, 2, 48), (1, 2, 60), (1, 1.5, 67), (1.5, 2, 67), (2.5, 2.6, 61), (3, 4, 50)]
PLAYED = notes_of(*((*span, 64) for span in SPANS))


def roll(hop_s, width=1, lowest=48, keys=20):
    """Exact frames and onsets [T, keys]. An onset is `width` frames long."""
    frames, onsets = torch.zeros(2, round(4 / hop_s), keys)
    for onset, offset, pitch in SPANS:
        first = round(onset / hop_s)
        frames[first : max(first + 1, round(offset / hop_s)), pitch - lowest] = 1
        onsets[first : first + width, pitch - lowest] = 1
    return frames, onsets


@pytest.mark.parametrize(("hop_s", "width"), [(0.002, 9), (0.0116, 1), (0.01, 5), (0.032, 2), (0.1, 1), (0.5, 1)])
def test_an_exact_roll_gives_its_notes_at_any_hop(hop_s, width):
    notes = mtlm.decode(*roll(hop_s, width), hop_s=hop_s, lowest_pitch=48).notes
    assert notes.pitch.tolist() == PLAYED.pitch.tolist()
    assert (notes.onset_s - PLAYED.onset_s).abs().max() <= hop_s
    assert (notes.offset_s - PLAYED.offset_s).abs().max() < 1.01 * hop_s  # the roll's rounding, and half a frame
    assert notes.confidence.min() > 0.99 and notes.velocity is None


@pytest.mark.parametrize(("low", "high"), [(0.001, 0.999), (0.02, 0.9), (0.1, 0.7), (0.2, 0.95)])
def test_the_networks_calibration_does_not_matter(low, high):
    odds = [(low + (high - low) * part).logit() + 0.15 * torch.randn_like(part) for part in roll(0.01, 3)]
    result = mtlm.decode(*(part.sigmoid() for part in odds), hop_s=0.01, lowest_pitch=48)
    assert note_scores(result.notes, PLAYED)["note_f"] == 1
    assert note_scores(mtlm.decode(*odds, 0.01, 48, logits=True).notes, result.notes)["note_f"] == 1


def test_only_a_cautious_networks_onsets_are_sharpened():
    frames, onsets = torch.full((2, 2, 400, 1), -4.0)
    frames[:, 20:380], onsets[:, 200], onsets[:, 20, 0] = 0.8, 0.3, torch.tensor([3.5, 0.8])
    decoder = NoteDecoder(0.01, 60, context="note_context")
    decoder.weights = decoder.weights._replace(context=0)
    bold, cautious = decoder(frames, onsets, logits=True).evidence.onset[:, [0, 20, 200], 0].tolist()
    assert bold == pytest.approx([-4, 3.5, 0.3]) and cautious == pytest.approx([-4, 2.2, 0.825])


def test_without_onsets_a_repeated_note_is_one():
    notes = mtlm.decode(roll(0.01)[0], None, hop_s=0.01, lowest_pitch=48).notes
    assert [(round(note.onset_s, 2), note.pitch) for note in notes] == [(0, 48), (1, 60), (1, 67), (2.5, 61), (3, 50)]


def test_an_onset_is_timed_between_frames_and_a_gap_is_bridged():
    frames, onsets = torch.full((2, 100, 1), -9.0)
    onsets[10:12, 0], frames[10:60], frames[30:32], frames[80:90] = torch.tensor([4.0, 3.9]), 4, -2, 1
    (note,) = mtlm.decode(frames, onsets, hop_s=0.02, logits=True).notes
    assert (note.onset_s, note.offset_s, note.pitch) == pytest.approx((0.21, 1.19, 21), abs=1e-3)


def test_a_ragged_batch_is_its_pieces():
    batch, lengths = torch.rand(2, 3, 300, 30) ** 9, [300, 1, 170]
    alone = [mtlm.decode(*batch[:, piece, :length], hop_s=0.01) for piece, length in enumerate(lengths)]
    batch[:, 1, 1:], batch[:, 2, 170:] = torch.nan, 1
    for one, other in zip(mtlm.decode(*batch, hop_s=0.01, lengths=lengths), alone, strict=True):
        torch.testing.assert_close(one.notes.columns(), other.notes.columns())
    assert len(alone[2].notes) > 10


@pytest.mark.parametrize(
    "convert",
    [torch.Tensor.numpy, torch.Tensor.bool, torch.Tensor.half, torch.Tensor.tolist, lambda x: x.numpy().astype(">f8")],
)
def test_arrays_of_any_kind_give_a_result_that_saves(convert, tmp_path):
    result = mtlm.decode(*map(convert, roll(0.02)), hop_s=np.float32(0.02), lowest_pitch=np.int64(48))
    assert result.notes.pitch.tolist() == PLAYED.pitch.tolist()
    assert all(result.save(tmp_path / f"notes.{kind}").stat().st_size for kind in ("mid", "csv"))


def test_silence_gives_no_notes():
    assert len(mtlm.decode(np.zeros((50, 88)), np.zeros((50, 88)), hop_s=0.01).notes) == 0


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"frames": torch.zeros(9)}, r"must be \[T, keys\]"),
        ({"frames": torch.zeros(0, 88)}, "none of them 0"),
        ({"frames": torch.zeros(88, 200), "onsets": None}, "time comes before the keys"),
        ({"frames": [torch.zeros(9, 88), torch.zeros(8, 88)]}, "pad a batch"),
        ({"frames": "roll.npy"}, "tensor or array"),
        ({"onsets": torch.zeros(8, 88)}, "onsets are"),
        ({"onsets": torch.eye(9, 88).roll(2, 1) * -3}, "onsets are not probabilities.*logits=True.*frame 0, key 2"),
        ({"frames": torch.full((9, 88), torch.nan)}, "frames hold NaN"),
        ({"hop_s": None}, "hop_s"),
        ({"hop_s": 0}, "hop_s"),
        ({"hop_s": float("nan")}, "hop_s"),
        ({"lowest_pitch": 20.5}, "lowest_pitch"),
        ({"lengths": [10]}, "from 1 to 9"),
        ({"lengths": [3, 3]}, "one for each"),
        ({"lengths": [2.5]}, "whole numbers"),
    ],
)
def test_bad_input_is_named(change, cause):
    with pytest.raises(InputError, match=cause):
        mtlm.decode(**{"frames": torch.zeros(9, 88), "onsets": torch.zeros(9, 88), "hop_s": 0.01} | change)


def test_the_loss_teaches_logits_their_notes():
    decoder, odds = NoteDecoder(0.05, 48), torch.full((2, 80, 20), -2.0, requires_grad=True)
    optimiser = torch.optim.Adam([odds], 0.5)
    for _ in range(12):
        optimiser.zero_grad()
        posterior = decoder(*odds, logits=True)
        (-posterior.log_prob(PLAYED).sum()).backward()
        optimiser.step()
    assert note_scores(decoder.write(posterior)[0].notes, PLAYED)["note_f"] == 1


@pytest.mark.parametrize("hop_s", [0.004, 0.0116, 0.02, 0.3])
def test_long_evidence_is_weighed_in_stretches_with_the_same_result_and_gradient(hop_s, monkeypatch):
    odds, lengths = (3 * torch.randn(2, 3, 900, 24) - 2).requires_grad_(), [900, 2, 410]

    def outcome():
        decoder = NoteDecoder(hop_s)
        posterior = decoder(*odds, lengths, logits=True)
        (gradient,) = torch.autograd.grad(posterior.log_emit.sin().sum(), odds)
        return posterior.log_emit, gradient, [result.notes.columns() for result in decoder.write(posterior)]

    whole = outcome()
    monkeypatch.setattr("mtlm.systems.multipitch.emissions._MOST_CELLS", 1)
    torch.testing.assert_close(outcome(), whole, rtol=1e-4, atol=1e-4)
