"""Forward and backward passes over a dense matrix, chunked in time: one in probabilities and one in log space."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from mtlm.inference.checks import Problem, holds
from mtlm.inference.chunks import BLOCK, VECTOR, Chunks
from mtlm.inference.products import frame_max, log_product
from mtlm.inference.semirings import Semiring, exp_, finite_max, shares

Step = Callable[[int, Tensor, Tensor, Tensor], object]

_NORMALISE_EVERY = 4

# Above the smallest normal number, so that products seldom become denormal: those are slow on some processors.
_FLOORS = {torch.float32: 1e-32, torch.float64: 1e-280}


class UnsettledError(Exception):
    """The chain remembers more than its chunks can bridge."""


class UnderflowError(Exception):
    """The probabilities span more than their dtype holds."""


class Pass(ABC):
    """The forward pass, run on construction, and what follows from it. Tensors are in the layout of `chunks`.

    Args:
        log_trans: [G, S, S], in the dtype to work in.
        keep: whether to keep `filtered`. Without it the memory needed is that of a few steps.

    Attributes:
        total: [...], the merged score of all paths.
        filtered: [L, G, N, S], the weight of each state after its frame's emission, up to a factor for each frame.
    """

    one: float
    """The weight that changes nothing."""
    narrow: int
    """With fewer states than this, it pays to transpose the emissions so that operations run across the lanes."""

    def __init__(self, problem: Problem, log_trans: Tensor, chunks: Chunks, semiring: Semiring, keep: bool) -> None:
        self.chunks, self.semiring = chunks, semiring
        log_init = problem.log_init.reshape(chunks.groups, -1, log_trans.shape[-1])
        init_shift = finite_max(log_init)
        self._log_init, self._shift = log_init - init_shift, self._common_shift(problem.log_emit, log_trans.dtype)
        self._read = chunks.reader(problem.log_emit, self._shift)
        self.matrix, trans_shift = self._transitions(log_trans)
        self.filtered, scores = self._run(self.matrix, reverse=False, keep=keep)
        # Every frame but the first is entered by a transition.
        starts = scores[0, :, :: chunks.count] + init_shift
        scores.add_(trans_shift)[0, :, :: chunks.count] = starts
        if chunks.outside is not None:
            scores.masked_fill_(chunks.outside, 0)
        self.total = chunks.merge(scores).sum((-2, -1))

    def _common_shift(self, log_emit: Tensor, dtype: torch.dtype) -> Tensor | None:
        """One number [1] to take from all emissions, or None to take from each frame its own maximum."""
        return None

    def _transitions(self, log_trans: Tensor) -> tuple[Tensor, Tensor]:
        """The weights that the steps use, and the log [G, 1, 1] of the factor taken out of them."""
        # No row then sums to more than 1, so messages never grow.
        shift = finite_max(self.semiring.sum(log_trans, -1)).nan_to_num_(0, 0).unsqueeze(-1)
        return self._encode(log_trans - shift), shift

    def _run(self, matrix: Tensor, reverse: bool, keep: bool) -> tuple[Tensor, Tensor]:
        """Run over all frames, forwards or, with the transposed matrix, backwards.

        Returns:
            If `keep`, the messages [L, G, N, S]: forwards those after each emission, backwards those before it.
            And the log of the factor [L, G, N, 1] that was taken out of them at each frame.
        """
        chunks, states = self.chunks, matrix.shape[-1]
        kept = chunks.empty(matrix, chunks.length if keep else 0, states, self.narrow)
        shifts, norms = (chunks.empty(matrix, chunks.length, 1).fill_(self.one) for _ in range(2))
        first = chunks.empty(matrix, 1, states, self.narrow)[0].fill_(self.one)
        step, step_norms, lows = self._step(matrix, first), norms.unbind(), []
        # To stay in the cache, each step writes its message over the emissions of the step before it.
        buffer = chunks.empty(matrix, min(BLOCK, chunks.length) + 1, states, self.narrow)
        emitted, predicted = (buffer[:-1], buffer[1:]) if reverse else (buffer[1:], buffer[:-1])
        reused, outs = emitted.unbind(), predicted.unbind()
        # The total needs a norm wherever a sequence may end, and comparisons need one at the end of each block.
        every, final = 1 if chunks.ragged else _NORMALISE_EVERY, (chunks.frames - 1) % chunks.length

        def advance(steps: range, message: Tensor) -> Tensor:
            start, size = min(steps[0], steps[-1]), len(steps)
            emit = kept[start : start + size] if keep and not reverse else emitted[:size]
            self._read(start, emit)
            if start == 0:
                emit[0, :, :: chunks.count] += self._log_init
            if self._shift is None:
                shifts[start : start + size] = shift = frame_max(emit)
                emit.sub_(shift)
            self._encode(emit)
            weights = emit.unbind() if keep and not reverse else reused
            for position, index in enumerate(steps):
                if keep and reverse:
                    kept[index] = message
                step(index, message, weights[index - start], outs[index - start])
                message = outs[index - start]
                if (size - 1 - position) % every == 0 or index == final:
                    message = self._normalise(message, weights[index - start], step_norms[index])
                chunks.restart(message, index, steps, self.one)
            lows.append(self._lowest(predicted[:size]))
            return message

        settled = chunks.scan(advance, first, self._agree, reverse)
        self._certify(lows)
        if not settled:
            raise UnsettledError
        # `finite_max` stands in for -inf with the lowest finite number.
        scores = self.decode(norms).add_(shifts if self._shift is None else self._shift)
        return kept, scores.masked_fill_(scores <= torch.finfo(scores.dtype).min, -torch.inf)

    def smooth(self, count: bool) -> tuple[Tensor, Tensor | None]:
        """The posteriors [..., T, S] and, if `count`, the expected transitions [..., S, S]."""
        chunks = self.chunks
        marginals = self._posteriors(self._run(self.matrix.mT.contiguous(), reverse=True, keep=True)[0])
        if chunks.outside is not None:
            marginals.masked_fill_(chunks.outside, 0)
        marginals = chunks.merge(marginals)
        if not count:
            return marginals, None
        matrix = self.matrix.view(*chunks.batch, *self.matrix.shape[1:]) if chunks.groups > 1 else self.matrix[0]
        return marginals, self._counts(chunks.merge(self.filtered)[..., :-1, :], matrix, marginals[..., 1:, :])

    @abstractmethod
    def decode(self, weights: Tensor) -> Tensor:
        """This pass's weights as log weights, in place."""

    @abstractmethod
    def _encode(self, log_weights: Tensor) -> Tensor:
        """Log weights of at most 0 as this pass's weights, in place."""

    @abstractmethod
    def _step(self, matrix: Tensor, like: Tensor) -> Step:
        """`step(index, message, emit, out)`: weigh `emit` by `message` in place, then move it on into `out`."""

    @abstractmethod
    def _normalise(self, message: Tensor, filtered: Tensor, norm: Tensor) -> Tensor:
        """Write the total of `filtered` to `norm`, and return `message` over it as a new tensor."""

    @abstractmethod
    def _agree(self, first: Tensor, second: Tensor) -> Tensor:
        """Whether two messages differ by no more than rounding. NaN agrees, so that a lost cause ends early."""

    def _lowest(self, messages: Tensor) -> Tensor:
        """What `_certify` needs to know of a block's messages."""
        return messages

    def _certify(self, lows: list[Tensor]) -> None:  # noqa: B027
        """Raise `UnderflowError` unless the pass was exact."""

    @abstractmethod
    def _posteriors(self, future: Tensor) -> Tensor:
        """The normalised product of `filtered` and `future`, as probabilities. It may overwrite `future`."""

    @abstractmethod
    def _counts(self, filtered: Tensor, matrix: Tensor, arrived: Tensor) -> Tensor:
        """Share each `arrived[t, j]` among the sources i as `filtered[t, i] * matrix[i, j]`, and sum over t."""


