"""A transcription in the format that a file's suffix names."""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

from torch import Tensor

from mtlm.errors import InputError
from mtlm.io.audio.signal import write_audio
from mtlm.io.files import MAX_QUARTERS, MAX_SECONDS, AnyPath, write_bytes
from mtlm.io.midi.write import midi_bytes
from mtlm.io.notation.musicxml import musicxml_text
from mtlm.io.notation.svg import engrave_pages, svg_text
from mtlm.io.playback import playback
from mtlm.io.tables.notes import notes_csv
from mtlm.music import UNPITCHED, Audio, Notes, Transcription

_WRITERS: dict[str, Callable[[Transcription], bytes | str | Audio]] = {
    ".musicxml": musicxml_text,
    ".xml": musicxml_text,
    ".mid": midi_bytes,
    ".midi": midi_bytes,
    ".csv": notes_csv,
    ".svg": svg_text,
    ".wav": playback,
}
_TIME_LIMITS = {
    "onset_s": 2 * MAX_SECONDS,
    "offset_s": 2 * MAX_SECONDS,
    "release_s": 2 * MAX_SECONDS,
    "score_onset_q": MAX_QUARTERS,
    "score_duration_q": MAX_QUARTERS,
}


def write_transcription(transcription: Transcription, path: AnyPath, *, sync: bool = False) -> None:
    """Write `.musicxml`, `.mid`, `.csv`, `.svg` or `.wav`, atomically.

    The key is estimated if it is not known. Notes without score times are engraved on a grid that is fitted to their
    onsets, and keep their times in seconds in MIDI and CSV. The sound is the written rhythm, with a click on each bar
    line. `sync` gives a MIDI file the tempo map and the lead-in with which it plays along with the performance.
    """
    writer = _WRITERS.get(Path(path).suffix.lower())
    if writer is None:
        raise InputError(f"{path}: unknown output format; end the name in .musicxml, .mid, .csv, .svg or .wav")
    if sync and writer is not midi_bytes:
        raise InputError(f"{path}: sync is for a MIDI file; end the name in .mid")
    try:
        content = midi_bytes(checked(transcription), sync) if sync else writer(checked(transcription))
    except InputError as error:
        raise InputError(f"{path}: cannot be written: {error}") from error

    if isinstance(content, Audio):
        write_audio(content, path)
    else:
        write_bytes(content if isinstance(content, bytes) else content.encode(), path)


def engrave(transcription: Transcription) -> list[str]:
    """The engraved score: one SVG document for each A4 page."""
    return engrave_pages(checked(transcription))


def checked(transcription: Transcription) -> Transcription:
    """The transcription with its notes on the CPU, once it is known that they can be written."""
    notes = _checked_notes(transcription.notes)
    for time_q, fifths in ((0, transcription.key_fifths or 0), *transcription.key_changes):
        if abs(fifths) > 7:
            raise InputError(f"no key signature has {fifths} fifths")
        if math.isnan(time_q):
            raise InputError("a change of key has NaN for its time")

    if notes.part is not None and not ((notes.part >= 0) & (notes.part < max(1, len(transcription.parts)))).all():
        raise InputError(f"a note's part is none of the {len(transcription.parts)} parts")

    pedal_s = [time_s for span in transcription.pedal for time_s in span]
    if not all(earlier <= later for earlier, later in pairwise([-2 * MAX_SECONDS, *pedal_s, 2 * MAX_SECONDS])):
        raise InputError("the pedal's times must be numbers, in order")
    if transcription.tempo is not None and not 0 < transcription.tempo < math.inf:
        raise InputError(f"the tempo of {transcription.tempo} is not a positive number")
    return replace(transcription, notes=notes)


def _checked_notes(notes: Notes) -> Notes:
    """The notes on the CPU, with their times as float64 and their whole numbers as int64."""
    columns: dict[str, Any] = {}
    for name, column in notes.columns().items():
        columns[name] = column.detach().cpu() if isinstance(column, Tensor) else column

    for name in _TIME_LIMITS.keys() & columns.keys():
        columns[name] = columns[name].double()
        if not (columns[name].abs() <= _TIME_LIMITS[name]).all():
            raise InputError(f"{name} holds NaN or a value past {_TIME_LIMITS[name]:,}")

    pitch = columns["pitch"]
    if not ((pitch >= UNPITCHED) & (pitch <= 127) & (pitch == pitch.long())).all():
        raise InputError("a pitch is not a whole MIDI number from 0 to 127")
    columns |= {name: columns[name].long() for name in ("pitch", "staff", "voice", "marks", "part") if name in columns}
    return Notes(**columns)
