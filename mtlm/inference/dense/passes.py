"""Forward and backward passes over a dense matrix, chunked in time: one in probabilities and one in log space."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from mtlm.inference.chains.problem import Problem
from mtlm.inference.checks import holds
from mtlm.inference.dense.chunks import BLOCK, VECTOR, Chunks
from mtlm.inference.dense.products import Product, frame_max, log_product, max_product, sum_product
from mtlm.inference.dense.stepping import stepping
from mtlm.inference.matmul import suits_onednn
from mtlm.inference.semirings import MAX, Semiring, exp_, finite_max, shares

# Above the smallest normal number, so that products seldom become denormal: those are slow on some processors.
_FLOORS = {torch.float32: 1e-32, torch.float64: 1e-280}
_LOG2_E = math.log2(math.e)
_WIDEST = 18.0
"""With the transitions within so many nats, the messages' totals alone show that nothing was lost to underflow."""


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
        matrix: the transitions as this pass's weights, and `trans_shift` [G, 1, 1] the log of the factor taken out.
        onward: [G, N, S], the message that leaves each chunk's last step, over that step's total.
    """

    one: float
    """The weight that changes nothing."""
    times: Callable[..., Tensor]
    weigh: Callable[..., Tensor]
    """The product of two weights; and the same in place of the first."""
    _index: int
    """The step that is being taken."""

    def __init__(self, problem: Problem, log_trans: Tensor, chunks: Chunks, semiring: Semiring, keep: bool) -> None:
        self.chunks, self.semiring = chunks, semiring
        log_init = problem.log_init.reshape(chunks.groups, -1, log_trans.shape[-1])
        init_shift = finite_max(log_init)
        self._log_init = log_init - init_shift
        self._shift, self._every = self._scaling(log_trans.dtype)
        self._read = chunks.reader(problem.log_emit, self._put)
        self.matrix, self.trans_shift = self._transitions(log_trans)
        self.filtered = self._empty(chunks.length if keep else 0)
        self.onward, scores = self._run(self.matrix, self.filtered if keep else None)
        # Every frame but the first is entered by a transition.
        starts = scores[0, :, :: chunks.count] + init_shift
        scores.add_(self.trans_shift)[0, :, :: chunks.count] = starts
        if chunks.outside is not None:
            scores.masked_fill_(chunks.outside, 0)
        self.total = scores.sum(0).view(*chunks.batch, -1).sum(-1)

    @staticmethod
    @abstractmethod
    def narrow(semiring: Semiring) -> float:
        """With fewer states than this, it pays to transpose the emissions so that operations run across the lanes."""

    @staticmethod
    @abstractmethod
    def cost(log_trans: Tensor, semiring: Semiring, lanes: int) -> float:
        """Roughly the microseconds of a CPU's step over so many lanes of each group."""

    def _scaling(self, dtype: torch.dtype) -> tuple[float | None, int]:
        """One number to take from all emissions, or None for each frame's maximum; and how often to normalise."""
        return None, BLOCK // 2

    def _put(self, out: Tensor, log_emit: Tensor) -> None:
        """Copy emissions. With a common shift they arrive less that, as logarithms to base 2."""
        if self._shift is None:
            out.copy_(log_emit)
        else:
            source = log_emit if out.dtype == log_emit.dtype and out.stride(-1) == 1 else out.copy_(log_emit)
            torch.add(out.new_full((), -self._shift * _LOG2_E), source, alpha=_LOG2_E, out=out)

    def _exponentiate(self, emit: Tensor) -> None:
        """`_encode` for what `_put` made with a common shift."""
        if not self.chunks.survey.least_below < -math.log(_FLOORS[emit.dtype]) / 2:
            torch.threshold_(emit, math.log2(_FLOORS[emit.dtype]), -torch.inf)
        emit.exp2_()

    def _empty(self, steps: int) -> Tensor:
        return self.chunks.empty(self.matrix, steps, self.matrix.shape[-1], self.narrow(self.semiring))

    def _transitions(self, log_trans: Tensor) -> tuple[Tensor, Tensor]:
        """The weights that the steps use, and the log [G, 1, 1] of the factor taken out of them."""
        # No row then sums to more than 1, so messages never grow.
        shift = finite_max(self.semiring.sum(log_trans, -1)).nan_to_num_(0, 0).unsqueeze(-1)
        return self._encode(log_trans - shift), shift

    def _run(
        self, matrix: Tensor, kept: Tensor | None = None, meet: Callable[[slice, Tensor], object] | None = None
    ) -> tuple[Tensor, Tensor]:
        """Run over all frames: forwards, or with `meet` and the transposed matrix backwards.

        Args:
            kept: [L, G, N, S], to hold the messages after each emission.
            meet: is given a block's steps, and their messages before each emission, which it may overwrite.

        Returns:
            The last message, and the log of the factor [L, G, N, 1] that was taken out at each frame.
        """
        chunks, times, weigh, watched = self.chunks, type(self).times, type(self).weigh, self._watches()
        norms = chunks.empty(matrix, chunks.length, 1).fill_(self.one)
        shifts = torch.full_like(norms, self._shift or 0)
        first, buffer = self._empty(1)[0].fill_(self.one), self._empty(chunks.block)
        multiply, shaped, plain = self._product(matrix, first)
        reused, lows, last = shaped(buffer).unbind(), [], first

        def advance(steps: range, message: Tensor) -> Tensor:
            nonlocal last
            start, size = min(steps[0], steps[-1]), len(steps)
            block = slice(start, start + size)
            emit = self._read(start, buffer[:size] if kept is None else kept[block])
            if start == 0 and meet is None:
                emit[0, :, :: chunks.count].add_(self._log_init, alpha=1 if self._shift is None else _LOG2_E)
            if self._shift is None:
                shifts[block] = shift = frame_max(emit)
                self._encode(emit.sub_(shift))
            else:
                self._exponentiate(emit)
            frames = reused[:size] if kept is None else shaped(emit).unbind()
            # The total needs a norm wherever a sequence ends, and comparisons need one at the end of each block.
            scaled, restarts = {*steps[:: -self._every], *(() if meet else chunks.last_steps)}, chunks.restarts(steps)
            message, entering, stops = shaped(message), [], scaled | restarts
            for self._index, frame in zip(steps, frames[:: steps.step], strict=True):
                if meet or watched:
                    entering.append(message)
                filtered = times(message, frame) if kept is None else weigh(frame, message)
                message = multiply(filtered)
                if (index := self._index) in stops:
                    if watched:
                        lows.append(message.amin())
                    if index in scaled:
                        self._normalise(plain(message), plain(filtered), norms[index])
                    if index in restarts:
                        plain(message).masked_fill_(chunks.outside[index], self.one)  # type: ignore[index]
            if entering and watched:
                lows.append(torch.stack(entering).amin())
            if meet:
                meet(block, _stacked([plain(each) for each in entering[::-1]]))
            return (last := plain(message))

        with stepping(first.numel() * first.shape[-1]):
            settled = chunks.scan(advance, first, self._agree, reverse=meet is not None)
        self._certify(lows, matrix, norms)
        if not settled:
            raise UnsettledError
        # `finite_max` stands in for -inf with the lowest finite number.
        scores = self.decode(norms).add_(shifts)
        return last, torch.threshold_(scores, torch.finfo(scores.dtype).min, -torch.inf)

    def smooth(self, count: bool) -> tuple[Tensor, Tensor | None]:
        """The posteriors [..., T, S] and, if `count`, the expected transitions [..., S, S]."""
        chunks = self.chunks
        # Fresh memory costs as much as the pass. In one chunk no step runs twice, so `filtered` can be overwritten.
        spare = chunks.count == 1 and not count and self.filtered.stride(-1) == 1
        marginals = self.filtered if spare else chunks.empty(self.matrix, chunks.length, self.matrix.shape[-1], 0)

        def meet(block: slice, future: Tensor) -> None:
            self.posteriors(future, self.filtered[block], marginals[block])

        self._run(self.matrix.mT.contiguous(), meet=meet)
        if chunks.ragged and chunks.outside is not None:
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
    def _product(self, matrix: Tensor, like: Tensor) -> Product:
        """From the weights after an emission, which are laid out as `like`, to the next message."""

    @abstractmethod
    def _normalise(self, message: Tensor, filtered: Tensor, norm: Tensor) -> Tensor:
        """Write the total of `filtered` to `norm`, and divide `message` by it in place."""

    @abstractmethod
    def _agree(self, first: Tensor, second: Tensor) -> Tensor:
        """Whether two messages differ by no more than rounding. NaN agrees, so that a lost cause ends early."""

    def _watches(self) -> bool:
        """Whether `_certify` needs the lowest of the messages."""
        return False

    def _certify(self, lows: list[Tensor], matrix: Tensor, norms: Tensor) -> None:  # noqa: B027
        """Raise `UnderflowError` unless the pass was exact."""

    @abstractmethod
    def posteriors(self, future: Tensor, filtered: Tensor, out: Tensor) -> None:
        """Write the normalised product of `future`, which it may overwrite, and `filtered` to `out`."""

    @abstractmethod
    def _counts(self, filtered: Tensor, matrix: Tensor, arrived: Tensor) -> Tensor:
        """Share each `arrived[t, j]` among the sources i as `filtered[t, i] * matrix[i, j]`, and sum over t."""


