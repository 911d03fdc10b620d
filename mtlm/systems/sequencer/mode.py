"""The posterior mode of the activations in [0, 1], with the noise precision inferred."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

from torch import Tensor
from tqdm import tqdm

from mtlm.inference.box import Quadratic, minimise_in_box
from mtlm.language.sequencer import PooledGaussian, PooledPrior
from mtlm.observation.sequencer import FrameMixture
from mtlm.systems.sequencer.dictionary import Dictionary

_BLOCK = 256
_MARGIN = 10


class Block(NamedTuple):
    """A stretch of a recording: its activations [T, N] and background [B] at the recording's level."""

    activations: Tensor
    floor: Tensor


def posterior_mode(
    spectrogram: Tensor, weights: Tensor, spectra: Tensor, prior: PooledGaussian, noise: FrameMixture, iterations: int
) -> Tensor:
    """The `A` [T, N] that is most probable jointly with `omega`, whose closed form is renewed between gradient steps.

    Args:
        spectrogram, weights: `Y` and its relative precisions, [T, B].
        spectra: `F`, [N, B].
        prior, noise: the two halves of the model.
        iterations: the number of gradient steps.
    """
    renewals = 0

    def objective(activations: Tensor) -> Quadratic:
        nonlocal renewals
        renewals += 1
        # The first points explain nothing yet. Judged by them, the noise would be so loud that the prior won.
        error = spectrogram - activations @ spectra if renewals > 2 else spectrogram / 4
        precision = noise.precision(error, weights) * weights
        return Quadratic(
            lambda point: prior.add_gradient(precision * (point @ spectra - spectrogram) @ spectra.T, point),
            lambda point: prior.add_bound(precision * (point @ spectra) @ spectra.T, point),
        )

    start = (1e-3 * spectrogram.norm(dim=1, keepdim=True)).expand(-1, len(spectra)).contiguous()
    return minimise_in_box(objective, start, iterations, guide=_along_diagonals)


def solve_blocks(
    samples: Tensor, dictionary: Dictionary, language: PooledPrior, noise: FrameMixture, iterations: int, progress: bool
) -> Iterator[Block]:
    """The mode for consecutive stretches of 256 frames, so that neither memory nor the cost of a second grows."""
    frames = dictionary.analyse.frames(samples)
    count = -(-frames // _BLOCK)
    prior = language.over(dictionary.spectra, dictionary.lengths, frames)
    edges = list(pairwise(frames * block // count for block in range(count + 1)))
    for start, stop in tqdm(edges, "spectrogram", disable=not progress, leave=False):
        # The first block's margin is silence, so whatever sounds in the recording has to begin in it.
        first = start - _MARGIN
        spectrogram = dictionary.analyse(samples, first, min(frames, stop + _MARGIN))
        floor = dictionary.analyse.floor(spectrogram[_MARGIN:])
        above = (spectrogram.square() - floor.square()).clamp(min=0).sqrt()
        spectrogram, above, floor = (part**dictionary.compression for part in (spectrogram, above, floor))
        # In this unit no frame needs a volume above 1, and typical volumes are the same in any recording.
        norms = spectrogram.norm(dim=1)
        level = norms.max().maximum(4 * norms.square().mean().sqrt()).clamp(min=1e-12)
        weights = noise.weights(spectrogram / level, floor / level)
        mode = posterior_mode(above / level, weights, dictionary.spectra, prior, noise, iterations)
        yield Block(level * mode[_MARGIN : stop - first], floor)


def _along_diagonals(activations: Tensor) -> Tensor:
    """A line may grow at either end, so its neighbours there get long steps too."""
    guide = activations.clone()
    guide[1:, 1:] += activations[:-1, :-1]
    guide[:-1, :-1] += activations[1:, 1:]
    return guide
