import pytest

from mtlm.systems.rhythm import RhythmTranscriber


@pytest.fixture(scope="session")
def model():
    return RhythmTranscriber()
