"""The option `instrument`, of every transcriber: the range that guides its model, and the part that it writes."""

from collections.abc import Sequence
from dataclasses import replace

import torch

from mtlm.errors import InputError
from mtlm.music import UNPITCHED, Notes, Transcription
from mtlm.music.instruments import ScoreInstrument, find_instrument
from mtlm.music.spelling import spell
from mtlm.music.voices import MAX_VOICES, assign_voices
from mtlm.systems.stages import Origin

_STRUMMED_SHARE = 0.7
"""If this share of the lower notes start and end with an upper one, they are chords and no line. Set by hand."""


def instrument_of(origin: Origin) -> str | None:
    """The name of the instrument that was given for a piece."""
    return dict(origin.options).get("instrument")


def pitch_ranges(names: Sequence[str | None]) -> list[tuple[int, int]] | None:
    """The lowest and the highest MIDI number of each piece's instrument, or None if no piece has one."""
    if not any(names):
        return None
    instruments = [ScoreInstrument("any") if name is None else find_instrument(name) for name in names]
    return [(instrument.lowest, instrument.highest) for instrument in instruments]


def as_named(score: Transcription, origin: Origin) -> Transcription:
    """The score and its alternatives as a part for the instrument that `origin`, or else its MIDI file, names."""
    if (name := instrument_of(origin)) is not None and len(score.parts) < 2:  # An ensemble has taken the name already.
        score = _for_instrument(score, find_instrument(name))
    if len(score.parts) == 1 and score.parts[0].clefs:
        score = replace(score, notes=_on_one_staff(score.notes))
    return replace(score, alternatives=tuple(as_named(other, origin) for other in score.alternatives))


def _for_instrument(score: Transcription, instrument: ScoreInstrument) -> Transcription:
    """The score with `instrument` as its part, and with a remark on the notes that are out of its reach."""
    pitch = score.notes.pitch[score.notes.pitch != UNPITCHED]
    if instrument.is_percussion and len(pitch):
        raise InputError("has pitches, which drums cannot play; `mtlm sequencer` finds the sounds of a drum kit")

    remarks = dict.fromkeys(score.remarks)  # A pipeline's first system may have made the remark already.
    if outside := int(((pitch < instrument.lowest) | (pitch > instrument.highest)).sum()):
        lowest, highest = spell([instrument.lowest, instrument.highest], 0)
        remarks[f"{outside} of {len(pitch)} notes lie outside the range of the part, {lowest} to {highest}"] = None
    return replace(score, parts=score.parts or (instrument,), remarks=tuple(remarks))


def _on_one_staff(notes: Notes) -> Notes:
    """The notes of two staves on one: as chords if they mostly move together, and else the lower as a bass line."""
    if notes.staff is None or (notes.staff == 1).all():
        return notes
    joined = replace(notes, staff=torch.ones_like(notes.staff))
    if notes.voice is None:
        return joined

    spans = [(note.score_onset_q, note.score_duration_q) for note in notes]
    is_lower = (notes.staff > 1).tolist()
    upper = {span for span, lower in zip(spans, is_lower, strict=True) if not lower}
    shared = [span in upper for span, lower in zip(spans, is_lower, strict=True) if lower]
    if sum(shared) >= _STRUMMED_SHARE * len(shared) or notes.voice.max() > MAX_VOICES // 2:
        return assign_voices(joined)
    return replace(joined, voice=2 * notes.voice - (notes.staff == 1).long())
