"""Sequences of different lengths as one padded tensor, and nests of tensors that move together."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

Nest = TypeVar("Nest")


def pad_ragged(sequences: Sequence[Tensor], value: float = 0.0) -> tuple[Tensor, Tensor]:
    """B tensors [T_b, ...] as one [B, T, ...] with `value` after each end, and their `lengths` [B]."""
    padded = pad_sequence(list(sequences), batch_first=True, padding_value=value)
    return padded, torch.tensor([len(sequence) for sequence in sequences], device=padded.device)


def inside(lengths: Tensor, steps: int) -> Tensor:
    """[..., steps]: whether each step lies within its sequence's `lengths` [...]."""
    return torch.arange(steps, device=lengths.device) < lengths.unsqueeze(-1)


def repeat_last(values: Tensor, lengths: Tensor) -> Tensor:
    """`values` [..., T] with each sequence's last value in place of whatever follows its `lengths` [...]."""
    last_step = lengths.unsqueeze(-1) - 1
    step = torch.arange(values.shape[-1], device=values.device).minimum(last_step).clamp_min(0)  # [..., T]
    values, step = torch.broadcast_tensors(values, step)
    return values.gather(-1, step)


def pooled(values: Tensor, index: Tensor, steps: int, how: str) -> Tensor:
    """[B, steps, ...]: the `values` [B, N, ...] that share each `index` [B, N], reduced; 0 where there are none.

    `how` is a reduction of `torch.scatter_reduce`, such as "sum" or "amax". A value whose index is `steps` is dropped.
    """
    index = index.view(*index.shape, *[1] * (values.dim() - 2)).expand_as(values)
    result = values.new_zeros(len(values), steps + 1, *values.shape[2:])
    return result.scatter_reduce(1, index, values, how, include_self=False)[:, :-1]


def map_tensors(function: Callable[..., Tensor], nest: Nest, *others: Nest) -> Nest:
    """A copy of `nest` in which each tensor is `function(tensor, *the matching tensors of others)`.

    A nest is a tensor, or a tuple, list, dict or dataclass of nests. Other values pass through.
    """
    first: Any = nest
    rest: tuple[Any, ...] = others
    if isinstance(first, Tensor):
        first = function(first, *rest)
    elif isinstance(first, dict):
        first = {key: map_tensors(function, value, *(each[key] for each in rest)) for key, value in first.items()}
    elif isinstance(first, tuple | list):
        items = [map_tensors(function, *parts) for parts in zip(first, *rest, strict=True)]
        rebuild = getattr(first, "_make", type(first))  # A named tuple has `_make`.
        first = rebuild(items)
    elif dataclasses.is_dataclass(first) and not isinstance(first, type):
        changes = {}
        for field in dataclasses.fields(first):
            if field.init:
                parts = [getattr(each, field.name) for each in (first, *rest)]
                changes[field.name] = map_tensors(function, *parts)
        first = dataclasses.replace(first, **changes)
    return first


def to_front(kept: Tensor, values: Tensor) -> Tensor:
    """`values` [..., T] with the entries where `kept` [..., T] holds moved to the front, in order."""
    order = kept.logical_not().byte().argsort(dim=-1, stable=True)
    return values.gather(-1, order.expand_as(values))
