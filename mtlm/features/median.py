"""A sliding median made of whole-tensor minima and maxima.

Neighbouring windows share most of their values. For a group of `g` windows, only `g` ranks of the shared values can be
a median. Halving the group adds `g / 2` shared values and halves those candidates, until one is left for each window.
That takes about 50 comparisons a value for a window of 50, none of them a branch.

Shapes: N windows along the filtered dimension, C columns (all other dimensions together).
"""

import math

import torch
from torch import Tensor

__all__ = ["sliding_median"]

_CPU_TILE = 1 << 17
"""How many values are filtered at a time on a CPU, so that they stay in its cache."""
_CPU_COLUMNS = 256
"""The most columns in such a tile."""
_DEVICE_TILE = 1 << 25
"""How many are filtered at a time on any other device, which bounds the memory."""


def sliding_median(values: Tensor, size: int, dim: int = -1) -> Tensor:
    """The median of `size` neighbours along `dim`, equal to `scipy.ndimage.median_filter`'s. It has no gradient.

    The ends are mirrored. An even window has one more neighbour before than after, and gives the upper median.

    Example:
        >>> sliding_median(torch.tensor([1.0, 9.0, 2.0, 3.0]), 3)
        tensor([1., 2., 3., 3.])
    """
    if size < 1:
        raise ValueError(f"a median needs a window of at least 1, not {size}")
    if size == 1 or values.numel() == 0:
        return values.detach().clone()

    moved = values.detach().movedim(dim, 0)
    length = len(moved)
    columns = moved.reshape(length, -1)
    group = 1 << (size.bit_length() - 1)  # the largest power of 2 within the window

    # One value before the first window and a whole number of groups after it keep every block aligned.
    position = torch.arange(math.ceil(length / group) * group + size + 1, device=values.device) - size // 2 - 1
    position = position % (2 * length)
    position = torch.minimum(position, 2 * length - 1 - position)  # mirrored at both ends

    result = torch.empty_like(columns)
    on_cpu = values.device.type == "cpu"
    width = min(columns.shape[1], _CPU_COLUMNS) if on_cpu else columns.shape[1]
    height = group * math.ceil((_CPU_TILE if on_cpu else _DEVICE_TILE) / width / group)
    for left in range(0, columns.shape[1], width):
        strip = columns[:, left : left + width].contiguous()
        for top in range(0, length, height):
            tile = strip.index_select(0, position[top : top + height + size + 1])
            result[top : top + height, left : left + width] = _medians(tile, size, group)[: length - top]
    return result.reshape(moved.shape).movedim(0, dim)


def _medians(rows: Tensor, size: int, group: int) -> Tensor:
    """Row `i` of the result [N, C] is the median of `rows[i + 1 : i + 1 + size]`, for `rows` [N + size + 1, C]."""
    count = len(rows) - size - 1
    width = rows.shape[1]

    # Infinities around the shared values put the wanted rank in the middle of `group` candidates.
    shared = size - group + 1  # the values that all windows of a group hold
    below = group - 1 - size // 2
    candidates = rows.new_full((count // group, group, width), math.inf)
    candidates[:, :below] = -math.inf
    candidates[:, below : below + shared] = rows[group:].unfold(0, shared, group)[: count // group].mT
    candidates = _sorted_blocks(candidates.view(count, width), group)[-1]

    # Each round halves the groups. The first half gains a sorted block before the shared values, the second one after.
    before = _sorted_blocks(rows[:count], group // 2)
    after = _sorted_blocks(rows[size + 1 :], group // 2)
    while before:
        added = torch.stack((before.pop()[1::2], after.pop()[::2]), 1).flip(2)
        low, high = candidates[:, None].chunk(2, 2)
        # The middle third of the candidates and the added block together, as a bitonic sequence.
        candidates = _sort_bitonic(torch.minimum(torch.maximum(added, low), high).flatten(0, 1))
    return candidates[:, 0]


def _sorted_blocks(rows: Tensor, largest: int) -> list[Tensor]:
    """`rows` [N, C] cut into sorted blocks [N / n, n, C], for n = 1, 2, 4, ... `largest`."""
    levels = [rows[:, None]]
    while levels[-1].shape[1] < largest:
        blocks = levels[-1]
        levels.append(_sort_bitonic(torch.cat((blocks[::2], blocks[1::2].flip(1)), 1)))
    return levels


def _sort_bitonic(blocks: Tensor) -> Tensor:
    """Sort blocks [B, n, C] that each rise and then fall, or are a rotation of such a block. Overwrites its input."""
    spare = torch.empty_like(blocks)
    step = blocks.shape[1] // 2
    while step:
        first, second = blocks.view(-1, 2, step * blocks.shape[2]).unbind(1)
        low, high = spare.view(-1, 2, step * spare.shape[2]).unbind(1)
        torch.minimum(first, second, out=low)
        torch.maximum(first, second, out=high)
        blocks, spare = spare, blocks
        step //= 2
    return blocks
