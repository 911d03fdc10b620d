"""A reading to notes, timed between the frames, with their velocity and confidence."""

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
_MOST_SHIFT = 0.49
"""In frames. An onset stays nearest to its own frame, so that `log_prob` finds the reading again from the notes."""


@torch.no_grad()
def write_performances(
    evidence: MultipitchEvidence, reading: MultipitchReading, weights: Weights
) -> list[Transcription]:
    """The notes and the pedal of each piece. A piece that was given as notes keeps them."""
    spans, down = to_spans(reading.states), pedal_down(evidence)
    onset_s, offset_s = note_times(evidence, spans)
    velocity = None
    if evidence.force is not None:
        force = evidence.force[spans.piece, spans.first, spans.key]
        if evidence.level is not None:
            force = force + evidence.level[spans.piece, spans.first]
        velocity = (_TYPICAL_VELOCITY * force.exp()).round().clamp(1, 127).long()
    confidence = note_confidence(evidence, spans, weights)
    notes = Notes(onset_s, offset_s, spans.key + evidence.lowest_pitch, confidence=confidence, velocity=velocity)
    if down is not None:
        notes = replace(notes, release_s=key_releases(evidence, spans, down).minimum(offset_s))
    # The spans are in order of key already.
    by_time = onset_s.argsort(stable=True)
    columns = notes[by_time[spans.piece[by_time].argsort(stable=True)]].columns()
    counts = spans.piece.bincount(minlength=len(evidence)).tolist()
    parts = zip(*(column.split(counts) for column in columns.values()), strict=True)
    pedals = [()] * len(evidence) if down is None else pedal_times(evidence, down)
    return [
        Transcription(Notes(**dict(zip(columns, part, strict=True))) if own is None else own, pedal=pedal)
        for part, own, pedal in zip(parts, evidence.notes_given, pedals, strict=True)
    ]


def note_times(evidence: MultipitchEvidence, spans: Spans) -> tuple[Tensor, Tensor]:
    """Each note's onset [N], at the centre of its attack, and its offset [N], half a frame after its last."""
    (piece, key, first, last), hop_s, start = spans, evidence.hop_s, spans.first.double()
    if evidence.onset is not None:
        step = torch.arange(-attack_frames(hop_s), attack_frames(hop_s) + 1, device=key.device)
        frame = first[:, None] + step
        within = (frame >= 0) & (frame < evidence.lengths[piece, None])
        # Odds as weights, since the note context multiplies those of a whole attack alike.
        odds = evidence.onset[piece[:, None], frame * within, key[:, None]].double().clamp(-CERTAIN, CERTAIN)
        start = start + (odds.where(within, -torch.inf).softmax(1) * step).sum(1).clamp(-_MOST_SHIFT, _MOST_SHIFT)
    end_s = evidence.end_s[piece]
    onset_s = (start * hop_s).minimum(end_s - hop_s / 4).clamp(min=0)
    offset_s = ((start.maximum(last) + 0.5) * hop_s).minimum(end_s)
    # A note that is struck again lasts exactly until then.
    again = (piece.roll(-1) == piece) & (key.roll(-1) == key) & (first.roll(-1) == last + 1)
    return onset_s, onset_s.roll(-1).where(again, offset_s)
