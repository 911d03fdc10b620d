import pytest
import torch
from torch.testing import assert_close

from mtlm.language.sequencer import PooledPrior
from mtlm.systems.sequencer import Pursuit, SequencerTranscriber
from tests.devices import simulated_cuda
from tests.sequencer.mixes import recording, small_library


def same_notes(device):
    mix, library, method = recording(), small_library(), Pursuit(rounds=2)
    found = SequencerTranscriber().to(device).transcribe(mix, method, library=library).notes
    assert found.pitch.device.type == "cuda"
    expected = SequencerTranscriber().transcribe(mix, method, library=library).notes
    assert_close(found.pitch.cpu(), expected.pitch)
    assert_close(found.onset_s.cpu(), expected.onset_s, atol=0.005, rtol=0)


def test_a_transcription_stays_on_its_device():
    with simulated_cuda() as device:
        same_notes(device)


def test_the_prior_stays_on_its_device():
    with simulated_cuda() as device:
        density = PooledPrior().over(torch.rand(8, 5).to(device), torch.tensor([3, 5]).to(device), 10)
        assert density.log_prob(density.sample((2,))).device == device


def test_a_model_in_double_precision_agrees():
    mix, library = recording(), small_library()
    single, double = (
        SequencerTranscriber().to(dtype).activations(mix, library) for dtype in (torch.float, torch.double)
    )
    assert_close(single.double(), double, atol=0.01, rtol=0)


@pytest.mark.gpu
def test_cuda_agrees_with_the_cpu():
    same_notes("cuda")
