"""The posterior mode of the activations in [0, 1], with the noise precision inferred."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from mtlm.inference.box import Quadratic, minimise_in_box
from mtlm.language.sequencer import PooledGaussian, PooledPrior
from mtlm.observation.sequencer import FrameMixture
from mtlm.systems.sequencer.dictionary import Dictionary

_BLOCK = 256
_MARGIN = 10


class Mode(NamedTuple):
    """Activations [T, N], the noise precision `omega`, and the share of the weighted energy left unexplained."""

    activations: Tensor
    precision: Tensor
    unexplained: Tensor


class Block(NamedTuple):
    """A stretch of a recording: its activations [T, N] and background [B] at the recording's level, and its misfit."""

    activations: Tensor
    floor: Tensor
    unexplained: Tensor


def posterior_mode(
    spectrogram: Tensor, weights: Tensor, spectra: Tensor, prior: PooledGaussian, noise: FrameMixture, iterations: int
) -> Mode:
    """Maximise the joint density of `A` and `omega`: gradient steps on `A`, and between them `omega`'s closed form.

    Args:
        spectrogram, weights: `Y` and its relative precisions, [T, B].
        spectra: `F`, [N, B].
        prior, noise: the two halves of the model.
        iterations: the number of gradient steps.
    """
    renewals = 0

    def fit_noise(activations: Tensor) -> tuple[Tensor, Tensor]:
        mixed = activations @ spectra
        gains = noise.gains(spectrogram, mixed)
        return gains, spectrogram - gains * mixed

    def objective(activations: Tensor) -> Quadratic:
        nonlocal renewals
        renewals += 1
        # The first points explain nothing yet. Judged by them, the noise would be so loud that the prior won.
        gains, error = fit_noise(activations) if renewals > 2 else (torch.ones_like(spectra[0]), spectrogram / 4)
        precision = noise.precision(error, weights) * weights * gains
        scale, target = precision * gains, precision * spectrogram
        return Quadratic(
            lambda point: prior.add_gradient((scale * (point @ spectra) - target) @ spectra.T, point),
            lambda point: prior.add_bound(scale * (point @ spectra) @ spectra.T, point),
        )

    start = (1e-3 * spectrogram.norm(dim=1, keepdim=True)).expand(-1, len(spectra)).contiguous()
    activations = minimise_in_box(objective, start, iterations, guide=_along_diagonals)
    error = fit_noise(activations)[1]
    unexplained = (weights * error.square()).sum() / (weights * spectrogram.square()).sum().clamp(min=1e-20)
    return Mode(activations, noise.precision(error, weights), unexplained)


def solve_blocks(
    samples: Tensor, dictionary: Dictionary, language: PooledPrior, noise: FrameMixture, iterations: int, progress: bool
) -> Iterator[Block]:
    """The mode for consecutive stretches of about 12 s, so that neither memory nor the cost of a second grows."""
    frames = dictionary.analyse.frames(samples)
    count = -(-frames // _BLOCK)
    prior = language.over(dictionary.spectra, dictionary.lengths, frames)
    edges = list(pairwise(frames * block // count for block in range(count + 1)))
    for start, stop in tqdm(edges, "spectrogram", disable=not progress, leave=False):
        first = max(0, start - _MARGIN)
        spectrogram = dictionary.analyse(samples, first, min(frames, stop + _MARGIN))
        # In this unit no frame needs a volume above 1, and typical volumes are the same in any recording.
        norms = spectrogram.norm(dim=1)
        level = norms.max().maximum(4 * norms.square().mean().sqrt()).clamp(min=1e-12)
        spectrogram = spectrogram / level
        floor = dictionary.analyse.floor(spectrogram)
        above = (spectrogram.square() - floor.square()).clamp(min=0).sqrt()
        mode = posterior_mode(above, noise.weights(spectrogram, floor), dictionary.spectra, prior, noise, iterations)
        yield Block(level * mode.activations[start - first : stop - first], level * floor, mode.unexplained)


def _along_diagonals(activations: Tensor) -> Tensor:
    """A line may grow at either end, so its neighbours there get long steps too."""
    guide = activations.clone()
    guide[1:, 1:] += activations[:-1, :-1]
    guide[:-1, :-1] += activations[1:, 1:]
    return guide
