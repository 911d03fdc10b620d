"""From each key's decoded states to notes, with sub-frame onset times, velocities, confidences and the pedal.

Shapes: B pieces, T frames, N notes from all the pieces. `Spans` holds each note's piece, key, and first and last frame.
"""

from dataclasses import replace

import torch
from torch import Tensor

from mtlm.language.note_states import Spans, to_spans
from mtlm.music import Notes, Transcription
from mtlm.systems.multipitch.confidence import note_confidence
from mtlm.systems.multipitch.dampers import key_releases, pedal_down, pedal_times
from mtlm.systems.multipitch.emissions import Weights, attack_frames
from mtlm.systems.multipitch.evidence import CERTAIN, MultipitchEvidence
from mtlm.systems.multipitch.posterior import MultipitchReading

_TYPICAL_VELOCITY = 64
"""The MIDI velocity of a recording's typical note: the middle of the range."""
_MOST_SHIFT = 0.49
"""In frames. An onset stays nearest to its own frame, so that `log_prob` finds the states again from the notes."""


@torch.no_grad()
def write_performances(
    evidence: MultipitchEvidence, reading: MultipitchReading, weights: Weights
) -> list[Transcription]:
    """The notes and the pedal of each piece, from its states [B, T, keys]. A piece given as notes keeps them."""
    spans = to_spans(reading.states)
    down = pedal_down(evidence)  # [B, T] or None

    onset_s, offset_s = note_times(evidence, spans)
    pitch = spans.key + evidence.lowest_pitch
    velocity = _velocities(evidence, spans)
    confidence = note_confidence(evidence, spans, weights)
    notes = Notes(onset_s, offset_s, pitch, confidence=confidence, velocity=velocity)
    if down is not None:
        notes = replace(notes, release_s=key_releases(evidence, spans, down).minimum(offset_s))

    # Sort by piece, onset and key. The spans are in order of key already, and the sorts are stable.
    by_time = onset_s.argsort(stable=True)
    order = by_time[spans.piece[by_time].argsort(stable=True)]
    columns = notes[order].columns()
    counts = spans.piece.bincount(minlength=len(evidence)).tolist()
    by_piece = zip(*(column.split(counts) for column in columns.values()), strict=True)

    pedals = [()] * len(evidence) if down is None else pedal_times(evidence, down)
    pieces = []
    for own_columns, given, pedal in zip(by_piece, evidence.notes_given, pedals, strict=True):
        own_notes = Notes(**dict(zip(columns, own_columns, strict=True))) if given is None else given
        pieces.append(Transcription(own_notes, pedal=pedal))
    return pieces


def note_times(evidence: MultipitchEvidence, spans: Spans) -> tuple[Tensor, Tensor]:
    """The seconds [N] of each onset, at the centre of its attack, and of each offset, after the last frame's ring."""
    piece, key, first, last = spans
    hop_s = evidence.hop_s
    start = first.double()  # in frames
    if evidence.onset is not None:
        start = start + _attack_centres(evidence, spans)

    end_s = evidence.end_s[piece]
    onset_s = (start * hop_s).minimum(end_s - hop_s / 4).clamp(min=0)  # A note in the last frame keeps some length.
    offset_s = ((start.maximum(last) + 0.5) * hop_s + evidence.ring_s).minimum(end_s)

    # A note that is struck again lasts exactly until then.
    is_restruck = (piece.roll(-1) == piece) & (key.roll(-1) == key) & (first.roll(-1) == last + 1)
    return onset_s, onset_s.roll(-1).where(is_restruck, offset_s)


def _attack_centres(evidence: MultipitchEvidence, spans: Spans) -> Tensor:
    """[N]: the frames from each note's first frame to the centroid of the onset odds around it."""
    assert evidence.onset is not None
    piece, key, first, _ = spans
    reach = attack_frames(evidence.hop_s)
    step = torch.arange(-reach, reach + 1, device=key.device)
    frame = first[:, None] + step  # [N, 2 reach + 1]
    within = (frame >= 0) & (frame < evidence.lengths[piece, None])

    # The weights are odds and not probabilities, since the note context multiplies those of a whole attack alike.
    log_odds = evidence.onset[piece[:, None], frame * within, key[:, None]]
    log_odds = log_odds.double().clamp(-CERTAIN, CERTAIN)
    weight = log_odds.where(within, -torch.inf).softmax(1)
    return (weight * step).sum(1).clamp(-_MOST_SHIFT, _MOST_SHIFT)


def _velocities(evidence: MultipitchEvidence, spans: Spans) -> Tensor | None:
    """MIDI velocities [N]: 64 exp(force + level) at each onset. None if the evidence has no `force`."""
    if evidence.force is None:
        return None
    log_ratio = evidence.force[spans.piece, spans.first, spans.key]
    if evidence.level is not None:
        log_ratio = log_ratio + evidence.level[spans.piece, spans.first]
    velocity = _TYPICAL_VELOCITY * log_ratio.exp()
    return velocity.round().clamp(1, 127).long()
