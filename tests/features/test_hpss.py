import librosa
import numpy as np
import pytest
import torch
from scipy import ndimage

from mtlm.features.hpss import HarmonicPercussive
from mtlm.features.median import sliding_median


@pytest.mark.parametrize("size", [1, 2, 3, 4, 7, 8, 17, 31, 40, 50, 64])
@pytest.mark.parametrize("dim", [0, 1])
def test_the_median_equals_scipys_also_with_ties(size, dim):
    values = torch.randint(30, (45, 270)).float()
    assert np.array_equal(sliding_median(values, size, dim), ndimage.median_filter(values, size, axes=dim))


def test_the_median_is_seamless_across_tiles():
    values = torch.rand(1100, 257)
    assert np.array_equal(sliding_median(values, 5, 0), ndimage.median_filter(values, 5, axes=0))


def test_a_batch_matches_librosa():
    magnitude = torch.rand(2, 90, 120) ** 4
    magnitude[1, :, 40:] = 0
    peers = librosa.decompose.hpss(magnitude.numpy(), kernel_size=(50, 40))
    for ours, peer in zip(HarmonicPercussive()(magnitude), peers, strict=True):
        np.testing.assert_allclose(ours, peer, atol=1e-6)
