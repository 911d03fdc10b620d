"""The forward algorithm, Viterbi and backward sampling in log space, written once for every transition operator.

    alpha_0(j) = log_init[j] + log_emit[0, j]
    alpha_t(j) = log_emit[t, j] + merge over i of (alpha_t-1(i) + A_t-1[i, j])

The merge is logsumexp under the semiring `SUM`, and max under `MAX`. This is the reference for the kernels.

Shapes: T frames, S states, K moves into one state, and `...` for the batch.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from mtlm.inference.chains.problem import Problem, is_shared_by_states
from mtlm.inference.chains.transitions import pick
from mtlm.inference.checks import may_need_gradient
from mtlm.inference.semirings import MAX, SUM, Semiring, draw_index, full_precision, shares


class Forward(NamedTuple):
    """The result of a forward pass."""

    total: Tensor
    """[...]: the score of all paths, merged."""
    messages: list[Tensor]
    """[..., S] for each frame, if kept: the merged score of the paths into each state, less the best state's."""
    peaks: Tensor
    """[..., T]: what was subtracted at each frame, so that precision does not fall as the sequence grows."""


def forward(problem: Problem, semiring: Semiring, keep: bool) -> Forward:
    """The forward pass, which stores its messages if `keep`. Past the end of a sequence its message stays as it is."""
    step = problem.transition.step
    log_emit = problem.log_emit
    lowest = torch.finfo(log_emit.dtype).min
    # An emission that all states share only moves the peak, so it is added after the loop.
    shared = is_shared_by_states(log_emit)
    emissions = None if shared else log_emit.unbind(-2)
    active = None if problem.active is None else problem.active.unsqueeze(-1).unbind(-2)

    message = problem.log_init  # [..., S]
    messages = []
    peaks = []
    with full_precision(log_emit.device):
        for t in range(log_emit.shape[-2]):
            scores = step(message, t - 1, semiring) if t else message
            if emissions is not None:
                scores = scores + emissions[t]
            if active is not None:
                scores = scores.where(active[t], message)

            # The peak is a constant to autograd, and finite even if every state is impossible.
            peak = (scores.detach() if may_need_gradient(scores) else scores).amax(-1, keepdim=True).clamp_min_(lowest)
            message = scores - peak
            peaks.append(peak)
            if keep:
                messages.append(message)

    all_peaks = torch.cat(peaks, -1)  # [..., T]
    if shared:
        all_peaks = all_peaks + log_emit[..., 0]
    total = semiring.sum(message, -1) + all_peaks.sum(-1)
    return Forward(total, messages, all_peaks)


def _trace_back(problem: Problem, messages: list[Tensor], samples: int | None) -> Tensor:
    """The best path [..., T], or `samples` draws [samples, ..., T]. Choices are recomputed, so none are stored."""
    predecessors = problem.transition.predecessors
    active = None if problem.active is None else problem.active.unbind(-1)
    last = messages[-1]
    state = last.argmax(-1) if samples is None else draw_index(last.expand(samples, *last.shape))

    path = [state]
    for t in reversed(range(len(messages) - 1)):
        # Given state j at frame t + 1, state i at frame t has the score alpha_t(i) + A_t[i, j].
        sources, weights = predecessors(state, t)
        if sources.shape[:-1] != state.shape:
            sources = sources.expand(*state.shape, -1)
        scores = pick(messages[t], sources) + weights  # [..., K]

        choice = scores.argmax(-1, keepdim=True) if samples is None else draw_index(scores).unsqueeze(-1)
        previous = sources.gather(-1, choice).squeeze(-1)
        state = previous if active is None else previous.where(active[t + 1], state)
        path.append(state)
    return torch.stack(path[::-1], -1)


def smooth(problem: Problem, count: bool) -> tuple[Tensor, Tensor, Tensor | None]:
    """The log-likelihood [...], the posteriors [..., T, S] and, if `count`, the expected transitions [..., S, S].

    The posteriors are the log-likelihood's gradient in the emissions, so an operator needs no backward step.
    """

    def run(log_emit: Tensor) -> tuple[Tensor, tuple[Tensor, list[Tensor]]]:
        total, messages, _ = forward(replace(problem, log_emit=log_emit), SUM, keep=count)
        return total.sum(), (total, messages)

    with full_precision(problem.log_emit.device):
        if torch.is_inference_mode_enabled():
            # Slower than autograd, which refuses the tensors that an operator made in this mode.
            marginals, (total, messages) = torch.func.grad(run, has_aux=True)(problem.log_emit.contiguous())
        else:
            with torch.enable_grad():
                log_emit = problem.log_emit.detach().clone().requires_grad_()
                summed, (total, messages) = run(log_emit)
                (marginals,) = torch.autograd.grad(summed, log_emit)
    if not count:
        return total.detach(), marginals, None

    # P(z_t = i, z_t+1 = j | x) = P(z_t+1 = j | x) * softmax over i of (alpha_t(i) + A_t[i, j])
    counts = marginals.new_zeros(*problem.log_init.shape, marginals.shape[-1])
    for t, message in enumerate(messages[:-1]):
        joint = message.detach().unsqueeze(-1) + problem.transition.matrix(message, t)
        counts += shares(joint, -2).mul_(marginals[..., t + 1, None, :])
    return total.detach(), marginals, counts


def log_likelihood(problem: Problem) -> Tensor:
    """log P(x) [...], differentiable any number of times."""
    return forward(problem, SUM, keep=False).total


def gradients_with_graph(problem: Problem, tables: Sequence[Tensor], gradient: Tensor) -> list[Tensor | None]:
    """The gradients of `gradient` [...] times the log-likelihood in the `tables` that `problem` was built from.

    The operators call this when a second derivative is wanted, since only this recursion has one. A table that
    needs no gradient gets None. Each must be a view of its own, in case one was computed from another.
    """
    total = log_likelihood(problem)
    wanted = [table for table in tables if table.requires_grad]
    found = iter(torch.autograd.grad(total, wanted, gradient.to(total), create_graph=True, allow_unused=True))
    return [next(found) if table.requires_grad else None for table in tables]


def decode(problem: Problem, samples: int | None) -> tuple[Tensor, Tensor]:
    """The best path [..., T] and its score; or `samples` draws [samples, ..., T] and the log-likelihood."""
    total, messages, _ = forward(problem, MAX if samples is None else SUM, keep=True)
    return _trace_back(problem, messages, samples), total
