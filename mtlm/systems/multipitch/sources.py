"""What the multipitch systems take as input."""

from pathlib import Path
from typing import Any

from mtlm.errors import InputError
from mtlm.io import MIDI_SUFFIXES, as_audio, read_midi
from mtlm.music import Audio, Notes


def read_source(source: Any, sample_rate: int | None, track: int | str | None) -> Audio | Notes:
    """The notes of a MIDI file or of `Notes`, which need only their chords; otherwise valid audio."""
    if isinstance(source, Path) and source.suffix.lower() in MIDI_SUFFIXES:
        return read_midi(source, track=track)
    if track is not None:
        raise InputError("only a MIDI file has tracks to choose from")
    return source if isinstance(source, Notes) else as_audio(source, sample_rate)
