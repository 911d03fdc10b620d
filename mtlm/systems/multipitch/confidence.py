"""The probability that each transcribed note is a true one: a logistic regression on features of its onset.

Shapes: B pieces of T frames, N notes from all the pieces.
"""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from mtlm.inference.ragged import inside
from mtlm.language.note_states import Spans
from mtlm.systems.multipitch.emissions import Weights, strike_cues
from mtlm.systems.multipitch.evidence import MultipitchEvidence

# Set by hand.
_CHORD_S = 0.04
"""Notes that start so near each other are one chord."""
_HELD_AFTER_S = 0.06
"""Nearly every true note's key is still down so long after its onset."""
_MOST_LOG_ODDS = 8.0

_BLUR_RANGE = (-3.5, -1.5)
"""The range of `_blur` among the clips to which the weights were fitted, beyond which it is not extrapolated."""


def confidence_cues(evidence: MultipitchEvidence, spans: Spans) -> Tensor:
    """The features [N, 11] of the notes `spans`, taken in each one's first frame.

    Any network gives the first five: a constant 1; the onset's log odds; the rise in the probability that the key
    sounds; the shadow, which is the probability of an onset an octave or a twelfth below; and whether the note starts
    in the piece's first frame. The others are the log of the number of notes in its chord; its force; whether it
    strikes a key that was sounding; the log odds that the key is down a little later; its octaves above middle C; and
    the whole recording's `_blur`. What the evidence lacks counts as 0.
    """
    piece, key, first, last = spans
    odds, rise, shadow = strike_cues(evidence)[piece, key, first].unbind(1)
    force = torch.zeros_like(odds) if evidence.force is None else evidence.force[piece, first, key]

    # The spans are in order of piece, key and time. A release may take one frame.
    follows = (piece.roll(1) == piece) & (key.roll(1) == key) & (first.roll(1) < first)
    is_restruck = follows & (first - last.roll(1) <= 2)

    held = torch.zeros_like(odds)
    if evidence.held is not None:
        later = (first + round(_HELD_AFTER_S / evidence.hop_s)).minimum(evidence.lengths[piece] - 1)
        held = evidence.held[piece, later, key].clamp(-_MOST_LOG_ODDS, _MOST_LOG_ODDS)

    log_chord = _chord_sizes(evidence, spans).log()
    octaves = (key + evidence.lowest_pitch - 60) / 12
    of_any_network = [torch.ones_like(odds), odds, rise, shadow, first == 0]
    return torch.stack([*of_any_network, log_chord, force, is_restruck, held, octaves, _blur(evidence)[piece]], 1)


def note_confidence(evidence: MultipitchEvidence, spans: Spans, weights: Weights) -> Tensor:
    """[N]: sigmoid(features . `weights.confidence`), over as many features as it has weights.

    Without onset evidence it is the probability of sounding in the note's middle, which is not calibrated.
    """
    if evidence.onset is None:
        middle = (spans.first + spans.last) // 2
        return evidence.sounding[spans.piece, middle, spans.key].sigmoid()

    cues = confidence_cues(evidence, spans)[:, : len(weights.confidence)]
    log_odds = (cues * cues.new_tensor(weights.confidence)).sum(1)
    return log_odds.sigmoid()


def _chord_sizes(evidence: MultipitchEvidence, spans: Spans) -> Tensor:
    """[N]: how many notes start within `_CHORD_S` of each, counting itself."""
    onsets = evidence.sounding.new_zeros(evidence.sounding.shape[:2])  # [B, T]
    onsets.index_put_((spans.piece, spans.first), onsets.new_ones(()), accumulate=True)
    reach = round(_CHORD_S / evidence.hop_s)
    width = 2 * reach + 1
    return width * avg_pool1d(onsets, width, stride=1, padding=reach)[spans.piece, spans.first]


def _blur(evidence: MultipitchEvidence) -> Tensor:
    """[B]: the log of the mean doubt 1 - p, weighted by the probability p that a key sounds.

    It tells the kind of instrument. A piano's notes fade, so their ends are in doubt while their onsets are sharp.
    Winds and strings end clearly, and begin so gradually that an onset more often misses its label.
    """
    is_frame = inside(evidence.lengths, evidence.sounding.shape[1]).unsqueeze(-1)
    sounding = evidence.sounding.sigmoid().where(is_frame, 0)
    doubt = (sounding * (1 - sounding)).sum((1, 2)) / sounding.sum((1, 2)).clamp_min(1)
    return doubt.log().clamp(*_BLUR_RANGE)
