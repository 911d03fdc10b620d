"""How likely each written note is to be a true one: a logistic function of a few cues in the evidence."""

import torch
from torch import Tensor

from mtlm.language.note_states import Spans
from mtlm.systems.multipitch.emissions import Weights, by_key, strike_cues
from mtlm.systems.multipitch.evidence import MultipitchEvidence

_PRIOR_NOTES = 20
_FORCE_RANGE = (-0.08, 0.04)
"""The mean force of the recordings that the weights were fitted to. Beyond it they would be guessing."""


def confidence_cues(evidence: MultipitchEvidence, spans: Spans) -> Tensor:
    """[N, 6]: 1, the onset's log odds, its rise and shadow, whether it is the first frame, and its piece's mean force.

    On a piano the mean force is about 0. It is lower for the soft attacks of other instruments, of which the network
    is too sure.
    """
    assert evidence.onset is not None
    piece, key, first, _ = spans
    onset, sounding = by_key(evidence.onset, evidence.lengths), by_key(evidence.sounding, evidence.lengths)
    odds, rise, shadow = (cue[piece, key, first] for cue in (onset, *strike_cues(sounding, onset, evidence.hop_s)))
    force = torch.zeros_like(odds)
    if evidence.force is not None:
        own = piece == torch.arange(len(evidence), device=piece.device)[:, None]
        mean = (own * evidence.force[piece, first, key]).sum(1) / (own.sum(1) + _PRIOR_NOTES)
        force = mean.clamp(*_FORCE_RANGE)[piece]
    return torch.stack([torch.ones_like(odds), odds, rise, shadow, first == 0, 10 * force], 1)


def note_confidence(evidence: MultipitchEvidence, spans: Spans, weights: Weights) -> Tensor:
    """[N]. Without onsets it is the probability of sounding in the note's middle, which is not calibrated."""
    if evidence.onset is None:
        return evidence.sounding[spans.piece, (spans.first + spans.last) // 2, spans.key].sigmoid()
    cues = confidence_cues(evidence, spans)
    return (cues * cues.new_tensor(weights.confidence)).sum(1).sigmoid()
