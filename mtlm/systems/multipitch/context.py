"""Rescoring of the onset log odds by a language model of polyphony, `NoteContext`.

Each local maximum of a key's onset log odds is a candidate note. The model says how much its musical context adds to
each candidate's log odds, and that correction is written back into the frames around the maximum.

Shapes: B pieces, T frames, N candidates from all the pieces.
"""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from mtlm.inference.ragged import pad_ragged
from mtlm.networks.note_context import NoteContext
from mtlm.systems.multipitch.emissions import Weights, attack_frames, by_key, peaks, strike_cues
from mtlm.systems.multipitch.evidence import CERTAIN, MultipitchEvidence

# Set by hand.
_LEAST_ONSET = -8.0
"""The onset log odds that a peak must exceed to be a candidate."""
_LEAST_ODDS = -3.5
"""The calibrated log odds that a candidate must exceed to be rescored. No context would save a less likely one."""
_PASSES = 2
"""How often the model runs. Each pass sees the candidates' log odds as the one before corrected them."""
_MOST_SHARPENING = 3.0
"""The largest factor on a cautious network's onset log odds."""

_SURE_ONSET = 2.2
"""Log odds of 0.9. basic-pitch, to which `GENERAL_WEIGHTS` were fitted, passed them in each of 45 clips."""


def sharpened(evidence: MultipitchEvidence) -> MultipitchEvidence:
    """`evidence`, with the positive onset log odds of a cautious network scaled up until a piece's highest is sure.

    The context overrules a candidate that the audio leaves in doubt. A peak of 0.7 is doubtful from a network whose
    clear onsets reach 0.95, but it is all that one trained with smoothed or blurred labels ever gives.
    """
    if evidence.onset is None:
        return evidence
    highest = by_key(evidence.onset, evidence.lengths).amax((1, 2), keepdim=True)  # [B, 1, 1]
    factor = _SURE_ONSET / highest.clamp(_SURE_ONSET / _MOST_SHARPENING, _SURE_ONSET)
    return replace(evidence, onset=evidence.onset + (factor - 1) * evidence.onset.clamp(0, CERTAIN))


def peak_cues(evidence: MultipitchEvidence) -> tuple[Tensor, Tensor, Tensor]:
    """The N peaks of the onset log odds.

    Returns:
        The piece, key and frame of each, [3, N]; its time in seconds, [N]; and its features, [N, 4], which are a
        constant 1 and the three `strike_cues`.
    """
    cues = strike_cues(evidence)  # [B, keys, T, 3]
    onset = cues[..., 0]
    reach = max(1, attack_frames(evidence.hop_s))
    place = (peaks(onset, reach) & (onset > _LEAST_ONSET)).nonzero().T  # [3, N]
    time_s = (place[2] + _centroid_offset(onset, *place)) * evidence.hop_s
    return place, time_s, pad(cues[*place], (1, 0), value=1)


def in_context(evidence: MultipitchEvidence, model: NoteContext, weights: Weights) -> MultipitchEvidence:
    """`evidence`, with `model`'s correction for each candidate added to `onset` [B, T, keys] around its peak."""
    if evidence.onset is None:
        return evidence
    _, frames, keys = evidence.onset.shape

    # A logistic regression gives each peak's log odds of being a note, from the audio alone.
    (piece, key, frame), time_s, cues = peak_cues(evidence)
    odds = (cues * cues.new_tensor(weights.peak)).sum(1)  # [N]
    kept = (odds > _LEAST_ODDS).nonzero()[:, 0]
    if not len(kept):
        return evidence

    # Sort by piece and then by time, as if the pieces were played one after another.
    joined_time_s = piece.double() * (frames + 1) * evidence.hop_s + time_s
    order = kept[joined_time_s[kept].argsort(stable=True)]
    piece, frame, key, time_s, odds = (column[order] for column in (piece, frame, key, time_s, odds))

    counts = piece.bincount(minlength=len(evidence))  # [B]
    correction = _corrections(model, piece, time_s, key + evidence.lowest_pitch, odds, counts, weights.context)

    # Dividing by the regression's weight on the onset turns a note's log odds back into the onset's.
    shift = odds.new_zeros(len(evidence), keys, frames)
    shift = shift.index_put((piece, key, frame), weights.context / weights.peak[1] * correction)

    # All frames of the attack get the same shift, so that its peak stays where it is.
    reach = max(1, attack_frames(evidence.hop_s))
    width = 2 * reach + 1
    shift = avg_pool1d(shift, width, 1, reach) * width  # [B, keys, T]
    return replace(evidence, onset=evidence.onset + shift.mT)


def _corrections(
    model: NoteContext, piece: Tensor, time_s: Tensor, pitch: Tensor, odds: Tensor, counts: Tensor, weight: float
) -> Tensor:
    """What `model` adds [N] to the log `odds` of candidates [N], sorted by piece and time; `counts` [B] a piece."""
    sizes = counts.tolist()
    index_in_piece = torch.arange(len(piece), device=piece.device) - (counts.cumsum(0) - counts)[piece]

    def by_piece(column: Tensor) -> Tensor:
        """[N] to [B, the most candidates of a piece]."""
        return pad_ragged(column.split(sizes))[0]

    padded_time_s = by_piece(time_s)
    padded_pitch = by_piece(pitch)
    correction = torch.zeros_like(odds)
    for _ in range(_PASSES):
        corrected_odds = by_piece(odds + weight * correction)
        correction = model(padded_time_s, padded_pitch, corrected_odds, counts)[piece, index_in_piece]
    return correction


def _centroid_offset(onset: Tensor, piece: Tensor, key: Tensor, frame: Tensor) -> Tensor:
    """[N]: the frames from each peak of `onset` [B, keys, T] to the centroid of the three probabilities around it."""
    steps = torch.arange(-1, 2, device=frame.device)
    padded = pad(onset, (1, 1), value=-CERTAIN)
    odds = padded[piece[:, None], key[:, None], frame[:, None] + steps + 1]  # [N, 3]
    probability = odds.double().sigmoid()
    return (probability * steps).sum(1) / probability.sum(1)
