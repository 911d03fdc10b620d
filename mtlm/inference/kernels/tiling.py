"""How a Triton program of a chain's kernels holds a step: as tiles of the edges into some of its states.

A *chain* is an HMM, a *step* leads from one frame to the next, and an *edge* is a transition. A tile is [ROWS, WIDTH].
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

_TILE = 8192
"""The most edges that a program holds at once: 16 for each of 512 threads, which fits their registers."""
_EDGES_PER_WARP = 512
"""The same 16 for each of a warp's 32 threads."""


class Tiling(NamedTuple):
    """The constants for which a kernel is compiled. Each is a power of two."""

    STATES: int
    """At least the number of states."""
    ROWS: int
    """The states whose edges make a tile."""
    WIDTH: int
    """At least the most edges into a state."""

    @classmethod
    def of(cls, states: int, width: int) -> "Tiling":
        padded_states = 1 << (states - 1).bit_length()
        padded_width = 1 << (width - 1).bit_length()
        return cls(STATES=padded_states, ROWS=min(padded_states, _TILE // padded_width), WIDTH=padded_width)

    def launch(self, kernel: Any, programs: int, first: Tensor, *others: Any, one_row: bool) -> None:
        """Run `programs` instances of `kernel` on the device of its `first` argument. A trace-back holds `one_row`."""
        warps = 1 if one_row else max(1, self.ROWS * self.WIDTH // _EDGES_PER_WARP)
        with torch.cuda.device_of(first):
            kernel[(programs,)](first, *others, **self._asdict(), num_warps=warps, num_stages=1)
