"""The k best paths of a hidden Markov chain, by a Viterbi recursion that keeps k paths into each state.

Shapes: T frames, S states, and `...` for the batch.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.errors import InputError
from mtlm.inference.chains.problem import Problem
from mtlm.inference.semirings import finite_max


@torch.no_grad()
def best_paths(problem: Problem, k: int) -> Tensor:
    """[k, ..., T], the best first. A step costs S * S * k.

    -1 fills the frames past a sequence's end, and the whole of each path beyond those that it allows.
    """
    if k < 1:
        raise InputError(f"k must be at least 1, not {k}")
    transition = problem.transition
    log_emit = problem.log_emit
    frames, states = log_emit.shape[-2:]
    active = torch.ones_like(log_emit[..., 0], dtype=torch.bool) if problem.active is None else problem.active

    # Entry `state * k + rank` is the path of that rank among those into that state.
    first = (problem.log_init + log_emit[..., 0, :]).unsqueeze(-1)
    scores = pad(first, (0, k - 1), value=-torch.inf).flatten(-2)  # [..., S * k]
    own_entry = torch.arange(states * k, device=scores.device)
    sources = []
    for t in range(1, frames):
        if t == 1 or transition.num_steps is not None:
            moves = transition.matrix(scores, t - 1).mT.repeat_interleave(k, -1)  # [..., S, S * k]
        scores = scores - finite_max(scores)  # so that precision does not fall as the sequence grows
        best, source = (scores.unsqueeze(-2) + moves).topk(k)  # [..., S, k]
        scores = (best + log_emit[..., t, :, None]).flatten(-2).where(active[..., t, None], scores)
        sources.append(source.flatten(-2).where(active[..., t, None], own_entry))

    totals, last = scores.topk(k)  # [..., k]
    entries = [last]
    for source in reversed(sources):
        entries.append(source.gather(-1, entries[-1]))
    paths = torch.stack(entries[::-1], -1) // k  # [..., k, T]
    return paths.where(active.unsqueeze(-2) & (totals > -torch.inf).unsqueeze(-1), -1).movedim(-2, 0)


def best_combinations(scores: Tensor) -> Tensor:
    """The k best ways to choose one of k options in each of G independent groups, by their `scores` [k, ..., G].

    Returns the chosen options [k, ..., G], the best first.
    """
    k = len(scores)
    totals, *others = scores.movedim(0, -1).unbind(-2)  # each [..., k]
    chosen = torch.arange(k, device=scores.device).expand_as(totals).unsqueeze(-1)  # [..., k, groups so far]
    for group in others:
        totals, pair = (totals.unsqueeze(-1) + group.unsqueeze(-2)).flatten(-2).topk(k)
        pair = pair.unsqueeze(-1)
        chosen = torch.cat([chosen.take_along_dim(pair // k, -2), pair % k], -1)
    return chosen.movedim(-2, 0)
