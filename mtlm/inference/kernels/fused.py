"""An HMM's log-likelihood, posteriors and paths by the Triton kernels, and the rule for where the kernels apply.

`log_likelihood`, `smooth` and `decode` give the results of their namesakes in `mtlm.inference.chains.recursion`.

Shapes: a batch `...` that is flattened to B sequences of T frames, S states, K incoming edges ("ways") of each state,
and N traced paths.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from mtlm.inference.chains.problem import Problem
from mtlm.inference.chains.transitions import Dense, Tabled, TimeVarying
from mtlm.inference.kernels import library, operators, self_check
from mtlm.inference.kernels.ways import Ways

# Both limits are set by hand.
_MOST_WIDTH = 512
"""The largest K that the kernels take."""
_MOST_WAYS = 512 * 512
"""The largest S * K. A sequence has one multiprocessor, so larger steps are better spread over the GPU by torch."""


class Traced(NamedTuple):
    """The result of `trace`."""

    paths: Tensor
    """[N, B, T]: the states."""
    ways: Tensor
    """[N, B, T - 1]: the way k into each state after the first."""
    total: Tensor
    """[B]: the log-likelihood, or after a pass of maxima the best path's score."""


def enabled(like: Tensor) -> bool:
    """Whether the Triton kernels are allowed for this tensor."""
    return library.backend(like) == "triton"


def suits(like: Tensor, states: int, width: int, sparse: bool) -> bool:
    """Whether the kernels take `width` ways into each of `states`, on the device and in the dtype of `like`."""
    if width > _MOST_WIDTH or states * width > _MOST_WAYS:
        return False
    if sparse and torch.are_deterministic_algorithms_enabled():
        return False  # The backward pass adds atomically, in no fixed order.
    return self_check.passes(like.device, like.dtype, states, width, sparse)


def applies(problem: Problem) -> bool:
    """Whether the kernels take this chain. A subclass of an operator may step otherwise, so it is left alone."""
    transition = problem.transition
    log_emit = problem.log_emit
    frames, states = log_emit.shape[-2:]
    if frames < 2 or log_emit.numel() == 0 or not enabled(log_emit):
        return False
    if type(transition) is Ways:
        return suits(log_emit, states, transition.log_weights.shape[-1], transition.sources is not None)
    return type(transition) in (Dense, TimeVarying, Tabled) and suits(log_emit, states, states, sparse=False)


def log_likelihood(problem: Problem) -> Tensor:
    """log P(x) [...], differentiable."""
    total, _ = operators.forward(*_evidence(problem), *_chain(problem), False)
    return total.view(problem.log_emit.shape[:-2])


def smooth(problem: Problem, count: bool) -> tuple[Tensor, Tensor, Tensor | None]:
    """The log-likelihood [...], the posteriors [..., T, S] and, if `count`, a dense chain's transitions [..., S, S]."""
    *batch, _, states = problem.log_emit.shape
    chain = _chain(problem)
    total, messages = operators.forward(*_evidence(problem), *chain, False)
    posteriors, counts = operators.backward(messages, *chain, count)
    # The counts are [B, T - 1 or 1, to, from].
    transitions = counts.sum(1).mT.reshape(*batch, states, states) if count else None
    return total.view(batch), posteriors.view(problem.log_emit.shape), transitions


def decode(problem: Problem, samples: int | None) -> tuple[Tensor, Tensor]:
    """The best path [..., T] and its score; or `samples` draws [samples, ..., T] and the log-likelihood."""
    *batch, frames, _ = problem.log_emit.shape
    traced = trace(problem, samples, best=samples is None)
    paths = traced.paths.view(-1, *batch, frames)
    return paths[0] if samples is None else paths, traced.total.view(batch)


def trace(problem: Problem, samples: int | None, best: bool) -> Traced:
    """A forward pass of sums, or of maxima if `best`; then the best way back through it, or `samples` draws."""
    chain = _chain(problem)
    total, messages = operators.forward(*_evidence(problem), *chain, best)
    uniforms = None if samples is None else messages.new_empty(samples, *messages.shape[:2]).uniform_()
    paths, ways = operators.trace_back(messages, *chain, uniforms)
    return Traced(paths, ways, total)


def _evidence(problem: Problem) -> tuple[Tensor, Tensor]:
    """`log_init` [B, S] and `log_emit` [B, T, S], with the batch flattened."""
    frames, states = problem.log_emit.shape[-2:]
    return problem.log_init.reshape(-1, states), problem.log_emit.reshape(-1, frames, states)


def _chain(problem: Problem) -> tuple[Tensor, Tensor | None, Tensor]:
    """The operators' `log_weights` [B, T - 1 or 1, S, K], `sources` [B, S, K] or None if dense, and `lengths` [B]."""
    transition = problem.transition
    log_emit = problem.log_emit
    *batch, frames, _ = log_emit.shape
    if problem.active is None:
        lengths = log_emit.new_full(batch, frames, dtype=torch.long).flatten()
    else:
        lengths = problem.active.sum(-1).clamp_min(1).flatten()

    if isinstance(transition, Ways):
        return transition.log_weights.to(log_emit.dtype), transition.sources, lengths
    assert isinstance(transition, Dense | TimeVarying | Tabled)
    matrices = transition.log_weights.unsqueeze(-3) if isinstance(transition, Dense) else transition.log_weights
    # Transposed before it is expanded, so that a matrix that the batch shares is held once.
    ways_in = matrices.to(log_emit.dtype).mT.contiguous()  # [..., T - 1 or 1, to, from]
    return ways_in.expand(*batch, -1, -1, -1).reshape(-1, *ways_in.shape[-3:]), None, lengths
