"""The probability that each transcribed note is a true one: a logistic regression on five features of its onset.

Shapes: N notes, from all the pieces of a batch.
"""

import torch
from torch import Tensor

from mtlm.language.note_states import Spans
from mtlm.systems.multipitch.emissions import Weights, strike_cues
from mtlm.systems.multipitch.evidence import MultipitchEvidence


def confidence_cues(evidence: MultipitchEvidence, spans: Spans) -> Tensor:
    """The features [N, 5] of the notes `spans`, taken in each one's first frame.

    They are a constant 1; the onset's log odds; the rise in the probability that the key sounds; the shadow, which is
    the probability of an onset an octave or a twelfth below; and whether the note starts in the piece's first frame.
    """
    at_onsets = strike_cues(evidence)[spans.piece, spans.key, spans.first]  # [N, 3]
    odds, rise, shadow = at_onsets.unbind(1)
    return torch.stack([torch.ones_like(odds), odds, rise, shadow, spans.first == 0], 1)


def note_confidence(evidence: MultipitchEvidence, spans: Spans, weights: Weights) -> Tensor:
    """[N]: sigmoid(features . `weights.confidence`).

    Without onset evidence it is the probability of sounding in the note's middle, which is not calibrated.
    """
    if evidence.onset is None:
        middle = (spans.first + spans.last) // 2
        return evidence.sounding[spans.piece, middle, spans.key].sigmoid()

    cues = confidence_cues(evidence, spans)
    log_odds = (cues * cues.new_tensor(weights.confidence)).sum(1)
    return log_odds.sigmoid()
