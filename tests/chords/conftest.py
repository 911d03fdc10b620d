import pytest

from mtlm.io import write_chords, write_transcription
from mtlm.music import Transcription
from tests.chords.songs import song


@pytest.fixture
def folder(tmp_path):
    """Three small songs with their labels."""
    (tmp_path / "songs").mkdir()
    for shift in (0, 4, 7):
        notes, chords = song(shift=shift, length_s=1.2)
        write_transcription(Transcription(notes), tmp_path / "songs" / f"song {shift}.mid")
        write_chords(chords, tmp_path / "songs" / f"song {shift}.lab")
    return tmp_path / "songs"
