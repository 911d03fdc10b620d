"""What is likely to be sung: note values and pitches."""

from mtlm.language.voice.durations import NOTE_VALUES, DurationHMM
from mtlm.language.voice.intervals import IntervalTrigram
from mtlm.language.voice.melody import MelodyModel, VoiceTables

__all__ = ["NOTE_VALUES", "DurationHMM", "IntervalTrigram", "MelodyModel", "VoiceTables"]
