"""Why each note lasts as long as it does: the sustain pedal's changes, and the keys' releases under it."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.inference import viterbi
from mtlm.language.note_states import Spans
from mtlm.systems.multipitch.emissions import by_key
from mtlm.systems.multipitch.evidence import CERTAIN, MultipitchEvidence

_CHANGE_COST_S = 0.04
"""A change of the pedal must gain so many seconds of log odds of 1."""

_DAMPING_S = 0.1
"""A note that ends so soon after the pedal lifts was held by it."""


def pedal_down(evidence: MultipitchEvidence) -> Tensor | None:
    """[B, T]: the likeliest course of the pedal. None if the evidence lacks the pedal or the keys that are held."""
    if evidence.pedal is None or evidence.held is None:
        return None
    odds = evidence.pedal.nan_to_num().clamp(-CERTAIN, CERTAIN) * (evidence.hop_s / _CHANGE_COST_S)
    log_trans = torch.eye(2, dtype=odds.dtype, device=odds.device) - 1
    return viterbi(log_trans[0], log_trans, pad(odds[..., None], (1, 0)), evidence.lengths).path == 1


def pedal_times(evidence: MultipitchEvidence, down: Tensor) -> list[tuple[tuple[float, float], ...]]:
    """Each piece's `Transcription.pedal`."""
    piece, frame = pad(down, (1, 1)).diff().nonzero().T
    time_s = ((frame.double() - 0.5) * evidence.hop_s).clamp(min=0).minimum(evidence.end_s[piece])
    counts = piece.bincount(minlength=len(evidence)).tolist()
    return [tuple(map(tuple, own.view(-1, 2).tolist())) for own in time_s.cpu().split(counts)]


def key_releases(evidence: MultipitchEvidence, spans: Spans, down: Tensor) -> Tensor:
    """When each note's key comes up [N], in seconds; infinite for one that is held until its note ends.

    A key comes up earlier only while the pedal stays down, so that the two together sound the whole note.
    """
    assert evidence.held is not None
    piece, key, first, last = spans
    frame = torch.arange(down.shape[1], device=down.device)
    latest_down = frame.where(down, -1).cummax(1).values[piece, last]
    pressed = frame.where(~down, -1).cummax(1).values[piece, latest_down.clamp(min=0)] + 1
    pedalled = (latest_down >= first) & ((last - latest_down) * evidence.hop_s <= _DAMPING_S)
    # The last held frame is the one up to which the odds sum highest.
    earliest = pressed.maximum(first).minimum(last)
    counts = last - earliest + 1
    note = torch.repeat_interleave(counts)
    place = torch.arange(len(note), device=note.device) - (counts.cumsum(0) - counts - earliest)[note]
    total = by_key(evidence.held, evidence.lengths).cumsum(-1)[piece[note], key[note], place]
    best = total.new_full(last.shape, -math.inf).scatter_reduce(0, note, total, "amax")
    held = last.scatter_reduce(0, note, place.where(total == best[note], last[note]), "amin").maximum(first + 1)
    return ((held.double() + 0.5) * evidence.hop_s).where(pedalled & (held < latest_down), math.inf)
