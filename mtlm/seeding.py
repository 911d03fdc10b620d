"""Seeded randomness that leaves the caller's generators alone."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

__all__ = ["seeded"]


@contextmanager
def seeded(seed: int, device: torch.device | str = "cpu") -> Iterator[None]:
    """Seed the default generators of the CPU and of `device` inside the block, and restore them after it.

    Pyro's distributions take no generator, so a run is fixed this way and not by passing one around.
    """
    device = torch.device(device)
    accelerated = device.type not in ("cpu", "meta") and torch.get_device_module(device).is_available()
    with torch.random.fork_rng([device] if accelerated else [], device_type=device.type if accelerated else "cuda"):
        torch.default_generator.manual_seed(seed)
        if accelerated:
            state = torch.Generator(device).manual_seed(seed).get_state()
            torch.get_device_module(device).set_rng_state(state, device)
        yield


@contextmanager
def deterministic(wanted: bool = True) -> Iterator[None]:
    """Ask torch, inside the block, for algorithms that repeat bit for bit on a GPU. It warns where it has none."""
    if not wanted or torch.are_deterministic_algorithms_enabled():
        yield
        return
    warn_only = torch.is_deterministic_algorithms_warn_only_enabled()
    torch.use_deterministic_algorithms(True, warn_only=True)
    try:
        yield
    finally:
        torch.use_deterministic_algorithms(False, warn_only=warn_only)
