"""Reading a tensor's values on the host, which waits for the device, and knowing when there are none to read."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def is_traced() -> bool:
    """Whether `torch.compile` or `torch.jit.trace` is recording, so that no choice may depend on a tensor's values."""
    return bool(torch.compiler.is_compiling() or torch.jit.is_tracing())


def may_need_gradient(tensor: Tensor) -> bool:
    """`requires_grad`; or true under `torch.jit.trace`, whose one graph must serve calls with gradients and without."""
    return tensor.requires_grad or bool(torch.jit.is_tracing())


def branches_on_sizes(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Decorate a function that compares sizes. `torch.jit.trace` makes them tensors, and would warn at each."""

    @functools.wraps(function)
    def quietly(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        if not torch.jit.is_tracing():
            return function(*arguments, **options)
        with warnings.catch_warnings(action="ignore", category=torch.jit.TracerWarning):
            return function(*arguments, **options)

    return quietly


def has_values(tensor: Tensor) -> bool:
    """False where the host has nothing to read: meta and fake tensors, inside `torch.func`, and in a trace."""
    if is_traced() or torch._C._are_functorch_transforms_active():
        return False
    return not (tensor.is_meta or isinstance(tensor, torch._subclasses.FakeTensor))


def holds(condition: Tensor, *, unknown: bool) -> bool:
    """Whether `condition` is true everywhere, or `unknown` if it has no values. One read by the host."""
    return bool(condition.all()) if has_values(condition) else unknown


def read(*rows: Tensor) -> list[list[Any]]:
    """The values of a few small tensors `rows` [N], as lists. The host waits for the device once for them all."""
    # As bytes, tensors of different dtypes can make one transfer. Each part is cloned to align it for its dtype.
    joined = torch.cat([row.contiguous().view(torch.uint8) for row in rows]).cpu()
    parts = joined.split([row.nbytes for row in rows])
    return [part.clone().view(row.dtype).tolist() for part, row in zip(parts, rows, strict=True)]
