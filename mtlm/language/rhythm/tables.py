"""Smoothing of counts [..., X] into distributions over the last dimension, and a trainable bias on their logits."""

import torch
from torch import Tensor, nn

from mtlm.language.base import frozen
from mtlm.saveable import upgrades


def smoothed(counts: Tensor, prior: Tensor, strength: float) -> Tensor:
    """The mean of a Dirichlet over the last dimension, centred on `prior` with `strength`, after `counts`."""
    return normalised(counts + strength * normalised(prior))


def normalised(weights: Tensor) -> Tensor:
    """Weights scaled to sum to 1 over the last dimension. A row of zeros stays as it is."""
    return weights / weights.sum(-1, keepdim=True).clamp_min(torch.finfo(weights.dtype).tiny)


def biased(weights: Tensor, bias: Tensor) -> Tensor:
    """Log probabilities over the last dimension, in proportion to `weights * exp(bias)`. A weight of 0 forbids."""
    return (weights.log() + bias).log_softmax(-1)


def add_bias(model: nn.Module, *shape: int) -> None:
    """Give `model` its one parameter, `bias`: zeros, which a file that was saved without it also gets."""
    model.bias = frozen(torch.zeros(shape))
    upgrades(model, _unbiased)


def _unbiased(model: nn.Module, state: dict[str, Tensor]) -> None:
    state.setdefault("bias", torch.zeros_like(model.get_parameter("bias")))
