"""A transcription in the format that a file's suffix names."""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

from torch import Tensor

from mtlm.errors import InputError
from mtlm.io.files import MAX_QUARTERS, MAX_SECONDS, AnyPath, write_bytes
from mtlm.io.midi.write import midi_bytes
from mtlm.io.notation.musicxml import musicxml_text
from mtlm.io.notation.svg import engrave_pages, svg_text
from mtlm.io.tables.notes import notes_csv
from mtlm.music import UNPITCHED, Notes, Transcription

_WRITERS: dict[str, Callable[[Transcription], bytes | str]] = {
    ".musicxml": musicxml_text,
    ".xml": musicxml_text,
    ".mid": midi_bytes,
    ".midi": midi_bytes,
    ".csv": notes_csv,
    ".svg": svg_text,
}


def write_transcription(transcription: Transcription, path: AnyPath) -> None:
    """Write `.musicxml`, `.mid`, `.csv` or `.svg`, atomically.

    The key is estimated if it is not known. Notes without score times are engraved on a grid that is fitted to their
    onsets, and keep their times in seconds in MIDI and CSV.
    """
    writer = _WRITERS.get(Path(path).suffix.lower())
    if writer is None:
        raise InputError(f"{path}: unknown output format; end the name in .musicxml, .mid, .csv or .svg")
    try:
        content = writer(_checked(transcription))
    except InputError as error:
        raise InputError(f"{path}: cannot be written: {error}") from error
    write_bytes(content if isinstance(content, bytes) else content.encode(), path)


def engrave(transcription: Transcription) -> list[str]:
    """The engraved score: one SVG document for each A4 page."""
    return engrave_pages(_checked(transcription))


def _checked(transcription: Transcription) -> Transcription:
    """The transcription with its notes on the CPU, once it is known that they can be written."""
    columns: dict[str, Any] = {
        n: c.detach().cpu() if isinstance(c, Tensor) else c for n, c in transcription.notes.columns().items()
    }
    limits = {
        "onset_s": 2 * MAX_SECONDS,
        "offset_s": 2 * MAX_SECONDS,
        "release_s": 2 * MAX_SECONDS,
        "score_onset_q": MAX_QUARTERS,
        "score_duration_q": MAX_QUARTERS,
    }
    for name in limits.keys() & columns.keys():
        columns[name] = columns[name].double()
        if not (columns[name].abs() <= limits[name]).all():
            raise InputError(f"{name} holds NaN or a value past {limits[name]:,}")
    pitch = columns["pitch"]
    if not ((pitch >= UNPITCHED) & (pitch <= 127) & (pitch == pitch.long())).all():
        raise InputError("a pitch is not a whole MIDI number from 0 to 127")
    for at, fifths in ((0, transcription.key_fifths or 0), *transcription.key_changes):
        if abs(fifths) > 7:
            raise InputError(f"no key signature has {fifths} fifths")
        if math.isnan(at):
            raise InputError("a change of key has NaN for its time")
    changes = [-2 * MAX_SECONDS, *(time_s for span in transcription.pedal for time_s in span), 2 * MAX_SECONDS]
    if not all(earlier <= later for earlier, later in pairwise(changes)):
        raise InputError("the pedal's times must be numbers, in order")
    if transcription.tempo is not None and not 0 < transcription.tempo < math.inf:
        raise InputError(f"the tempo of {transcription.tempo} is not a positive number")
    columns |= {name: columns[name].long() for name in ("pitch", "staff", "voice", "marks") if name in columns}
    return replace(transcription, notes=Notes(**columns))
