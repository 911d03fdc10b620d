"""Choose the torch device to compute on, and check by a trial operation that it works."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import torch

from mtlm.errors import InputError

_BYTES_FOR_A_GPU = 30_000_000
"""The size from which a lone input goes to the GPU: 3 minutes of CD audio, which a CPU transcribes in under 10 s.

Starting CUDA, loading cuDNN and Triton, and checking the kernels take seconds. Set by hand, with no GPU to time.
"""


def choose_command_device(name: str | None, inputs: Sequence[Path]) -> torch.device:
    """`choose_device` for a process that ends after these `inputs`. One small file does not repay starting a GPU."""
    is_small = len(inputs) == 1 and (not inputs[0].is_file() or inputs[0].stat().st_size < _BYTES_FOR_A_GPU)
    return torch.device("cpu") if name in (None, "auto") and is_small else choose_device(name)


def choose_device(name: torch.device | str | None = None) -> torch.device:
    """The named device if mtlm can use it. None and "auto" give a working GPU, or else the CPU."""
    if name is None or name == "auto":
        if not torch.cuda.is_available():
            return torch.device("cpu")
        if (fault := _fault(torch.device("cuda"))) is not None:
            warnings.warn(f"computing on the CPU, because device cuda {fault}", stacklevel=2)
        return torch.device("cpu" if fault else "cuda")

    try:
        device = torch.device(name)
        backend = torch.get_device_module(device)
    except (RuntimeError, TypeError):
        raise InputError(f"{name!r} is not a device; give cpu, cuda or cuda:N") from None
    if not backend.is_available() or (device.index or 0) >= backend.device_count():
        raise InputError(f"this machine has no device {name}")
    if (fault := _fault(device)) is not None:
        raise InputError(f"device {name} {fault}; use cpu")
    return device


def _fault(device: torch.device) -> str | None:
    """Why `device` is unusable, or None. A GPU that this torch does not support is listed, but its kernels fail."""
    # Times in seconds are float64 in every system.
    trials = {torch.float32: f"does not work with torch {torch.__version__}", torch.float64: "has no float64"}
    for dtype, fault in trials.items():
        try:
            torch.ones(1, dtype=dtype, device=device).add(1).item()
        except (RuntimeError, TypeError, AssertionError) as error:
            first_line = str(error).strip().partition("\n")[0]
            return f"{fault} ({first_line:.80})"
    return None
