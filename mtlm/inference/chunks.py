"""A sequential recursion, run on all chunks of its sequences at once.

A chain forgets where it started. So every chunk first runs from a guess. Then it runs again from the end of the chunk
before it, until its state agrees with the earlier run's to within rounding; the rest of that run then stands. Nothing
is assumed: a chain that does not forget is reported as such, and the caller runs it in longer chunks or in one. The
idea is the rank convergence of Maleki, Musuvathi and Mytkowicz's parallel dynamic programming.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from mtlm.inference.checks import Problem, holds

BLOCK = 16
"""The steps that run together: enough to share the cost of preparing them, few enough to stay in the cache."""
VECTOR = 32
"""A CPU reduces this many neighbouring numbers at once, and a remainder many times more slowly."""
_MOST_REPEATS = 3


class Chunks:
    """The layout [L, G, N, X]: step within a chunk, group that shares a matrix, lane, and what a frame holds.

    A lane is one chunk of one sequence.

    Args:
        problem: the sequences.
        groups: 1 if all sequences share a matrix, else their number.
        count: the chunks of each sequence.
    """

    def __init__(self, problem: Problem, groups: int, count: int) -> None:
        batch, frames, active = problem.log_emit.shape[:-2], problem.log_emit.shape[-2], problem.active
        self.batch, self.groups, self.frames = batch, groups, frames
        self.count, self.length = count, math.ceil(frames / count)
        self.lanes = batch.numel() // groups * count
        self.ragged = active is not None
        self.outside: Tensor | None = None
        """[L, G, N, 1], true past the end of a sequence; None if there is no such frame."""
        if active is None and frames < self.count * self.length:
            active = torch.ones(frames, dtype=torch.bool, device=problem.log_emit.device).expand(*batch, -1)
        if active is not None:
            self.outside = ~self.split(active.unsqueeze(-1))

    def empty(self, like: Tensor, steps: int, width: int) -> Tensor:
        """A tensor [steps, G, N, width]. The lanes are innermost in memory where a frame is too short to vectorise."""
        if width < 2 * VECTOR and self.lanes >= VECTOR:
            return like.new_empty(steps, self.groups, width, self.lanes).mT
        return like.new_empty(steps, self.groups, self.lanes, width)

    def split(self, values: Tensor, out: Tensor | None = None, start: int = 0) -> Tensor:
        """Copy `values` [..., T, X] as [L, G, N, X], padded with zeros; or fill `out` with the steps from `start`."""
        out = self.empty(values, self.length, values.shape[-1]) if out is None else out
        whole, steps = values.shape[-2] // self.length, len(out)
        source = values.reshape(self.groups, -1, *values.shape[-2:])
        target = out.unflatten(2, (-1, self.count)).movedim(0, 3)
        target[:, :, :whole] = (
            source[:, :, : whole * self.length].unflatten(2, (whole, self.length)).narrow(3, start, steps)
        )
        if whole < self.count:
            rest = source[:, :, whole * self.length + start :][:, :, :steps]
            target[:, :, whole:] = 0
            target[:, :, whole, : rest.shape[2]] = rest
        return out

    def merge(self, values: Tensor) -> Tensor:
        """The inverse of `split`: [L, G, N, X] to [..., T, X]."""
        return values.movedim(0, 2).reshape(*self.batch, -1, values.shape[-1])[..., : self.frames, :]

    def restart(self, state: Tensor, index: int, steps: range, first: float) -> Tensor:
        """After the step at `index` of `steps`: set `state` to `first` in place, where that frame lies outside."""
        # Plain padding matters only next to the last frame, and where runs are compared.
        if self.outside is not None and (self.ragged or index in (self.frames % self.length, steps[-1])):
            state.masked_fill_(self.outside[index], first)
        return state

    def scan(
        self,
        advance: Callable[[range, Tensor], Tensor],
        first: Tensor,
        agree: Callable[[Tensor, Tensor], Tensor],
        reverse: bool,
    ) -> bool:
        """Run a recursion over every step, and return whether the chunks settled on the sequential result.

        Args:
            advance: takes up to `BLOCK` steps, in the order to run them, and the state before them. It records what it
                needs and returns the state after them. A step may run again, and its last record is the right one.
            first: [G, N, X], the state at a sequence's start, and so the guess for the other chunks. It is overwritten.
            agree: whether two states are the same.
            reverse: run from the last frame to the first.
        """
        order = range(self.length)[:: -1 if reverse else 1]
        blocks = [order[start : start + BLOCK] for start in range(0, self.length, BLOCK)]
        # Runs are compared after 1, 2, 4, ... blocks, which keeps the host's reads to a few.
        last = len(blocks) - 1
        checkpoints = {last} | {2**power - 1 for power in range(last.bit_length())}
        earlier, later = (slice(1, None), slice(-1)) if reverse else (slice(-1), slice(1, None))
        reached: dict[int, Tensor] = {}
        for repeat in range(min(self.count, 1 + _MOST_REPEATS)):
            if repeat:
                starts, ends = (each.unflatten(1, (-1, self.count)) for each in (first, reached[last]))
                starts[:, :, later] = ends[:, :, earlier]
            state = first
            for index, block in enumerate(blocks):
                state = advance(block, state)
                if index in checkpoints and self.count > 1:
                    if repeat and holds(agree(state, reached[index]), unknown=False):
                        return True
                    reached[index] = state.clone()
        # Each repeat makes one more chunk right, whatever the chain.
        return self.count <= 1 + _MOST_REPEATS
