"""A sequential recursion, run on all chunks of its sequences at once.

A chain forgets where it started. So every chunk first runs from a guess. Then it runs again from the end of the chunk
before it, until its state agrees with the earlier run's to within rounding; the rest of that run then stands. Nothing
is assumed: a chain that does not forget is reported as such, and the caller runs it in longer chunks or in one.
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
# The cost of dispatching one step's operations, in units of one state of one lane.
_STEP_OVERHEAD = {"cpu": 9_000}
_ACCELERATOR_STEP_OVERHEAD = 1_000_000


def chunk_counts(log_emit: Tensor, groups: int, lane_cost: float, sticky: bool, across_lanes: bool) -> list[int]:
    """The numbers of chunks to try. The first balances each step's overhead against the frames that run twice.

    Args:
        groups: as in `Chunks`.
        lane_cost: the work on one state at one frame, relative to a step in probabilities.
        sticky: whether to expect a long memory.
        across_lanes: whether operations will run across the lanes, which should then fill whole vectors.
    """
    frames, memory = log_emit.shape[-2], 80 if sticky else 24
    overhead = _STEP_OVERHEAD.get(log_emit.device.type, _ACCELERATOR_STEP_OVERHEAD)
    count = max(1, frames // max(2 * memory, int(math.sqrt(memory * log_emit.numel() * lane_cost / overhead))))
    multiple = VECTOR // math.gcd(VECTOR, log_emit.shape[:-2].numel() // groups) if across_lanes else 1
    near = [each for each in range(multiple, 4 * count // 3 + 1, multiple) if 3 * each >= 2 * count]
    # Chunks that divide the sequence evenly need no padding.
    counts = [min(near, key=lambda each: (frames % each > 0, abs(each - count)), default=count)]
    # With few chunks left, a failed attempt would cost about as much as a single chunk.
    while counts[-1] >= 4 * VECTOR:
        counts.append(max(1, counts[-1] // (8 * VECTOR)) * VECTOR)
    return [*counts, 1]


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

    def empty(self, like: Tensor, steps: int, width: int, narrow: int = 2 * VECTOR) -> Tensor:
        """A tensor [steps, G, N, width]. The lanes are innermost in memory if a frame is under `narrow` wide."""
        if width < narrow and self.lanes >= VECTOR:
            return like.new_empty(steps, self.groups, width, self.lanes).mT
        return like.new_empty(steps, self.groups, self.lanes, width)

    def split(self, values: Tensor) -> Tensor:
        """A copy of `values` [..., T, X] as [L, G, N, X], padded with zeros."""
        return self.reader(values)(0, self.empty(values, self.length, values.shape[-1]))

    def reader(self, values: Tensor, less: Tensor | None = None) -> Callable[[int, Tensor], Tensor]:
        """`read(start, out)`: fill `out` with the steps of `split(values - less)` from `start` on, and return it."""
        whole = values.shape[-2] // self.length
        source = values.reshape(self.groups, -1, *values.shape[-2:])
        body = source[:, :, : whole * self.length].unflatten(2, (whole, self.length)).movedim(3, 0)
        rest = source[:, :, whole * self.length :].movedim(2, 0)

        def put(part: Tensor, target: Tensor) -> Tensor:
            return target.copy_(part) if less is None else torch.sub(part, less, out=target)

        def read(start: int, out: Tensor) -> Tensor:
            steps = out.shape[0]
            target = out.view(steps, self.groups, -1, self.count, out.shape[-1])
            put(body[start : start + steps], target.narrow(3, 0, whole))
            if whole < self.count:
                padding = target.narrow(3, whole, self.count - whole).zero_()
                if start < rest.shape[0]:
                    put(part := rest[start : start + steps], padding[: part.shape[0], :, :, 0])
            return out

        return read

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
