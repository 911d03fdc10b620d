"""A sequential recursion, run on all chunks of its sequences at once.

A chain forgets where it started. So every chunk first runs from a guess. Then it runs again from the end of the chunk
before it, until its state agrees with the earlier run's to within rounding; the rest of that run then stands. Nothing
is assumed: a chain that does not forget is reported as such, and the caller runs it in longer chunks or in one.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from mtlm.inference.chains.problem import Problem
from mtlm.inference.checks import holds
from mtlm.inference.dense.survey import Survey
from mtlm.inference.memory import fresh

Put = Callable[[Tensor, Tensor], object]
"""Writes its second argument, or a function of it, into its first."""

BLOCK = 8
"""Steps run in blocks of a multiple of this, which share the cost of preparing them."""
VECTOR = 32
"""A CPU reduces this many neighbouring numbers at once, and a remainder many times more slowly."""
_SHORTEST = 32
_MOST_REPEATS = 5
_BLOCK_VALUES, _LONGEST_BLOCK = {"cpu": 2**18}, 128
"""A block's emissions should stay in the processor's cache."""


def chunk_counts(frames: int, lanes: int, memory: int, cost: Callable[[int], float], across_lanes: bool) -> list[int]:
    """The numbers of chunks to try. The first balances each step's overhead against the frames that run twice.

    Args:
        frames: of each sequence.
        lanes: the sequences of a group.
        memory: the steps in which the chain is expected to forget its start.
        cost: the time of a step over so many lanes.
        across_lanes: whether operations will run across the lanes, which should then fill whole vectors.
    """
    multiple = VECTOR // math.gcd(VECTOR, lanes) if across_lanes else 1

    def best(memory: int) -> int:
        most = frames // max(memory // 2, _SHORTEST)
        counts = {int(most / 1.4**power) for power in range(2 * most.bit_length())} - {0}
        counts = {count - count % multiple if count > multiple else count for count in counts} | {1}
        count = min(counts, key=lambda count: (-(-frames // count) + memory * (count > 1)) * cost(lanes * count))
        # Chunks that divide the sequence evenly need no padding.
        lengths = range(max(3 * frames // (4 * count), frames // max(most, 1)), 4 * frames // (3 * count) + 1)
        even = [frames // length for length in lengths if frames % (length * multiple) == 0] if count > 1 else []
        return min(even, key=lambda each: abs(each - count), default=count)

    counts = [best(memory)]
    while counts[-1] > 1:
        counts.append(best(2 * (1 + _MOST_REPEATS) * frames // counts[-1]))
    return counts


class Chunks:
    """The layout [L, G, N, X]: step within a chunk, group that shares a matrix, lane, and what a frame holds.

    A lane is one chunk of one sequence.

    Args:
        problem: the sequences.
        groups: 1 if all sequences share a matrix, else their number.
        count: the chunks of each sequence.
        survey: of the problem.
    """

    def __init__(self, problem: Problem, groups: int, count: int, survey: Survey) -> None:
        batch, (frames, states), active = problem.log_emit.shape[:-2], problem.log_emit.shape[-2:], problem.active
        self.batch, self.groups, self.frames, self.survey = batch, groups, frames, survey
        self.count, self.length = count, math.ceil(frames / count)
        self.lanes = batch.numel() // groups * count
        room = _BLOCK_VALUES.get(problem.log_emit.device.type, 2**26) // (groups * self.lanes * states)
        self.block = min(max(room - room % BLOCK, BLOCK), _LONGEST_BLOCK, self.length)
        """The most steps in a block."""
        self.last_steps = {(length - 1) % self.length for length in survey.lengths}
        """The steps at which some sequence has its last frame."""
        self.ragged = active is not None
        self.outside: Tensor | None = None
        """[L, G, N, 1], true past the end of a sequence; None if there is no such frame."""
        if active is None and frames < self.count * self.length:
            active = torch.ones(frames, dtype=torch.bool, device=problem.log_emit.device).expand(*batch, -1)
        if active is not None:
            self.outside = ~self.split(active.unsqueeze(-1))

    def empty(self, like: Tensor, steps: int, width: int, narrow: float = 2 * VECTOR) -> Tensor:
        """A tensor [steps, G, N, width]. In memory it is as the input is, or if under `narrow` wide, by lanes."""
        if width < narrow and self.lanes >= VECTOR:
            return fresh(like, steps, self.groups, width, self.lanes).mT
        return fresh(like, self.groups, self.lanes, steps, width).movedim(2, 0)

    def split(self, values: Tensor) -> Tensor:
        """A copy of `values` [..., T, X] as [L, G, N, X], padded with zeros."""
        return self.reader(values)(0, self.empty(values, self.length, values.shape[-1]))

    def reader(self, values: Tensor, put: Put = Tensor.copy_) -> Callable[[int, Tensor], Tensor]:
        """A function of `start` and `out`: it fills `out` with the steps of `split(values)` from there on."""
        whole = values.shape[-2] // self.length
        source = values.reshape(self.groups, -1, *values.shape[-2:])
        body = source[:, :, : whole * self.length].unflatten(2, (whole, self.length)).movedim(3, 0)
        rest = source[:, :, whole * self.length :].movedim(2, 0)

        def fill(start: int, out: Tensor) -> Tensor:
            steps, target = len(out), out.unflatten(2, (-1, self.count))
            put(target.narrow(3, 0, whole), body[start : start + steps])
            if whole < self.count:
                padding = target.narrow(3, whole, self.count - whole).zero_()
                if start < len(rest):
                    put(padding[: len(rest) - start, :, :, 0], rest[start : start + steps])
            return out

        return fill

    def merge(self, values: Tensor) -> Tensor:
        """The inverse of `split`: [L, G, N, X] to [..., T, X]."""
        return values.movedim(0, 2).reshape(*self.batch, -1, values.shape[-1])[..., : self.frames, :]

    def restarts(self, steps: range) -> set[int]:
        """After which of `steps` a state must be reset where `outside`: next to an end, and where runs are compared."""
        if self.outside is None:
            return set()
        return {(last + 1) % self.length for last in self.last_steps} | {steps[-1]}

    def scan(
        self,
        advance: Callable[[range, Tensor], Tensor],
        first: Tensor,
        agree: Callable[[Tensor, Tensor], Tensor],
        reverse: bool,
    ) -> bool:
        """Run a recursion over every step, and return whether the chunks settled on the sequential result.

        Args:
            advance: takes up to `block` steps, in the order to run them, and the state before them. It records what it
                needs and returns a new state. A step may run again, and its last record is the right one.
            first: [G, N, X], the state at a sequence's start, and so the guess for the other chunks. It is overwritten.
            agree: whether two states are the same.
            reverse: run from the last frame to the first.
        """
        order, stretches, start = range(self.length)[:: -1 if reverse else 1], [], 0
        # Runs are compared at growing intervals, which keeps the host's reads to a few.
        while start < self.length:
            size = BLOCK * math.ceil(max(self.survey.memory / 8, start / 3) / BLOCK) if self.count > 1 else self.length
            stretches.append(order[start : (start := start + size)])
        earlier, later = (slice(1, None), slice(-1)) if reverse else (slice(-1), slice(1, None))
        reached = [first] * len(stretches)
        for repeat in range(min(self.count, 1 + _MOST_REPEATS)):
            if repeat:
                starts, ends = (each.unflatten(1, (-1, self.count)) for each in (first, reached[-1]))
                starts[:, :, later] = ends[:, :, earlier]
            state = first
            for index, stretch in enumerate(stretches):
                for start in range(0, len(stretch), self.block):
                    state = advance(stretch[start : start + self.block], state)
                if repeat and holds(agree(state, reached[index]), unknown=False):
                    return True
                reached[index] = state
        # Each repeat makes one more chunk right, whatever the chain.
        return self.count <= 1 + _MOST_REPEATS


class BothEnds(Chunks):
    """The first frames of each sequence, and then as further groups its last frames backwards.

    `problem` has the shape of those parts, and `whole` [..., T, S] the emissions.
    """

    def __init__(self, problem: Problem, groups: int, survey: Survey, whole: Tensor) -> None:
        super().__init__(problem, 2 * groups, 1, survey._replace(lengths=[problem.log_emit.shape[-2]]))
        self._whole = whole.reshape(groups, -1, *whole.shape[-2:])

    def reader(self, values: Tensor, put: Put = Tensor.copy_) -> Callable[[int, Tensor], Tensor]:
        def fill(start: int, out: Tensor) -> Tensor:
            (first, last), stop = out.movedim(0, 2).chunk(2), self._whole.shape[2] - start
            put(first, self._whole[:, :, start : start + len(out)])
            put(last, self._whole[:, :, stop - len(out) : stop].flip(2))
            return out

        return fill
