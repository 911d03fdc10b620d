"""The language model of polyphony."""

import numpy as np
import pytest
import torch

import mtlm
from mtlm.inference.ragged import pad_ragged
from mtlm.io import load_model
from mtlm.networks.note_context import model as windows
from mtlm.systems.multipitch import NoteDecoder
from mtlm.training.note_context import corrupt


@pytest.fixture(scope="module")
def context():
    return load_model("note_context")


def candidates(count):
    return (torch.rand(count) * 0.3).cumsum(0), torch.randint(40, 90, (count,)), 2 + 2 * torch.randn(count)


def test_a_piece_gets_the_same_in_a_batch(context):
    pieces = [candidates(count) for count in (1, 7, 90, 30)]
    added = context(*(pad_ragged(column)[0] for column in zip(*pieces, strict=True)), torch.tensor([1, 7, 90, 30]))
    for row, piece in zip(added, pieces, strict=True):
        torch.testing.assert_close(row[: len(piece[0])], context(*(part[None] for part in piece))[0], atol=1e-3, rtol=0)
        assert not row[len(piece[0]) :].any()


@pytest.mark.parametrize("count", [720, 721, 1200, 1201])
def test_each_note_of_a_long_piece_is_weighed_once(context, monkeypatch, count):
    monkeypatch.setattr(windows, "find_cues", lambda notes, chosen: notes.odds.gather(1, chosen))
    monkeypatch.setattr(context, "weigh", lambda odds: odds)
    onset_s, pitch, odds = (part[None] for part in candidates(count))
    assert torch.equal(context(onset_s, pitch, odds), odds)


def test_a_repeat_vouches_for_a_note(context):
    """Each version of a figure is likelier where the piece has played that version before."""
    figures = [[60, 67, third, 72, 65, 62] for third in (63, 64)]
    onset_s, odds = 0.2 * torch.arange(24.0)[None], torch.full((1, 24), 4.0)
    odds[0, 20] = 0
    added = [[context(onset_s, torch.tensor([first * 3 + last]), odds)[0, 20] for last in figures] for first in figures]
    assert added[0][0] > added[0][1] + 1 and added[1][1] > added[1][0] + 1


def test_the_misheard_odds_are_calibrated():
    rng, onset = np.random.default_rng(0), np.arange(500) / 4
    takes = [corrupt(onset, rng.integers(50, 80, 500), np.full(500, 64), rng) for _ in range(30)]
    _, _, odds, played, doubtful = map(np.concatenate, zip(*takes, strict=True))
    for low, high in ((-2, -0.5), (-0.5, 0.5), (0.5, 2)):
        chosen = doubtful & (odds > low) & (odds < high)
        assert played[chosen].mean() == pytest.approx((1 / (1 + np.exp(-odds[chosen]))).mean(), abs=0.05)


def test_decode_keeps_the_doubtful_note_that_fits():
    frames, onsets = torch.full((2, 260, 88), 0.01)
    for index, pitch in enumerate([60, 64, 67, 72] * 6):
        doubtful = index == 17
        for key in (pitch - 21, pitch - 19)[: 1 + doubtful]:
            frames[10 * index + 5 : 10 * index + 14, key] = 0.4 if doubtful else 0.9
            onsets[10 * index + 5, key] = 0.3 if doubtful else 0.9
    assert mtlm.decode(frames, onsets, hop_s=0.02).notes.pitch.tolist() == [60, 64, 67, 72] * 6
    assert len(mtlm.decode(frames, onsets, hop_s=0.02, context=None).notes) != 24


def test_the_gradient_reaches_the_context_and_the_inputs():
    decoder, logits = NoteDecoder(0.02, context="note_context").requires_grad_(), torch.randn(2, 1, 30, 12)
    decoder(*logits.requires_grad_(), logits=True).log_normaliser.sum().backward()
    assert logits.grad.isfinite().all() and decoder.context.read.weight.grad.abs().sum() > 0
