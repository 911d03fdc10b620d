"""Files to and from the types in `mtlm.music`. Readers give CPU tensors, with times in float64."""

from mtlm.io.audio.signal import AUDIO_SUFFIXES, as_audio, read_audio, write_audio
from mtlm.io.corrections import read_corrections
from mtlm.io.files import atomic_write
from mtlm.io.midi.read import MIDI_SUFFIXES, read_midi
from mtlm.io.models import load_model, save_model
from mtlm.io.scores.piano import read_piano_score
from mtlm.io.scores.read import SCORE_SUFFIXES, read_score
from mtlm.io.tables.notes import read_notes
from mtlm.io.tables.read import Table, read_table
from mtlm.io.tables.tracks import read_beats, read_chords, read_contour, write_beats, write_chords
from mtlm.io.tables.write import write_table
from mtlm.io.write import engrave, write_transcription

__all__ = [
    "AUDIO_SUFFIXES",
    "MIDI_SUFFIXES",
    "SCORE_SUFFIXES",
    "Table",
    "as_audio",
    "atomic_write",
    "engrave",
    "load_model",
    "read_audio",
    "read_beats",
    "read_chords",
    "read_contour",
    "read_corrections",
    "read_midi",
    "read_notes",
    "read_piano_score",
    "read_score",
    "read_table",
    "save_model",
    "write_audio",
    "write_beats",
    "write_chords",
    "write_table",
    "write_transcription",
]
