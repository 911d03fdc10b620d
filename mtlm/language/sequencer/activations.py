"""Activations [T, N] from notes, and the two ways in which Albrecht and Šmídl corrupt them to test their prior.

An activation is the volume of a library frame at a time. Shapes: T time frames, N library frames, S sounds, E notes.
"""

import torch
from torch import Tensor

# These numbers are the paper's.
_GROUP = 20
"""Corruption is counted for each group of this many time frames, or active entries."""
_ADDED_MEAN = 0.5
_ADDED_DEVIATION = 0.25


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
    time = start[:, None] + age  # [E, longest sound]
    first_column = lengths.cumsum(0) - lengths  # [S]
    column = first_column[sound, None] + age
    sounding = (age < held.minimum(lengths[sound])[:, None]) & (time >= 0) & (time < frames)

    # What does not sound adds 0 to the entry [0, 0].
    activations = volume.new_zeros(frames, int(lengths.sum()))
    activations.index_put_((time * sounding, column * sounding), volume[:, None] * sounding, accumulate=True)
    return activations.clamp_(max=1)


def add_entries(activations: Tensor, count: int) -> Tensor:
    """A copy with `count` random entries, of mean 0.5 and variance 0.0625, added in each 20 time frames."""
    corrupted = activations.clone()
    for group in corrupted.split(_GROUP):
        added = round(count * len(group) / _GROUP)  # fewer in a short last group
        chosen = torch.randperm(group.numel(), device=group.device)[:added]
        group.view(-1)[chosen] += _ADDED_MEAN + _ADDED_DEVIATION * torch.randn_like(chosen, dtype=group.dtype)
    return corrupted.clamp_(0, 1)


def move_entries(activations: Tensor, count: int) -> Tensor:
    """A copy with `count` of each 20 active entries moved to other library frames at the same time."""
    time, column = activations.nonzero().T
    groups = -(-len(time) // _GROUP)
    rank = torch.rand(groups, _GROUP, device=time.device).argsort(1)  # a random permutation of each group
    is_moved = (rank < count).flatten()[: len(time)]

    size = activations.shape[1]
    column = (column + is_moved * torch.randint_like(column, 1, size)) % size
    moved = torch.zeros_like(activations).index_put_((time, column), activations[activations != 0], accumulate=True)
    return moved.clamp_(max=1)
