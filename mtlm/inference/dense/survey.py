"""One look at a dense chain, by which its passes are planned. A wrong guess costs time, and changes no result."""

import math
from typing import NamedTuple

import torch

from mtlm.inference.chains.problem import Problem
from mtlm.inference.chains.transitions import Dense
from mtlm.inference.checks import read
from mtlm.inference.semirings import SUM

_USUAL_MEMORY = 24


class Survey(NamedTuple):
    """The distances are in nats."""

    lengths: list[int]
    """Of the sequences, in any order."""
    memory: int = _USUAL_MEMORY
    """A guess at the steps in which the chain forgets its start, to within rounding."""
    top: float = 0.0
    """The greatest emission."""
    best_below: float = math.inf
    """How far below that a frame's best state lies, at worst, in a sample of frames."""
    mean_below: float = math.inf
    """The same for the mean of a frame's states."""
    least_below: float = math.inf
    """The same for a frame's worst state."""
    widest: float = math.inf
    """How far the least transition lies below the greatest total of a row."""


def survey(problem: Problem) -> Survey:
    """It costs the host one read."""
    log_emit, active, (frames, states) = problem.log_emit.detach(), problem.active, problem.log_emit.shape[-2:]
    if not isinstance(problem.transition, Dense) or states == 1:
        return Survey([frames] if active is None else read(active.sum(-1).flatten())[0])
    log_trans, top = problem.transition.log_weights.detach().to(log_emit.dtype), log_emit.amax()
    sample = log_emit[..., :: max(1, log_emit.shape[:-1].numel() // 128), :].contiguous()
    staying = log_trans.diagonal(0, -2, -1)
    leaving = SUM.sum(log_trans.diagonal_scatter(torch.full_like(staying, -torch.inf), 0, -2, -1), -1)
    facts = [
        (staying - leaving).nan_to_num_().clamp_(-30, 30).mean(),
        sample.diff().nan_to_num_().clamp_(-30, 30).square_().mean(),
        top,
        sample.amax(-1).amin(),
        sample.mean(-1).amin(),
        sample.amin(),
        staying.logaddexp(leaving).amax() - log_trans.amin(),
    ]
    numbers, *lengths = read(torch.stack(facts), *(() if active is None else [active.sum(-1).flatten()]))
    stickiness, spread, highest, *lows, widest = numbers
    # The log odds of two states walk at random, in steps that the emissions set, until they make up for a change.
    barrier = max(stickiness + math.log(states - 1), 0)
    memory = int(12 + 6 * barrier + 4 * barrier**2 / max(spread / 2, 1))
    best, mean, least = (highest - low for low in lows)
    return Survey(lengths[0] if lengths else [frames], memory, highest, best, mean, least, widest)
