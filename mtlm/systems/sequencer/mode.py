"""MAP estimation of the activations `A` in the model `Y = A F + noise`, by projected gradient steps.

`Y` [T, bands] is a recording's magnitude spectrogram, `F` [N, bands] holds the frames of the library's sounds, and
`A` [T, N], in [0, 1], is the volume of each library frame at each time. With the noise precision `omega`, we minimise

    omega / 2 * sum(weights * (Y - A F)^2) - log prior(A).

Shapes: B recordings, K of them in a batch of blocks, T time frames, N library frames.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from mtlm.inference.solvers.box import Quadratic, minimise_in_box
from mtlm.language.sequencer import PooledGaussian, PooledPrior
from mtlm.observation.sequencer import FrameMixture
from mtlm.systems.sequencer.dictionary import Dictionary

# These numbers were set by hand.
_BLOCK = 256
"""The most time frames that are solved at once."""
_MARGIN = 10
"""The frames of context on either side of a block, which are solved with it and then dropped."""
_START_VOLUME = 1e-3
"""The first value of every activation, as a share of its time frame's norm."""
_WARM_UP_UPDATES = 2
"""So many first updates of `omega` take the error to be `_WARM_UP_ERROR` times the spectrogram."""
_WARM_UP_ERROR = 0.25
_HEADROOM = 4
"""A volume of 1 stands for at least this many times the RMS of a block's frame norms."""


class Blocks(NamedTuple):
    """The solution for one block of time frames from each of K recordings, at the recordings' own levels."""

    pieces: Tensor
    """[K]: their indices in the batch."""
    frames: Tensor
    """[K, T]: the frame that each row stands for, or -1 in the margins and the padding."""
    activations: Tensor
    """[K, T, N]: `A`."""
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
    """The `A` [..., T, N] that is most probable jointly with `omega`, which is updated in closed form between steps.

    Args:
        spectrogram, weights: `Y` and its relative precisions, [..., T, bands]. Both are 0 past each end.
        spectra: `F`, [N, bands].
        prior, noise: p(A), and p(Y | A, omega) with the prior of `omega`.
        iterations: the number of gradient steps.
        lengths: [...], the rows of each problem.
    """
    updates = 0

    def objective(activations: Tensor) -> Quadratic:
        """The quadratic in `A` for the `omega` that best fits `activations`."""
        nonlocal updates
        updates += 1
        # The first iterates explain nothing yet. Their error would make `omega` so small that the prior won.
        is_warm = updates > _WARM_UP_UPDATES
        error = spectrogram - activations @ spectra if is_warm else spectrogram * _WARM_UP_ERROR
        precision = noise.precision(error, weights, lengths)[..., None, None] * weights  # [..., T, bands]

        def back_project(values: Tensor) -> Tensor:
            """(precision * values) F', from [..., T, bands] to [..., T, N]. It overwrites `values`."""
            return values.mul_(precision) @ spectra.T

        def gradient(point: Tensor) -> Tensor:
            likelihood_term = back_project((point @ spectra).sub_(spectrogram))
            return prior.add_gradient(likelihood_term, point, lengths)

        def hessian_bound(point: Tensor) -> Tensor:
            """An upper bound on |Hessian| point, from which the solver takes its step sizes."""
            likelihood_term = back_project(point @ spectra)
            return prior.add_bound(likelihood_term, point, lengths)

        return Quadratic(gradient, hessian_bound)

    start = _START_VOLUME * spectrogram.norm(dim=-1, keepdim=True)  # [..., T, 1]
    start = start.expand(*spectrogram.shape[:-1], len(spectra)).contiguous()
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
    """`posterior_mode` for blocks of at most `_BLOCK` frames, so that the solver's memory does not grow with length.

    `spectrogram` [B, rows, bands] and `lengths` [B] are those of `SequencerEvidence`, in which row t + 1 holds frame t.
    The n-th blocks of all recordings are solved as one batch.
    """
    frame_counts = [rows - 1 for rows in lengths.tolist()]
    prior = language.over(dictionary.spectra, dictionary.lengths, max(frame_counts))
    for index in tqdm(range(_block_count(max(frame_counts))), "spectrogram", disable=not progress, leave=False):
        bounds = _block_bounds(frame_counts, index)
        sizes = {margin_stop - start + _MARGIN for _, start, _, margin_stop in bounds}
        pieces, start, stop, margin_stop = lengths.new_tensor(bounds)[..., None].unbind(1)  # each [K, 1]
        frame = start - _MARGIN + torch.arange(max(sizes), device=lengths.device)  # [K, T]
        rows = (margin_stop - start + _MARGIN)[:, 0]  # [K]

        # The first block's margin is silence, so whatever sounds in the recording has to begin in it.
        observed = spectrogram[pieces, (frame + 1).clamp(0, spectrogram.shape[1] - 1)]  # [K, T, bands]
        is_recorded = (frame >= -1) & (frame < margin_stop)
        observed = observed.where(is_recorded[..., None], 0)

        # Subtract the power of the steady background, and compress the magnitudes as the library's are.
        floor = dictionary.analyse.floor(observed[:, _MARGIN:], rows - _MARGIN)  # [K, bands]
        foreground = (observed.square() - floor[:, None].square()).clamp(min=0).sqrt()
        observed, foreground, floor = (part**dictionary.compression for part in (observed, foreground, floor))

        level = _level(observed, rows)  # [K, 1, 1]
        weights = noise.weights(observed / level, floor / level[:, 0], rows)
        ragged_rows = rows if len(sizes) > 1 else None
        mode = posterior_mode(foreground / level, weights, dictionary.spectra, prior, noise, iterations, ragged_rows)

        in_block = (frame >= start) & (frame < stop)
        yield Blocks(pieces[:, 0], frame.where(in_block, -1), mode.mul_(level), floor)


def block_rows(frames: int) -> int:
    """The most rows, with margins, in a block of a recording of so many frames."""
    return min(frames, _BLOCK) + 2 * _MARGIN


def _block_count(frames: int) -> int:
    """ceil(frames / `_BLOCK`)"""
    return -(-frames // _BLOCK)


def _block_bounds(frame_counts: list[int], index: int) -> list[tuple[int, int, int, int]]:
    """For each recording that has a block `index`: (piece, start, stop, stop with the margin), in frames.

    A recording is cut into blocks of equal length.
    """
    bounds = []
    for piece, frames in enumerate(frame_counts):
        blocks = _block_count(frames)
        if index < blocks:
            start = frames * index // blocks
            stop = frames * (index + 1) // blocks
            bounds.append((piece, start, stop, min(frames, stop + _MARGIN)))
    return bounds


def _level(spectrogram: Tensor, lengths: Tensor) -> Tensor:
    """The unit [K, 1, 1] in which no frame needs a volume above 1, and typical volumes are alike in any recording."""
    norms = spectrogram.norm(dim=2)  # [K, T]
    rms = (norms.square().sum(1) / lengths).sqrt()
    level = norms.amax(1).maximum(_HEADROOM * rms)
    return level.clamp(min=1e-12)[:, None, None]


def _along_diagonals(activations: Tensor) -> Tensor:
    """Each activation [..., T, N] plus its two diagonal neighbours. The solver takes long steps where this is large.

    A note is a diagonal line in `A`, and so can grow quickly at either end.
    """
    guide = activations.clone()
    guide[..., 1:, 1:] += activations[..., :-1, :-1]
    guide[..., :-1, :-1] += activations[..., 1:, 1:]
    return guide
