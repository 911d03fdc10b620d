"""The log-space recursions, written once for every transition operator and both semirings.

With a dense matrix and `SUM` this is the plain `logsumexp` recursion: the reference for the tuned paths.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from mtlm.inference.checks import Problem
from mtlm.inference.semirings import MAX, SUM, Semiring, finite_max, gumbel_, shares
from mtlm.inference.transitions import pick


class Forward(NamedTuple):
    total: Tensor
    """[...]: the score of all paths, merged."""
    messages: list[Tensor]
    """[..., S] for each frame, if kept: the merged score of the paths into each state, less the best state's."""
    peaks: Tensor
    """[..., T]: what was subtracted at each frame, so that precision does not fall as the sequence grows."""


def forward(problem: Problem, semiring: Semiring, keep: bool) -> Forward:
    """The forward pass. Past the end of a sequence its message stays as it is."""
    step = problem.transition.step
    active = None if problem.active is None else problem.active.unsqueeze(-1).unbind(-2)
    message, messages, peaks = problem.log_init, [], []
    for t, emission in enumerate(problem.log_emit.unbind(-2)):
        scores = (step(message, t - 1, semiring) if t else message) + emission
        if active is not None:
            scores = scores.where(active[t], message)
        peak = finite_max(scores)
        message = scores.sub_(peak)
        peaks.append(peak)
        if keep:
            messages.append(message)
    all_peaks = torch.cat(peaks, -1)
    return Forward(semiring.sum(message, -1) + all_peaks.sum(-1), messages, all_peaks)


def _perturbed(scores: Tensor) -> Tensor:
    return gumbel_(scores.new_empty(scores.shape)).add_(scores)


def _trace_back(problem: Problem, messages: list[Tensor], samples: int | None) -> Tensor:
    """The best path [..., T], or `samples` draws [samples, ..., T]. Choices are recomputed, so none are stored."""
    predecessors = problem.transition.predecessors
    active = None if problem.active is None else problem.active.unbind(-1)
    last = messages[-1]
    state = (last if samples is None else _perturbed(last.expand(samples, *last.shape))).argmax(-1)
    path = [state]
    for t in range(len(messages) - 2, -1, -1):
        sources, weights = predecessors(state, t)
        sources = sources.expand(*state.shape, -1)
        scores = pick(messages[t], sources) + weights
        choice = (scores if samples is None else _perturbed(scores)).argmax(-1, keepdim=True)
        previous = sources.gather(-1, choice).squeeze(-1)
        state = previous if active is None else previous.where(active[t + 1], state)
        path.append(state)
    return torch.stack(path[::-1], -1)


def smooth(problem: Problem, count: bool) -> tuple[Tensor, Tensor, Tensor | None]:
    """The log-likelihood, the posteriors and, if `count`, the expected transitions.

    The posteriors are the log-likelihood's gradient in the emissions, so an operator needs no backward step.
    """
    with torch.inference_mode(False), torch.enable_grad():
        log_emit = problem.log_emit.detach().clone().requires_grad_()
        active = None if problem.active is None else problem.active.clone()
        total, messages, _ = forward(replace(problem, log_emit=log_emit, active=active), SUM, keep=count)
        (marginals,) = torch.autograd.grad(total, log_emit, torch.ones_like(total))
    if not count:
        return total.detach(), marginals, None
    counts = marginals.new_zeros(*problem.log_init.shape, marginals.shape[-1])
    for t, message in enumerate(messages[:-1]):
        joint = message.detach().unsqueeze(-1) + problem.transition.matrix(message, t)
        counts += shares(joint, -2).mul_(marginals[..., t + 1, None, :])
    return total.detach(), marginals, counts


def log_likelihood(problem: Problem) -> Tensor:
    return forward(problem, SUM, keep=False).total


def decode(problem: Problem, samples: int | None) -> tuple[Tensor, Tensor]:
    """The best path [..., T] and its score; or `samples` draws [samples, ..., T] and the log-likelihood."""
    total, messages, _ = forward(problem, MAX if samples is None else SUM, keep=True)
    return _trace_back(problem, messages, samples), total
