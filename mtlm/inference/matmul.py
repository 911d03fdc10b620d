"""Matrix products without gradients, by the quickest kernel that torch has for them on a CPU.

torch multiplies with MKL, which keeps to 256-bit instructions on processors that are not Intel's. oneDNN uses all 512
bits, and is then over twice as fast, but takes 15 microseconds to start.
"""

import math
import warnings
from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor

from mtlm.inference.checks import has_values

_LEAST_TERMS = 1_000_000
"""The multiplications in a product from which oneDNN repays its start. Set by hand."""


def suits_onednn(like: Tensor, terms: float) -> bool:
    """Whether oneDNN is the quicker for a product of so many `terms` on the device and in the dtype of `like`."""
    if terms < _LEAST_TERMS or like.dtype != torch.float32 or not (like.is_cpu and has_values(like)):
        return False
    return _mkl_lags() and bool(torch.backends.mkldnn.enabled)


def matmul(left: Tensor, right: Tensor, least: float | None = None) -> Tensor:
    """`left [..., M, K] @ right [..., K, N]` as a new tensor, clamped from below at `least` if that is given."""
    tracked = torch.is_grad_enabled() and (left.requires_grad or right.requires_grad)
    right_is_batched = right.shape[:-2].numel() > 1
    if tracked or right_is_batched or not suits_onednn(left, left.numel() * right.shape[-1]):
        product = left @ right
        return product if least is None else product.clamp_(min=least)

    # oneDNN's linear layer takes the matrix transposed, and dense in either order.
    weight = right.reshape(right.shape[-2:]).T  # [N, K]
    if not weight.T.is_contiguous():
        weight = weight.contiguous()

    # As the layer's activation, the clamp needs no further pass over the result.
    activation = ("none", []) if least is None else ("hardtanh", [least, math.inf])
    product = torch.ops.mkldnn._linear_pointwise(left.contiguous(), weight, None, *activation, "")
    broadcast_axes = (None,) * (right.dim() - left.dim())
    return product[broadcast_axes]


def onednn_product(matrix: Tensor, rows: int) -> Callable[[Tensor], Tensor]:
    """From vectors [rows, S] to their product with `matrix` [S, S], which is laid out once."""
    weight = torch.ops.mkldnn._reorder_linear_weight(matrix.T.contiguous(), rows)
    linear = torch.ops.mkldnn._linear_pointwise.default
    return lambda vectors: linear(vectors, weight, None, "none", [], "")


def largest_terms(starts: Tensor, sources: Tensor, weights: Tensor, width: int) -> Callable[[Tensor], Tensor]:
    """A sparse matrix product with `max` in place of the sum, as a function from rows [width, V] to rows [G, V].

    Row g of the result is the largest `weights[e] * rows[sources[e]]` for e from `starts[g]` to `starts[g + 1]`, or 0
    if there is none. A sparse product is the one kernel in torch that takes this maximum without storing its terms,
    and it needs a CPU.
    """
    with warnings.catch_warnings(action="ignore"):  # that the layout is in beta
        shape = len(starts) - 1, width
        matrix = torch.sparse_csr_tensor(starts, sources, weights, shape, device=weights.device, check_invariants=False)
    return lambda rows: torch.sparse.mm(matrix, rows, "amax")


def largest_dense_terms(matrices: Tensor) -> Callable[[Tensor], Tensor]:
    """`largest_terms` from [G * S, N] to [G * S, N], for `matrices` [G, S, S] from row to column."""
    groups, states, _ = matrices.shape
    sources = torch.arange(groups * states, device=matrices.device).view(groups, 1, states).expand(-1, states, -1)
    starts = torch.arange(0, matrices.numel() + 1, states, device=matrices.device)
    return largest_terms(starts, sources.flatten(), matrices.mT.flatten(), groups * states)


@cache
def _mkl_lags() -> bool:
    """Whether this is an AMD processor with AVX-512, and torch has the oneDNN operators."""
    name = str(torch.cpu.get_capabilities().get("cpu_name")) if hasattr(torch.cpu, "get_capabilities") else ""
    present = torch.backends.mkldnn.is_available() and hasattr(torch.ops.mkldnn, "_reorder_linear_weight")
    return present and "AMD" in name and torch.backends.cpu.get_cpu_capability() == "AVX512"