class ScaledPass(Pass):
    """Shifted exponentials, so that a step is a matrix product.

    Weights under a floor are dropped. That changes no message by more than rounding as long as every message stays far
    above the floor, which `_certify` checks afterwards.
    """

    one, times, weigh = 1.0, Tensor.mul, Tensor.mul_

    @staticmethod
    def narrow(semiring: Semiring) -> float:
        return math.inf if semiring is MAX else VECTOR // 2

    @staticmethod
    def cost(log_trans: Tensor, semiring: Semiring, lanes: int) -> float:
        terms, values = lanes * log_trans.numel(), lanes * log_trans.shape[:-1].numel()
        if semiring is MAX:
            return 12 + log_trans.numel() / 600 + terms / 27_000 + values / 1000
        if len(log_trans) == 1 and log_trans.shape[-1] >= VECTOR // 2 and suits_onednn(log_trans, terms):
            return 17 + terms / 170_000 + values / 2500
        return 4.5 + terms / 50_000 + values / 2500

    def _scaling(self, dtype: torch.dtype) -> tuple[float | None, int]:
        # One shift saves two passes over the emissions. The survey suggests what will do; `_certify` decides.
        seen, span = self.chunks.survey, -math.log(_FLOORS[dtype])
        # It is subtracted in the same operation as a factor is applied, which is precise only if it is small.
        shift = seen.top if seen.best_below < span / 12 and abs(seen.top) < 16 else None
        room = -math.log(self._needed(dtype) * self._log_init.shape[-1]) - min(seen.widest, _WIDEST)
        return shift, BLOCK if BLOCK * seen.mean_below < room else BLOCK // 2

    def _needed(self, dtype: torch.dtype) -> float:
        """The least message that no dropped weight can have changed."""
        terms = 2 if self.semiring is MAX else self._log_init.shape[-1] / torch.finfo(dtype).eps
        return terms * _FLOORS[dtype]

    def decode(self, weights: Tensor) -> Tensor:
        return weights.log_()

    def _encode(self, log_weights: Tensor) -> Tensor:
        return exp_(torch.threshold_(log_weights, math.log(_FLOORS[log_weights.dtype]), -torch.inf))

    def _product(self, matrix: Tensor, like: Tensor) -> Product:
        return (max_product if self.semiring is MAX else sum_product)(like, matrix)

    def _normalise(self, message: Tensor, filtered: Tensor, norm: Tensor) -> Tensor:
        return message.div_((torch.amax if self.semiring is MAX else torch.sum)(filtered, -1, True, out=norm))

    def _agree(self, first: Tensor, second: Tensor) -> Tensor:
        return ~((first - second).abs_().sub_(first, alpha=64 * torch.finfo(first.dtype).eps).amax() > 0)

    def _watches(self) -> bool:
        return not self.chunks.survey.widest < _WIDEST

    def _certify(self, lows: list[Tensor], matrix: Tensor, norms: Tensor) -> None:
        # From one norm to the next, a message's total or its largest entry only falls.
        lowest = torch.stack(lows) if lows else matrix.amin() * norms.amin() / matrix.shape[-1]
        if not holds(lowest >= self._needed(matrix.dtype), unknown=False):
            raise UnderflowError

    def posteriors(self, future: Tensor, filtered: Tensor, out: Tensor) -> None:
        # Neither is over 1, and together they could underflow.
        joint = future.mul_(1 / _FLOORS[future.dtype]).mul_(filtered)
        torch.div(joint, joint.sum(-1, keepdim=True), out=out)

    def _counts(self, filtered: Tensor, matrix: Tensor, arrived: Tensor) -> Tensor:
        return matrix * (filtered.mT @ (arrived / (filtered @ matrix).where(arrived > 0, 1)))


