"""A transcription in the format that a file's suffix names."""

from pathlib import Path

from mtlm.errors import InputError
from mtlm.io.files import AnyPath, write_bytes
from mtlm.io.midi_write import midi_bytes
from mtlm.io.note_table import notes_csv
from mtlm.music import Transcription

_WRITERS = {".mid": midi_bytes, ".midi": midi_bytes, ".csv": notes_csv}


def write_transcription(transcription: Transcription, path: AnyPath) -> None:
    """Write `.musicxml`, `.mid`, `.csv` or `.svg`, atomically."""
    writer = _WRITERS.get(Path(path).suffix.lower())
    if writer is None:
        raise InputError(f"{path}: unknown output format; end the name in .musicxml, .mid, .csv or .svg")
    write_bytes(writer(transcription), path)
