"""The option `instrument`, of every transcriber: the range that guides its model, and the part that it writes."""

from collections.abc import Sequence
from dataclasses import replace

import torch

from mtlm.errors import InputError
from mtlm.music import UNPITCHED, Notes, Transcription
from mtlm.music.instruments import ScoreInstrument, find_instrument
from mtlm.music.spelling import spell
from mtlm.music.voices import assign_voices
from mtlm.systems.stages import Origin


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
    """The score and its alternatives as a part for the instrument that `origin` names, if it names one."""
    if (name := instrument_of(origin)) is None:
        return score
    instrument = find_instrument(name)
    score = replace(score, alternatives=tuple(as_named(other, origin) for other in score.alternatives))
    if len(score.parts) > 1:  # A MIDI file's tracks have taken the name as they were read.
        return score

    pitch = score.notes.pitch[score.notes.pitch != UNPITCHED]
    if instrument.is_percussion and len(pitch):
        raise InputError("has pitches, which drums cannot play; `mtlm sequencer` finds the sounds of a drum kit")

    remarks = score.remarks
    if outside := int(((pitch < instrument.lowest) | (pitch > instrument.highest)).sum()):
        lowest, highest = spell([instrument.lowest, instrument.highest], 0)
        remarks += (f"{outside} of {len(pitch)} notes lie outside the range of the part, {lowest} to {highest}",)

    # A pipeline's first system may have made the same remark.
    notes = on_one_staff(score.notes) if instrument.clefs else score.notes
    return replace(score, notes=notes, parts=score.parts or (instrument,), remarks=tuple(dict.fromkeys(remarks)))


def on_one_staff(notes: Notes) -> Notes:
    """The notes with any lower staff joined to the upper, in voices of their own where they need them."""
    if notes.staff is None or (notes.staff == 1).all():
        return notes
    notes = replace(notes, staff=torch.ones_like(notes.staff))
    return notes if notes.voice is None else assign_voices(notes)