class LogPass(Pass):
    """Log space throughout: exact for any weights, and the form for all but large problems under Viterbi."""

    one, times, weigh = 0.0, Tensor.add, Tensor.add_

    @staticmethod
    def narrow(semiring: Semiring) -> float:
        return 2 * VECTOR

    @staticmethod
    def cost(log_trans: Tensor, semiring: Semiring, lanes: int) -> float:
        groups, states = len(log_trans), log_trans.shape[-1]
        return 15 + groups * lanes * states * (states + 12) / 8000

    def decode(self, weights: Tensor) -> Tensor:
        return weights

    def _encode(self, log_weights: Tensor) -> Tensor:
        return log_weights

    def _product(self, matrix: Tensor, like: Tensor) -> Product:
        return log_product(like, matrix, self.semiring, self.chunks.length)

    def _normalise(self, message: Tensor, filtered: Tensor, norm: Tensor) -> Tensor:
        total = self.semiring.sum(filtered, -1).unsqueeze(-1)
        return message.sub_(torch.clamp_min(total, torch.finfo(norm.dtype).min, out=norm))

    def _agree(self, first: Tensor, second: Tensor) -> Tensor:
        eps = torch.finfo(first.dtype).eps
        excess = (first - second).abs_().add_(torch.maximum(first, second), alpha=8 * eps)
        return excess.nan_to_num_(0).amax() <= 64 * eps

    def posteriors(self, future: Tensor, filtered: Tensor, out: Tensor) -> None:
        out.copy_(shares(future.add_(filtered), -1))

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

    def _product(self, matrix: Tensor, like: Tensor) -> Product:
        steps = matrix.unbind()
        return Product(lambda filtered: self.semiring.sum(steps[self._index] + filtered.unsqueeze(-1), -2))


def _stacked(messages: list[Tensor]) -> Tensor:
    """`torch.stack` in the layout of `Chunks.empty`."""
    if messages[0].stride(-1) == 1:
        return torch.stack(messages, 2).movedim(2, 0)
    return torch.stack([message.mT for message in messages]).mT


def split_matrices(log_trans: Tensor, chunks: Chunks) -> Tensor:
    """[..., T - 1, S, S] as [L, G, N, S, S]. Any move from the last frame has log weight 0."""
    out = log_trans.new_empty(chunks.length, 1, log_trans.shape[-2:].numel(), chunks.lanes).mT
    return chunks.reader(log_trans.flatten(-2))(0, out).unflatten(-1, log_trans.shape[-2:])
