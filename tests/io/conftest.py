import pytest

from mtlm.io import write_transcription


@pytest.fixture
def file(tmp_path):
    """`file(content, suffix)` is a file with an awkward name that holds these bytes or this text."""

    def make(content, suffix=".csv"):
        path = tmp_path / f"Übung [1], l'été{suffix}"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return make


@pytest.fixture
def written(file):
    """`written(transcription, suffix)` is the path that it was written to."""

    def write(transcription, suffix=".musicxml"):
        write_transcription(transcription, path := file(b"", suffix))
        return path

    return write
