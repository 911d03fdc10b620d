"""Plain types: signals, notes, metre, beats, piano rolls and transcriptions."""

from mtlm.music.corrections import Corrections
from mtlm.music.instruments import ScoreInstrument
from mtlm.music.meter import Meter
from mtlm.music.notes import UNPITCHED, Mark, Note, Notes
from mtlm.music.roll import notes_to_roll, roll_to_notes
from mtlm.music.signals import Audio, Beats, Contour
from mtlm.music.tempo import TempoMap
from mtlm.music.transcription import Chord, Transcription

__all__ = [
    "UNPITCHED",
    "Audio",
    "Beats",
    "Chord",
    "Contour",
    "Corrections",
    "Mark",
    "Meter",
    "Note",
    "Notes",
    "ScoreInstrument",
    "TempoMap",
    "Transcription",
    "notes_to_roll",
    "roll_to_notes",
]
