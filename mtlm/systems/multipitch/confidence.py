"""How likely each written note is to be a true one: a logistic function of a few cues in the evidence."""

import torch
from torch import Tensor

from mtlm.language.note_states import Spans
from mtlm.systems.multipitch.emissions import Weights, strike_cues
from mtlm.systems.multipitch.evidence import MultipitchEvidence


def confidence_cues(evidence: MultipitchEvidence, spans: Spans) -> Tensor:
    """[N, 5]: 1, the onset's log odds, its rise and shadow, and whether it is the first frame."""
    odds, rise, shadow = strike_cues(evidence)[spans.piece, spans.key, spans.first].unbind(1)
    return torch.stack([torch.ones_like(odds), odds, rise, shadow, spans.first == 0], 1)


def note_confidence(evidence: MultipitchEvidence, spans: Spans, weights: Weights) -> Tensor:
    """[N]. Without onsets it is the probability of sounding in the note's middle, which is not calibrated."""
    if evidence.onset is None:
        return evidence.sounding[spans.piece, (spans.first + spans.last) // 2, spans.key].sigmoid()
    cues = confidence_cues(evidence, spans)
    return (cues * cues.new_tensor(weights.confidence)).sum(1).sigmoid()
