"""The processes of one training under `torchrun`. Without it, there is one process and all of this does nothing."""

import atexit
import os
from collections.abc import Callable
from datetime import timedelta
from typing import Any, TypeVar

import torch
from torch import Tensor, distributed

from mtlm.errors import InputError

Value = TypeVar("Value")

_TIMEOUT = timedelta(days=7)
"""The others wait while the first process measures a corpus. If one process dies, `torchrun` ends them all."""


def join(device: torch.device) -> torch.device:
    """Join the other processes, if `torchrun` started this one. Returns `device`, or for "cuda" this process's GPU."""
    if not distributed.is_torchelastic_launched():
        return device
    if device.type == "cuda":
        device = torch.device("cuda", int(os.environ["LOCAL_RANK"])) if device.index is None else device
        torch.cuda.set_device(device)
    if not distributed.is_initialized():  # The jobs of a sweep share one group.
        distributed.init_process_group("nccl" if device.type == "cuda" else "gloo", timeout=_TIMEOUT)
        atexit.register(distributed.destroy_process_group)
    return device


def count() -> int:
    """The number of processes."""
    return distributed.get_world_size() if distributed.is_initialized() else 1


def rank() -> int:
    """This process's number, from 0. The first one writes the files."""
    return distributed.get_rank() if distributed.is_initialized() else 0


def mean(values: Tensor) -> Tensor:
    """The mean of each process's `values`, which all of them get."""
    if count() == 1:
        return values
    total = values.clone()
    distributed.all_reduce(total)
    return total / count()


def by_first(action: Callable[[], Value]) -> Value:
    """Run `action` in the first process alone. All get its value, or its `InputError`."""
    if count() == 1:
        return action()
    outcome: list[Any] = [None]
    if rank() == 0:
        try:
            outcome[0] = action()
        except InputError as error:
            outcome[0] = error
    distributed.broadcast_object_list(outcome)
    if isinstance(outcome[0], InputError):
        raise outcome[0]
    return outcome[0]