class ScaledPass(Pass):
    """Shifted exponentials, so that a step is a matrix product in BLAS.

    Weights under a floor are dropped. That changes no message by more than rounding as long as every message stays far
    above the floor, which `_certify` checks afterwards.
    """

    one, narrow = 1.0, VECTOR // 2

    def _common_shift(self, log_emit: Tensor, dtype: torch.dtype) -> Tensor | None:
        # It saves two passes over the emissions. A sample of frames suggests whether it will do; `_certify` decides.
        if dtype != log_emit.dtype:
            return None
        top, sample = log_emit.amax().view(1), log_emit[..., :: max(1, log_emit.shape[:-1].numel() // 256), :]
        room = -math.log(_FLOORS[dtype]) / (3 * _NORMALISE_EVERY)
        return top if holds(top - sample.amax(-1) < room, unknown=False) else None

    def decode(self, weights: Tensor) -> Tensor:
        return weights.log_()

    def _encode(self, log_weights: Tensor) -> Tensor:
        return exp_(torch.threshold_(log_weights, math.log(_FLOORS[log_weights.dtype]), -torch.inf))

    def _step(self, matrix: Tensor, like: Tensor) -> Step:
        return lambda _, message, emit, out: torch.bmm(emit.mul_(message), matrix, out=out)

    def _normalise(self, message: Tensor, filtered: Tensor, norm: Tensor) -> Tensor:
        return message / torch.sum(filtered, -1, True, out=norm)

    def _agree(self, first: Tensor, second: Tensor) -> Tensor:
        return ~((first - second).abs_().sub_(first, alpha=64 * torch.finfo(first.dtype).eps).amax() > 0)

    def _lowest(self, messages: Tensor) -> Tensor:
        return messages.amin()

    def _certify(self, lows: list[Tensor]) -> None:
        needed = self.matrix.shape[-1] * _FLOORS[self.matrix.dtype] / torch.finfo(self.matrix.dtype).eps
        if not holds(torch.stack(lows) >= needed, unknown=False):
            raise UnderflowError

    def _posteriors(self, future: Tensor) -> Tensor:
        joint = future.mul_(self.filtered.div_(self.filtered.sum(-1, keepdim=True)))
        return joint.div_(joint.sum(-1, keepdim=True))

    def _counts(self, filtered: Tensor, matrix: Tensor, arrived: Tensor) -> Tensor:
        return matrix * (filtered.mT @ (arrived / (filtered @ matrix).where(arrived > 0, 1)))


class LogPass(Pass):
    """Log space throughout: exact for any weights, and the only form that Viterbi needs."""

    one, narrow = 0.0, 2 * VECTOR

    def decode(self, weights: Tensor) -> Tensor:
        return weights

    def _encode(self, log_weights: Tensor) -> Tensor:
        return log_weights

    def _step(self, matrix: Tensor, like: Tensor) -> Step:
        product = log_product(like, matrix, self.semiring, self.chunks.length)
        return lambda _, message, emit, out: product(emit.add_(message), out)

    def _normalise(self, message: Tensor, filtered: Tensor, norm: Tensor) -> Tensor:
        total = self.semiring.sum(filtered, -1).unsqueeze(-1)
        return message - torch.clamp_min(total, torch.finfo(norm.dtype).min, out=norm)

    def _agree(self, first: Tensor, second: Tensor) -> Tensor:
        eps = torch.finfo(first.dtype).eps
        excess = (first - second).abs_().add_(torch.maximum(first, second), alpha=8 * eps)
        return excess.nan_to_num_(0).amax() <= 64 * eps

    def _posteriors(self, future: Tensor) -> Tensor:
        return shares(future.add_(self.filtered), -1)

    def _counts(self, filtered: Tensor, matrix: Tensor, arrived: Tensor) -> Tensor:
        counts = arrived.new_zeros(*arrived.shape[:-2], *matrix.shape[-2:])
        block = max(1, 2**20 // counts.numel())
        for before, after in zip(filtered.split(block, -2), arrived.split(block, -2), strict=True):
            counts += shares(before.unsqueeze(-1) + matrix.unsqueeze(-3), -2).mul_(after.unsqueeze(-2)).sum(-3)
        return counts


class VaryingPass(LogPass):
    """The forward pass with a matrix for each step: `log_trans` is [..., T - 1, S, S], and `matrix` [L, G, N, S, S]."""

    def _transitions(self, log_trans: Tensor) -> tuple[Tensor, Tensor]:
        return split_matrices(log_trans, self.chunks), log_trans.new_zeros(1, 1, 1)

    def _step(self, matrix: Tensor, like: Tensor) -> Step:
        def step(index: int, message: Tensor, emit: Tensor, out: Tensor) -> None:
            out.copy_(self.semiring.sum(matrix[index] + emit.add_(message).unsqueeze(-1), -2))

        return step


def split_matrices(log_trans: Tensor, chunks: Chunks) -> Tensor:
    """[..., T - 1, S, S] as [L, G, N, S, S]. Any move from the last frame has log weight 0."""
    out = log_trans.new_empty(chunks.length, 1, log_trans.shape[-2:].numel(), chunks.lanes).mT
    return chunks.reader(log_trans.flatten(-2))(0, out).unflatten(-1, log_trans.shape[-2:])
