"""The two semirings on log probabilities, `SUM` (logsumexp) and `MAX`, and operations that are safe at -inf.

A function whose name ends in an underscore works in place, as does `shares`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor

from mtlm.inference.checks import may_need_gradient


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Suspend the caller's autocast, and TF32 or bfloat16 products, which would round to three digits."""
    changed = []
    autocast = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
    try:
        # A setting reads the same whether it was made or inherited, and writing it back would end its inheriting.
        # So the parents go first: one that still differs after them was made.
        for backend in _rounding_settings(device):
            if backend.fp32_precision != "ieee":
                changed.append((backend, backend.fp32_precision))
                backend.fp32_precision = "ieee"
        with torch.autocast(device.type, enabled=False) if autocast else nullcontext():
            yield
    finally:
        for backend, was in changed:
            backend.fp32_precision = was


def _rounding_settings(device: torch.device) -> list[Any]:
    """What holds an `fp32_precision` for this device, parents first; or nothing if no product there would round."""
    backends: Any = torch.backends
    if torch.compiler.is_compiling() or device.type not in ("cuda", "cpu"):
        return []
    if device.type == "cuda":
        parents = [backends, backends.cudnn]
        products = [backends.cuda.matmul, backends.cudnn.conv, backends.cudnn.rnn]
    else:
        parents = [backends]
        products = [backends.mkldnn.matmul]
    return parents + products if any(each.fp32_precision in ("tf32", "bf16") for each in products) else []


def finite_max(scores: Tensor, dim: int | tuple[int, ...] = -1) -> Tensor:
    """The maximum over `dim`, kept as a dimension and safe to subtract: finite, and outside the autograd graph."""
    return scores.detach().amax(dim, keepdim=True).clamp_min_(torch.finfo(scores.dtype).min)


def exp_(log_weights: Tensor) -> Tensor:
    """`exp` in place. On a CPU `exp2` is the faster, by far where weights are -inf or underflow."""
    return log_weights.mul_(math.log2(math.e)).exp2_()


def shares(log_weights: Tensor, dim: int) -> Tensor:
    """`softmax` in place, with 0 in place of NaN where every weight is -inf."""
    weights = exp_(log_weights.sub_(finite_max(log_weights, dim)))
    # The largest weight is 1, so a total is at least 1 unless it is 0.
    total = weights.sum(dim, keepdim=True).clamp_min_(1)
    return weights.div_(total)


def gumbel_(out: Tensor) -> Tensor:
    """Fill `out` with Gumbel noise. The best of some scores plus such noise is a draw from their softmax."""
    uniform = out.uniform_(torch.finfo(out.dtype).tiny, 1)
    return uniform.log_().neg_().log_().neg_()  # -log(-log U)


def draw_index(scores: Tensor) -> Tensor:
    """An index [...] into the last dimension, drawn from the softmax of `scores` [..., K]."""
    return gumbel_(scores.new_empty(scores.shape)).add_(scores).argmax(-1)


def safe_log(weights: Tensor) -> Tensor:
    """`log`, with a gradient of 0 in place of NaN where a weight is 0."""
    if not may_need_gradient(weights):
        return weights.log()
    zero = weights == 0
    return weights.masked_fill(zero, 1).log().masked_fill(zero, -torch.inf)


class Semiring(ABC):
    """How alternatives merge. A transition written with these methods serves the forward pass and Viterbi alike."""

    @abstractmethod
    def sum(self, scores: Tensor, dim: int) -> Tensor:
        """Merge the alternatives along `dim`, which is removed."""

    @abstractmethod
    def add(self, first: Tensor, second: Tensor) -> Tensor:
        """Merge two alternatives, element by element."""


class _Sum(Semiring):
    """`logsumexp`. Unlike torch's, its gradient is 0 and not NaN where every alternative is impossible."""

    def sum(self, scores: Tensor, dim: int) -> Tensor:
        shift = finite_max(scores, dim)
        total = exp_(scores - shift).sum(dim)
        if may_need_gradient(total):
            return safe_log(total) + shift.squeeze(dim)
        # The total is 0 or at least 1, so `log1p` loses nothing; `log` is ten times slower at 0.
        return total.sub_(1).log1p_().add_(shift.squeeze(dim))

    def add(self, first: Tensor, second: Tensor) -> Tensor:
        if may_need_gradient(first) or may_need_gradient(second):
            return self.sum(torch.stack(torch.broadcast_tensors(first, second)), 0)
        return torch.logaddexp(first, second)


class _Max(Semiring):
    """The maximum, which turns the forward algorithm into Viterbi's."""

    def sum(self, scores: Tensor, dim: int) -> Tensor:
        return scores.amax(dim)

    def add(self, first: Tensor, second: Tensor) -> Tensor:
        return torch.maximum(first, second)


SUM: Semiring = _Sum()
MAX: Semiring = _Max()
