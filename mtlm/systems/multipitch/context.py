"""Where the language model of polyphony meets the evidence: each peak of the onsets is a possible note for it."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from mtlm.inference.ragged import pad_ragged
from mtlm.networks.note_context import NoteContext
from mtlm.systems.multipitch.emissions import Weights, attack_frames, peaks, strike_cues
from mtlm.systems.multipitch.evidence import CERTAIN, MultipitchEvidence

_LEAST_ODDS = -3.5
"""No context saves a note that is less likely than this by its sound."""
_LEAST_ONSET = -8.0
_READINGS = 2
"""In each after the first, the notes around count by what their own context made of them."""


def peak_cues(evidence: MultipitchEvidence) -> tuple[Tensor, Tensor, Tensor]:
    """At the N peaks of the onsets: the piece, key and frame [3, N]; the seconds; and 1, the odds, rise and shadow."""
    cues, reach = strike_cues(evidence), max(1, attack_frames(evidence.hop_s))
    onset = cues[..., 0]
    place = (peaks(onset, reach) & (onset > _LEAST_ONSET)).nonzero().T
    time_s = (place[2] + _lateness(onset, *place)) * evidence.hop_s
    return place, time_s, pad(cues[*place], (1, 0), value=1)


def in_context(evidence: MultipitchEvidence, model: NoteContext, weights: Weights) -> MultipitchEvidence:
    """The evidence, with the log odds around each peak of the onsets moved by what `model` makes of that note."""
    if evidence.onset is None:
        return evidence
    (piece, key, frame), time_s, cues = peak_cues(evidence)
    odds, (_, frames, keys) = (cues * cues.new_tensor(weights.peak)).sum(1), evidence.onset.shape
    kept = (odds > _LEAST_ODDS).nonzero()[:, 0]
    if not len(kept):
        return evidence
    order = kept[(piece.double() * (frames + 1) * evidence.hop_s + time_s)[kept].argsort(stable=True)]
    piece, frame, key, time_s, odds = (each[order] for each in (piece, frame, key, time_s, odds))
    counts = piece.bincount(minlength=len(evidence))
    sizes, added = counts.tolist(), torch.zeros_like(odds)
    place = piece, torch.arange(len(piece), device=piece.device) - (counts.cumsum(0) - counts)[piece]
    notes = [pad_ragged(column.split(sizes))[0] for column in (time_s, key + evidence.lowest_pitch)]
    for _ in range(_READINGS):
        added = model(*notes, pad_ragged((odds + weights.context * added).split(sizes))[0], counts)[place]
    reach, moved = max(1, attack_frames(evidence.hop_s)), odds.new_zeros(len(evidence), keys, frames)
    moved = moved.index_put((piece, key, frame), weights.context / weights.peak[1] * added)
    # The whole attack moves, so that its peak stays where it is.
    moved = avg_pool1d(moved, 2 * reach + 1, 1, reach) * (2 * reach + 1)
    return replace(evidence, onset=evidence.onset + moved.mT)


def _lateness(onset: Tensor, piece: Tensor, key: Tensor, frame: Tensor) -> Tensor:
    """How many frames [N] each attack's centre lies after its peak."""
    steps = torch.arange(-1, 2, device=frame.device)
    near = (
        pad(onset, (1, 1), value=-CERTAIN)[piece[:, None], key[:, None], frame[:, None] + steps + 1].double().sigmoid()
    )
    return (near * steps).sum(1) / near.sum(1)
