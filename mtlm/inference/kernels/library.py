"""The `torch.library` operators `mtlm::*`: how one is defined, and which kernels run behind it.

An operator has a compiled loop for the CPU, a Triton kernel for CUDA, and a function that only allocates its results,
which gives their shapes to `torch.compile`. `torch.library.custom_op` would import the compiler, which takes a second.

Where no kernel applies, the caller runs the *tensor program*: the same recursion in plain torch.
"""

import os
from collections.abc import Callable
from typing import Any, Literal

import torch
from torch import Tensor

from mtlm.errors import InputError
from mtlm.inference.checks import has_values, is_traced

LIBRARY = torch.library.Library("mtlm", "FRAGMENT")

Kernel = Callable[..., Any]


def backend(like: Tensor) -> Literal["numba", "triton"] | None:
    """The kernels that an operator would run on this tensor, or None where the tensor program must run instead."""
    # A trace takes the operators, whereas `torch.func` needs the tensor program.
    traced = is_traced() and not torch._C._are_functorch_transforms_active()
    if not (traced or has_values(like)):
        return None
    choice = _choice()
    if choice == "torch":
        return None
    if choice == "triton" or like.is_cuda:
        return "triton"
    return "numba" if like.is_cpu else None


def define(schema: str, *, results: Kernel, numba: Kernel, triton: Kernel | None = None) -> Any:
    """The operator with this `schema`, such as "name(Tensor x) -> Tensor". Each function takes its arguments.

    Args:
        results: allocates the outputs, without reading any value.
        numba: computes them on the CPU.
        triton: computes them on CUDA, and on the CPU under Triton's interpreter.
    """

    def on_cpu(*arguments: Any) -> Any:
        kernel = triton if triton is not None and _choice() == "triton" else numba
        return kernel(*arguments)

    name = LIBRARY.define(schema)
    LIBRARY.impl(name, results, "Meta")
    LIBRARY.impl(name, on_cpu, "CPU")
    if triton is not None:
        LIBRARY.impl(name, triton, "CUDA")
    return getattr(torch.ops.mtlm, name).default


def _choice() -> str:
    """$MTLM_KERNELS: `auto`; `torch`, for no kernels; or `triton`, for Triton's on the CPU too."""
    choice = os.environ.get("MTLM_KERNELS") or "auto"
    if choice not in ("auto", "torch", "triton"):
        raise InputError(f"MTLM_KERNELS must be auto, torch or triton, not {choice!r}")
    return choice
