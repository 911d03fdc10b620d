"""NMF of a piano spectrogram with an attack and a decay template for each key, adapted to the recording.

    magnitudes[f, t]^0.6 ~ sum_k W[f, k] H[k, t], under the KL divergence

Shapes: KEYS = 88 from A0, BINS = 288 at three to a semitone, T frames, and K bases: the templates and 6 for noise.
"""

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool1d, normalize

from mtlm.inference.solvers.nmf import kl_nmf, shift_templates

LOWEST_PITCH = 21
KEYS = 88
BINS = 288
BINS_PER_KEY = 3

# Set by hand. The shipped network was trained on the activations that these give.
_POWER = 0.6
"""Magnitudes are raised to this, so that soft notes and high partials count in the divergence."""
_NOISE_BASES = 6
_PRIOR_FRAMES = 25
"""The weight of a learned template, as a number of frames in which its key makes a third of the sound."""
_ATTACK_FRAMES = slice(None, 2)
_DECAY_FRAMES = slice(8, None)
"""The 20 ms frames of a single note that each of its two templates averages."""
_FIRST_ITERATIONS = 8
"""Updates of the activations under the learned templates."""
_ROUNDS = 3
_ROUND_ITERATIONS = 4
"""Each round adapts the bases once, and then updates the activations so many times."""

_MIDDLE_C = 60 - LOWEST_PITCH
_HALF_OCTAVE = 6 * BINS_PER_KEY
_FLOOR = 1e-6
"""Keeps ratios finite and bases positive."""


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
        attack = strokes[..., _ATTACK_FRAMES].mean(-1)
        decay = strokes[..., _DECAY_FRAMES].mean(-1)
        stages = torch.stack([attack, decay], 1)  # [pianos, 2, KEYS, BINS]
        self.spectra.copy_(normalize(stages**_POWER, p=1, dim=-1).mean(0))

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
        bases = prior = self._bases(by_pitch, attacks).to(data.dtype)  # W: [BINS, K]
        activations = kl_nmf(data, bases, bases.mT @ data, iterations=_FIRST_ITERATIONS, fixed_bases=True).activations

        observed = data.sum(-1)  # [..., BINS]
        mean_frame = observed.sum(-1) / (data.shape[-1] if lengths is None else lengths)
        prior_weight = _PRIOR_FRAMES / 3 * mean_frame[..., None, None] + _FLOOR

        for _ in range(_ROUNDS):
            if adapt:
                # The filter is the smoothed ratio of the observed long-term spectrum to the predicted one.
                predicted = (prior @ activations.sum(-1, keepdim=True)).squeeze(-1)  # [..., BINS]
                gain = (_smooth(observed) + _FLOOR) / (_smooth(predicted) + _FLOOR)
                prior = normalize(prior * gain[..., None], p=1, dim=-2)  # [..., BINS, K]

                # Each basis is a weighted mean of its prior and one NMF update, which counts by its total activation.
                fitted = kl_nmf(data, bases, activations, iterations=1).bases
                bases = normalize(prior_weight * prior + activations.sum(-1)[..., None, :] * fitted, p=1, dim=-2)
            activations = kl_nmf(data, bases, activations, iterations=_ROUND_ITERATIONS, fixed_bases=True).activations

        pitched = activations[..., :-_NOISE_BASES, :].unflatten(-2, (-1, KEYS))  # [..., 2 or 1, KEYS, T]
        return pitched if attacks else torch.cat([pitched / 2] * 2, -3)

    def _bases(self, by_pitch: bool, attacks: bool) -> Tensor:
        """The starting W [BINS, K], with columns that sum to 1: the attacks, the decays, and then the noise."""
        spectra = self.spectra if attacks else self.spectra.mean(0, keepdim=True)
        bases = spectra.flatten(0, 1).T
        if not by_pitch:
            # Shift middle C's spectra upwards on a longer axis, and cut off the bins that put the first copy on A0.
            below = _MIDDLE_C * BINS_PER_KEY
            bases = shift_templates(spectra[:, _MIDDLE_C].T, KEYS, BINS_PER_KEY, BINS + below)[below:]

        # The noise bases are Gaussian bumps, evenly spaced along the frequency axis.
        position = torch.linspace(0, _NOISE_BASES - 1, BINS, device=bases.device)[:, None]
        distance = position - torch.arange(_NOISE_BASES, device=bases.device)  # [BINS, noise bases]
        noise = (-distance.square()).exp()
        return normalize(torch.cat([bases, noise], 1) + _FLOOR, p=1, dim=0)


def _smooth(values: Tensor) -> Tensor:
    """The mean over an octave around each bin of `values` [..., BINS]."""
    rows = values.reshape(-1, 1, BINS)
    means = avg_pool1d(rows, 2 * _HALF_OCTAVE + 1, 1, _HALF_OCTAVE, count_include_pad=False)
    return means.reshape(values.shape)
