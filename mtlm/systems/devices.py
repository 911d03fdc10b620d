"""Where to compute."""

import torch

from mtlm.errors import InputError


def choose_device(name: torch.device | str | None = None) -> torch.device:
    """The named device if this machine has it. None and "auto" give the GPU if there is one, or else the CPU."""
    if name is None or name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        device = torch.device(name)
        backend = torch.get_device_module(device)
    except RuntimeError:
        raise InputError(f"{name!r} is not a device; give cpu, cuda or cuda:N") from None
    if not backend.is_available() or (device.index or 0) >= backend.device_count():
        raise InputError(f"this machine has no device {name}")
    return device
