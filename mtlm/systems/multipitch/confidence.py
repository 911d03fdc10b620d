"""How likely each written note is to be a true one: a logistic function of a few cues in the evidence."""

import torch
from torch import Tensor

from mtlm.language.note_states import Spans
from mtlm.systems.multipitch.emissions import Weights, by_key, strike_cues
from mtlm.systems.multipitch.evidence import MultipitchEvidence


def confidence_cues(evidence: MultipitchEvidence, spans: Spans) -> Tensor:
    """[N, 5]: 1, the onset's log odds, its rise and shadow, and whether it is the first frame."""
    assert evidence.onset is not None
    piece, key, first, _ = spans
    onset, sounding = by_key(evidence.onset, evidence.lengths), by_key(evidence.sounding, evidence.lengths)
    odds, rise, shadow = (cue[piece, key, first] for cue in (onset, *strike_cues(sounding, onset, evidence.hop_s)))
    return torch.stack([torch.ones_like(odds), odds, rise, shadow, first == 0], 1)


def note_confidence(evidence: MultipitchEvidence, spans: Spans, weights: Weights) -> Tensor:
    """[N]. Without onsets it is the probability of sounding in the note's middle, which is not calibrated."""
    if evidence.onset is None:
        return evidence.sounding[spans.piece, (spans.first + spans.last) // 2, spans.key].sigmoid()
    cues = confidence_cues(evidence, spans)
    return (cues * cues.new_tensor(weights.confidence)).sum(1).sigmoid()
