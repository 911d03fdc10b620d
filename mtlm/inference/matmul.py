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


def suits_onednn(like: Tensor, terms: float) -> bool:
    """Whether oneDNN is the quicker for a product of so many `terms` on the device and in the dtype of `like`."""
    if terms < _LEAST_TERMS or like.dtype != torch.float32 or not (like.is_cpu and has_values(like)):
        return False
    return _mkl_lags() and bool(torch.backends.mkldnn.enabled)


def matmul(left: Tensor, right: Tensor, least: float | None = None) -> Tensor:
    """`left @ right`, as a new tensor. It is raised to `least`, which oneDNN does without another pass over it."""
    tracked = torch.is_grad_enabled() and (left.requires_grad or right.requires_grad)
    if tracked or right.shape[:-2].numel() > 1 or not suits_onednn(left, left.numel() * right.shape[-1]):
        return left @ right if least is None else (left @ right).clamp_(min=least)
    weight = right.reshape(right.shape[-2:]).T
    weight = weight if weight.T.is_contiguous() else weight.contiguous()
    then = ("none", []) if least is None else ("hardtanh", [least, math.inf])
    product = torch.ops.mkldnn._linear_pointwise(left.contiguous(), weight, None, *then, "")
    return product[(None,) * (right.dim() - left.dim())]


def onednn_product(matrix: Tensor, rows: int) -> Callable[[Tensor], Tensor]:
    """From vectors [rows, S] to their product with `matrix` [S, S], which is laid out once."""
    weight = torch.ops.mkldnn._reorder_linear_weight(matrix.T.contiguous(), rows)
    linear = torch.ops.mkldnn._linear_pointwise.default
    return lambda vectors: linear(vectors, weight, None, "none", [], "")


def largest_terms(starts: Tensor, sources: Tensor, weights: Tensor, width: int) -> Callable[[Tensor], Tensor]:
    """On a CPU, from rows [width, V] to the largest of their weighted copies in each group: a product under `max`.

    Group g has the `sources` and `weights` from `starts[g]` to `starts[g + 1]`, and is 0 if there are none. A sparse
    product is the one kernel in torch that takes this maximum without storing its terms.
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
    name = str(torch.cpu.get_capabilities().get("cpu_name")) if hasattr(torch.cpu, "get_capabilities") else ""
    present = torch.backends.mkldnn.is_available() and hasattr(torch.ops.mkldnn, "_reorder_linear_weight")
    return present and "AMD" in name and torch.backends.cpu.get_cpu_capability() == "AVX512"
