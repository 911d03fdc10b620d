"""Decoding of the sustain pedal, and of when each key is released under it, from their frame-wise log odds.

Shapes: B pieces, T frames, N notes from all the pieces.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.inference import viterbi
from mtlm.language.note_states import Spans
from mtlm.systems.multipitch.emissions import by_key
from mtlm.systems.multipitch.evidence import CERTAIN, MultipitchEvidence

# Set by hand.
_CHANGE_COST_S = 0.04
"""The penalty for a change of the pedal, in log odds times seconds."""
_DAMPING_S = 0.1
"""A note that ends within this time after the pedal lifts counts as held by it."""


def pedal_down(evidence: MultipitchEvidence) -> Tensor | None:
    """[B, T]: whether the pedal is down, by Viterbi over up and down. None if the evidence lacks `pedal` or `held`."""
    if evidence.pedal is None or evidence.held is None:
        return None

    # The odds are scaled so that a change costs 1.
    odds = evidence.pedal.nan_to_num().clamp(-CERTAIN, CERTAIN) * (evidence.hop_s / _CHANGE_COST_S)
    log_trans = torch.eye(2, dtype=odds.dtype, device=odds.device) - 1
    log_init = log_trans[0]  # The pedal is up before the piece starts.
    log_emit = pad(odds[..., None], (1, 0))  # [B, T, 2]: 0 for up
    return viterbi(log_init, log_trans, log_emit, evidence.lengths).path == 1


def pedal_times(evidence: MultipitchEvidence, down: Tensor) -> list[tuple[tuple[float, float], ...]]:
    """For each piece, the seconds at which each run of `down` [B, T] starts and stops: its `Transcription.pedal`."""
    piece, frame = pad(down, (1, 1)).diff().nonzero().T  # Presses and lifts alternate.
    time_s = (frame.double() - 0.5) * evidence.hop_s  # halfway from the frame before
    time_s = time_s + evidence.ring_s  # so that it lifts as its notes end
    time_s = time_s.clamp(min=0).minimum(evidence.end_s[piece])

    counts = piece.bincount(minlength=len(evidence)).tolist()
    pairs_by_piece = [changes_s.view(-1, 2).tolist() for changes_s in time_s.cpu().split(counts)]
    return [tuple(map(tuple, pairs)) for pairs in pairs_by_piece]


def key_releases(evidence: MultipitchEvidence, spans: Spans, down: Tensor) -> Tensor:
    """[N]: when each note's key comes up, in seconds; infinite if it is held until the note ends.

    A key may come up early only while the pedal stays `down` [B, T], so that the two together sound the whole note.
    """
    piece, _, first, last = spans

    # The last run of the pedal up to each note's end spans the frames `pressed` to `latest_down`.
    frame = torch.arange(down.shape[1], device=down.device)
    latest_down = frame.where(down, -1).cummax(1).values[piece, last]  # [N]
    latest_up = frame.where(~down, -1).cummax(1).values  # [B, T]
    pressed = latest_up[piece, latest_down.clamp(min=0)] + 1  # [N]
    is_pedalled = (latest_down >= first) & ((last - latest_down) * evidence.hop_s <= _DAMPING_S)

    earliest = pressed.maximum(first).minimum(last)
    last_held = _last_held_frames(evidence, spans, earliest).maximum(first + 1)
    release_s = (last_held.double() + 0.5) * evidence.hop_s + evidence.ring_s
    return release_s.where(is_pedalled & (last_held < latest_down), math.inf)


def _last_held_frames(evidence: MultipitchEvidence, spans: Spans, earliest: Tensor) -> Tensor:
    """[N]: the frame from `earliest` [N] to each note's last at which the running sum of its `held` log odds peaks."""
    assert evidence.held is not None
    piece, key, _, last = spans

    # All pairs of a note and a frame in its range, as two flat lists.
    counts = last - earliest + 1
    note = torch.repeat_interleave(counts)
    frame = torch.arange(len(note), device=note.device) - (counts.cumsum(0) - counts - earliest)[note]

    # An argmax within each note, where the first frame wins a tie.
    total = by_key(evidence.held, evidence.lengths).cumsum(-1)[piece[note], key[note], frame]
    best = total.new_full(last.shape, -math.inf).scatter_reduce(0, note, total, "amax")  # [N]
    return last.scatter_reduce(0, note, frame.where(total == best[note], last[note]), "amin")
