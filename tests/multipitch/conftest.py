import numpy as np
import pytest

from mtlm.simulation.piano import from_partials, record
from mtlm.systems.multipitch import MultipitchTranscriber
from tests.multipitch.music import CADENCE, SECONDS


@pytest.fixture(scope="session")
def model():
    return MultipitchTranscriber()


@pytest.fixture(scope="session")
def piano():
    return from_partials(np.random.default_rng(1), length_s=1.5, step=3)


@pytest.fixture(scope="session")
def cadence(piano):
    return record(CADENCE, piano, SECONDS, np.random.default_rng(1))[0]
