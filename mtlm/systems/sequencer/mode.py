"""The posterior mode of the activations in [0, 1], with the noise precision inferred."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from mtlm.inference.matmul import matmul
from mtlm.inference.solvers.box import Quadratic, minimise_in_box
from mtlm.language.sequencer import PooledGaussian, PooledPrior
from mtlm.observation.sequencer import FrameMixture
from mtlm.systems.sequencer.dictionary import Dictionary

_BLOCK = 256
_MARGIN = 10


class Blocks(NamedTuple):
    """One stretch of each of K recordings, at their own levels."""

    pieces: Tensor
    """[K]: their places in the batch."""
    frames: Tensor
    """[K, T]: the frame that each row stands for, or -1 in the margins and the padding."""
    activations: Tensor
    """[K, T, N]"""
    floor: Tensor
    """[K, bands]: the steady background."""


def posterior_mode(
    spectrogram: Tensor,
    weights: Tensor,
    spectra: Tensor,
    prior: PooledGaussian,
    noise: FrameMixture,
    iterations: int,
    lengths: Tensor | None = None,
) -> Tensor:
    """The `A` [..., T, N] that is most probable jointly with `omega`, whose closed form is renewed between steps.

    Args:
        spectrogram, weights: `Y` and its relative precisions, [..., T, bands]. Both are 0 past each end.
        spectra: `F`, [N, bands].
        prior, noise: the two halves of the model.
        iterations: the number of gradient steps.
        lengths: [...], the rows of each problem.
    """
    renewals = 0

    def objective(activations: Tensor) -> Quadratic:
        nonlocal renewals
        renewals += 1
        # The first points explain nothing yet. Judged by them, the noise would be so loud that the prior won.
        error = spectrogram - matmul(activations, spectra) if renewals > 2 else spectrogram / 4
        precision = noise.precision(error, weights, lengths)[..., None, None] * weights

        def pull(mixed: Tensor) -> Tensor:
            return matmul(mixed.mul_(precision), spectra.T)

        return Quadratic(
            lambda point: prior.add_gradient(pull(matmul(point, spectra).sub_(spectrogram)), point, lengths),
            lambda point: prior.add_bound(pull(matmul(point, spectra)), point, lengths),
        )

    start = (1e-3 * spectrogram.norm(dim=-1, keepdim=True)).expand(*spectrogram.shape[:-1], len(spectra)).contiguous()
    return minimise_in_box(objective, start, iterations, guide=_along_diagonals, batch_dims=start.dim() - 2)


def solve_blocks(
    spectrogram: Tensor,
    lengths: Tensor,
    dictionary: Dictionary,
    language: PooledPrior,
    noise: FrameMixture,
    iterations: int,
    progress: bool,
) -> Iterator[Blocks]:
    """The mode for stretches of at most 256 frames, so that neither memory nor the cost of a second grows.

    `spectrogram` and `lengths` are those of `SequencerEvidence`. The n-th stretches of all recordings are one batch.
    """
    totals = [rows - 1 for rows in lengths.tolist()]
    counts = [-(-frames // _BLOCK) for frames in totals]
    prior = language.over(dictionary.spectra, dictionary.lengths, max(totals))
    for index in tqdm(range(max(counts)), "spectrogram", disable=not progress, leave=False):
        stretches = [
            (piece, frames * index // count, stop := frames * (index + 1) // count, min(frames, stop + _MARGIN))
            for piece, (frames, count) in enumerate(zip(totals, counts, strict=True))
            if index < count
        ]
        sizes = {last - start + _MARGIN for _, start, _, last in stretches}
        pieces, start, stop, last = lengths.new_tensor(stretches)[..., None].unbind(1)
        frame = start - _MARGIN + torch.arange(max(sizes), device=lengths.device)
        # The first block's margin is silence, so whatever sounds in the recording has to begin in it.
        heard = spectrogram[pieces, (frame + 1).clamp(0, spectrogram.shape[1] - 1)]
        heard = heard.where(((frame >= -1) & (frame < last))[..., None], 0)
        rows = (last - start + _MARGIN)[:, 0]
        floor = dictionary.analyse.floor(heard[:, _MARGIN:], rows - _MARGIN)
        above = (heard.square() - floor[:, None].square()).clamp(min=0).sqrt()
        heard, above, floor = (part**dictionary.compression for part in (heard, above, floor))
        level = _level(heard, rows)
        weights = noise.weights(heard / level, floor / level[:, 0], rows)
        ragged = rows if len(sizes) > 1 else None
        mode = posterior_mode(above / level, weights, dictionary.spectra, prior, noise, iterations, ragged)
        yield Blocks(pieces[:, 0], frame.where((frame >= start) & (frame < stop), -1), mode.mul_(level), floor)


def block_rows(frames: int) -> int:
    """The most rows that a block of a recording of so many frames has."""
    return min(frames, _BLOCK) + 2 * _MARGIN


def _level(spectrogram: Tensor, lengths: Tensor) -> Tensor:
    """The unit [K, 1, 1] in which no frame needs a volume above 1, and typical volumes are alike in any recording."""
    norms = spectrogram.norm(dim=2)
    return norms.amax(1).maximum(4 * (norms.square().sum(1) / lengths).sqrt()).clamp(min=1e-12)[:, None, None]


def _along_diagonals(activations: Tensor) -> Tensor:
    """A line may grow at either end, so its neighbours there get long steps too."""
    guide = activations.clone()
    guide[..., 1:, 1:] += activations[..., :-1, :-1]
    guide[..., :-1, :-1] += activations[..., 1:, 1:]
    return guide
