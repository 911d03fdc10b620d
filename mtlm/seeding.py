"""Seeded randomness that leaves the caller's generators alone."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch

__all__ = ["seeded"]

_turn = threading.RLock()
"""Held by the thread that has seeded the default generators, which all threads share."""


def _free_turn() -> None:
    """A forked process has no copy of the thread that may have held the lock."""
    global _turn
    _turn = threading.RLock()


if hasattr(os, "register_at_fork"):  # Windows does not fork.
    os.register_at_fork(after_in_child=_free_turn)


@contextmanager
def seeded(seed: int, device: torch.device | str = "cpu") -> Iterator[None]:
    """Seed the default generators of the CPU and of `device` inside the block, and restore them after it.

    Pyro's distributions take no generator, so a run is fixed this way and not by passing one around.
    Threads take turns in such blocks, so one must not wait inside a block for another thread that enters one.
    """
    device = torch.device(device)
    accelerated = device.type not in ("cpu", "meta") and torch.get_device_module(device).is_available()
    with (
        _turn,
        torch.random.fork_rng([device] if accelerated else [], device_type=device.type if accelerated else "cuda"),
    ):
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
