"""An attack and a decay spectrum for each key, and their adaptation to a recording."""

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool1d, normalize

from mtlm.inference.solvers.nmf import kl_nmf, shift_templates

LOWEST_PITCH, KEYS, BINS, BINS_PER_KEY = 21, 88, 288, 3

_POWER = 0.6
"""Magnitudes are raised to this, so that soft notes and high partials count in the divergence."""

_NOISE_BASES = 6
_PRIOR_FRAMES = 25
"""The weight of a learned template, as a number of frames in which its key makes a third of the sound."""


class Templates(nn.Module):
    """KL-NMF with source-filter bases, `W[f, k] = spectra[k, f] * filter[f]`, and a few smooth bases for noise.

    Attributes:
        spectra: [2, KEYS, BINS], the attack and then the decay of each key. Each sums to 1.
    """

    spectra: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("spectra", torch.full((2, KEYS, BINS), 1 / BINS))

    def fit(self, strokes: Tensor) -> None:
        """Learn from the magnitudes [pianos, KEYS, BINS, T] of single notes that are struck at frame 0."""
        stages = torch.stack([strokes[..., :2].mean(-1), strokes[..., 8:].mean(-1)], 1)
        self.spectra.copy_(normalize(stages**_POWER, 1, -1).mean(0))

    def forward(
        self,
        magnitudes: Tensor,
        lengths: Tensor | None = None,
        *,
        by_pitch: bool = True,
        attacks: bool = True,
        adapt: bool = True,
    ) -> Tensor:
        """The attack and decay activations [..., 2, KEYS, T] that explain `magnitudes` [..., BINS, T].

        Args:
            magnitudes: at a level near 1.
            lengths: [...], the frames of each clip. The magnitudes after them must be 0.
            by_pitch: give each key its own spectra, and not middle C's moved along the axis.
            attacks: give each key two spectra. Without, their mean is fitted and both activations get half of it.
            adapt: fit the filter, and then each spectrum under a Gamma prior around the filtered one.
        """
        data = magnitudes**_POWER
        learned = self._bases(by_pitch, attacks).to(data.dtype)
        bases = prior = learned
        activations = kl_nmf(data, bases, bases.mT @ data, iterations=8, fixed_bases=True).activations
        heard = data.sum(-1)
        loudness = heard.sum(-1) / (data.shape[-1] if lengths is None else lengths)
        weight = _PRIOR_FRAMES / 3 * loudness[..., None, None] + 1e-6
        for _ in range(3):
            if adapt:
                expected = (prior @ activations.sum(-1, keepdim=True)).squeeze(-1)
                prior = normalize(prior * ((_smooth(heard) + 1e-6) / (_smooth(expected) + 1e-6))[..., None], 1, -2)
                fitted = kl_nmf(data, bases, activations, iterations=1).bases
                bases = normalize(weight * prior + activations.sum(-1)[..., None, :] * fitted, 1, -2)
            activations = kl_nmf(data, bases, activations, iterations=4, fixed_bases=True).activations
        pitched = activations[..., :-_NOISE_BASES, :].unflatten(-2, (-1, KEYS))
        return pitched if attacks else torch.cat([pitched / 2] * 2, -3)

    def _bases(self, by_pitch: bool, attacks: bool) -> Tensor:
        """[BINS, stages * KEYS + noise bases]."""
        spectra = self.spectra if attacks else self.spectra.mean(0, keepdim=True)
        bases = spectra.flatten(0, 1).T
        if not by_pitch:
            below = (60 - LOWEST_PITCH) * BINS_PER_KEY
            bases = shift_templates(spectra[:, 60 - LOWEST_PITCH].T, KEYS, BINS_PER_KEY, BINS + below)[below:]
        place = torch.linspace(0, _NOISE_BASES - 1, BINS, device=bases.device)[:, None]
        noise = (-(place - torch.arange(_NOISE_BASES, device=bases.device)).square()).exp()
        return normalize(torch.cat([bases, noise], 1) + 1e-6, 1, 0)


def _smooth(values: Tensor) -> Tensor:
    """The mean over an octave around each bin of `values` [..., BINS]."""
    return avg_pool1d(values.reshape(-1, 1, BINS), 37, 1, 18, count_include_pad=False).reshape(values.shape)
