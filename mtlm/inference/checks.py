"""Reading a tensor's values on the host, which waits for the device, and knowing when there are none to read."""

from typing import Any

import torch
from torch import Tensor


def has_values(tensor: Tensor) -> bool:
    """False where the host has nothing to read: meta and fake tensors, and inside `torch.func` or `torch.compile`."""
    if torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active():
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
