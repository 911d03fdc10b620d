import pytest
import torch

from mtlm.features.hpss import HarmonicPercussive
from mtlm.features.vqt import VariableQ
from mtlm.inference.solvers.nmf import shift_invariant_nmf
from tests.devices import simulated_cuda


def analyse(samples, device):
    magnitude = VariableQ(12, bins=40, hop_s=0.1).to(device)(samples.to(device), 1000)
    harmonic, _ = HarmonicPercussive(5, 6)(magnitude)
    start = harmonic.new_ones(13, 2), harmonic.new_ones(2 * 20, harmonic.shape[-1])
    activations = shift_invariant_nmf(harmonic, *start, iterations=6, accelerate=True).activations
    assert activations.device.type == torch.device(device).type
    return activations.cpu()


def test_a_simulated_gpu_agrees_with_the_cpu():
    samples = torch.randn(2, 3000)
    expected = analyse(samples, "cpu")
    with simulated_cuda() as device:
        result = analyse(samples, device)
    torch.testing.assert_close(result, expected)


@pytest.mark.gpu
def test_cuda_agrees_with_the_cpu():
    samples = torch.randn(2, 3000)
    torch.testing.assert_close(analyse(samples, "cuda"), analyse(samples, "cpu"), rtol=1e-2, atol=1e-5)
