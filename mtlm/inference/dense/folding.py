"""A dense chain that is not worth chunking, run from both ends at once: each operation then takes two steps."""

from dataclasses import replace

import torch
from torch import Tensor

from mtlm.inference.chains import recursion
from mtlm.inference.chains.problem import Problem
from mtlm.inference.dense.chunks import BothEnds
from mtlm.inference.dense.passes import ScaledPass
from mtlm.inference.dense.survey import Survey
from mtlm.inference.matmul import matmul, suits_onednn
from mtlm.inference.memory import fresh
from mtlm.inference.semirings import SUM

_FEWEST_FRAMES = 64


def worth_folding(problem: Problem, matrices: Tensor) -> bool:
    """Whether the sequences are long and equal in length, and a step's overhead outweighs its work."""
    terms = problem.log_init.numel() * matrices.shape[-1]
    return problem.active is None and problem.log_emit.shape[-2] >= _FEWEST_FRAMES and not suits_onednn(matrices, terms)


def log_likelihood(problem: Problem, matrices: Tensor, seen: Survey) -> Tensor:
    """[...]. The two ends meet in the middle."""
    half = (problem.log_emit.shape[-2] - 1) // 2
    run = _run(problem, matrices, seen, half, keep=False)
    before, after = (run.onward.log() + run.trans_shift).reshape(2, *problem.log_init.shape)
    middle = problem.log_emit[..., half:-half, :].to(before.dtype, copy=True)
    middle[..., -1, :] += after
    return run.total.sum(0) + recursion.forward(replace(problem, log_init=before, log_emit=middle), SUM, False).total


def smooth(problem: Problem, matrices: Tensor, seen: Survey) -> tuple[Tensor, Tensor, None]:
    """The log-likelihood and the posteriors. The two ends pass each other."""
    frames = problem.log_emit.shape[-2]
    run = _run(problem, matrices, seen, frames, keep=True)
    forward, backward = run.filtered.movedim(0, 2).chunk(2)
    marginals, moves = fresh(forward, *forward.shape), run.matrix.chunk(2)[1]
    for start in range(0, frames - 1, run.chunks.block):
        own = slice(start, min(start + run.chunks.block, frames - 1))
        following = backward[:, :, frames - 1 - own.stop : frames - 1 - start].flip(2)
        future = matmul(following.flatten(1, 2), moves).unflatten(1, following.shape[1:3])
        run.posteriors(future, forward[:, :, own], marginals[:, :, own])
    run.posteriors(torch.ones_like(forward[:, :, -1]), forward[:, :, -1], marginals[:, :, -1])
    return run.total[0], marginals.view(problem.log_emit.shape), None


def _run(problem: Problem, matrices: Tensor, seen: Survey, steps: int, keep: bool) -> ScaledPass:
    log_init, log_emit = problem.log_init, problem.log_emit
    shaped = log_emit[..., :steps, :].expand(2, *log_init.shape[:-1], -1, -1)
    both = replace(problem, log_init=torch.stack([log_init, torch.zeros_like(log_init)]), log_emit=shaped)
    return ScaledPass(
        both, torch.cat([matrices, matrices.mT]), BothEnds(both, len(matrices), seen, log_emit), SUM, keep
    )
