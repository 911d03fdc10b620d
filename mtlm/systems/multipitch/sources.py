"""The input of the multipitch systems: audio to transcribe, or notes that need only their chords."""

from pathlib import Path
from typing import Any

from mtlm.errors import InputError
from mtlm.io import MIDI_SUFFIXES, as_audio, read_midi
from mtlm.music import Audio, Notes


def read_source(source: Any, sample_rate: int | None, track: int | str | None) -> Audio | Notes:
    """`Notes` for `Notes` or for a MIDI file's `track` (None for all); otherwise checked `Audio`.

    `sample_rate`, in Hz, is for a source that is an array of samples.
    """
    if isinstance(source, Path) and source.suffix.lower() in MIDI_SUFFIXES:
        return read_midi(source, track=track)
    if track is not None:
        raise InputError("only a MIDI file has tracks to choose from")
    return source if isinstance(source, Notes) else as_audio(source, sample_rate)
