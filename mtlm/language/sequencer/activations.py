"""Activations [T, N] from notes, and the paper's two ways to corrupt them."""

import torch
from torch import Tensor

_GROUP = 20


def diagonals(sound: Tensor, start: Tensor, held: Tensor, volume: Tensor, lengths: Tensor, frames: int) -> Tensor:
    """Activations [frames, N] in which each note is a diagonal line.

    Args:
        sound: each note's index in the library, [E].
        start, held: its first time frame and its number of frames, [E].
        volume: from 0 to 1, [E].
        lengths: how many frames each sound has, [S].
        frames: the number of time frames.
    """
    age = torch.arange(int(lengths.max()), device=lengths.device)
    time, column = start[:, None] + age, (lengths.cumsum(0) - lengths)[sound, None] + age
    sounding = (age < held.minimum(lengths[sound])[:, None]) & (time >= 0) & (time < frames)
    activations = volume.new_zeros(frames, int(lengths.sum()))
    activations.index_put_((time * sounding, column * sounding), volume[:, None] * sounding, accumulate=True)
    return activations.clamp_(max=1)


def add_entries(activations: Tensor, count: int) -> Tensor:
    """A copy with `count` random entries, of mean 0.5 and variance 0.0625, added in each 20 time frames."""
    corrupted = activations.clone()
    for group in corrupted.split(_GROUP):
        chosen = torch.randperm(group.numel(), device=group.device)[: round(count * len(group) / _GROUP)]
        group.view(-1)[chosen] += 0.5 + 0.25 * torch.randn_like(chosen, dtype=group.dtype)
    return corrupted.clamp_(0, 1)


def move_entries(activations: Tensor, count: int) -> Tensor:
    """A copy with `count` of each 20 active entries moved to other library frames at the same time."""
    time, column = activations.nonzero().T
    groups, size = -(-len(time) // _GROUP), activations.shape[1]
    moving = (torch.rand(groups, _GROUP, device=time.device).argsort(1) < count).flatten()[: len(time)]
    column = (column + moving * torch.randint_like(column, 1, size)) % size
    moved = torch.zeros_like(activations).index_put_((time, column), activations[activations != 0], accumulate=True)
    return moved.clamp_(max=1)
