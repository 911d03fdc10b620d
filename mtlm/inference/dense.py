"""The tuned path for one dense matrix: it tries the fastest pass first, and keeps the first that proves exact."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.inference import recursion
from mtlm.inference.checks import Problem, has_values
from mtlm.inference.chunks import BLOCK, Chunks
from mtlm.inference.passes import LogPass, Pass, ScaledPass, UnderflowError, UnsettledError
from mtlm.inference.products import best_source
from mtlm.inference.semirings import MAX, SUM, Semiring, gumbel_
from mtlm.inference.transitions import Dense

Result = TypeVar("Result")

# The cost of dispatching one step's operations, in units of one state of one lane.
_STEP_OVERHEAD = {"cpu": 12_000}
_ACCELERATOR_STEP_OVERHEAD = 1_000_000
_NOISE_ELEMENTS = 2**24


def applies(problem: Problem) -> bool:
    """Whether this is a dense chain with values to inspect."""
    if type(problem.transition) is not Dense or problem.log_emit.numel() == 0:
        return False
    return all(has_values(tensor) for tensor in (problem.log_init, _weights(problem), problem.log_emit))


def _weights(problem: Problem) -> Tensor:
    assert isinstance(problem.transition, Dense)
    return problem.transition.log_weights


def _matrices(problem: Problem, dtype: torch.dtype) -> Tensor:
    """[G, S, S]: one matrix if the batch shares it, else one for each sequence."""
    weights = _weights(problem).to(dtype)
    if problem.transition.batch_shape.numel() > 1:
        weights = weights.expand(*problem.log_init.shape, -1)
    return weights.reshape(-1, *weights.shape[-2:]).contiguous()


def _chunk_length(log_emit: Tensor, lane_cost: float) -> int:
    """The length that balances the overhead of each step against the frames that each chunk runs twice."""
    overhead = _STEP_OVERHEAD.get(log_emit.device.type, _ACCELERATOR_STEP_OVERHEAD)
    return max(2 * BLOCK, int(math.sqrt(BLOCK * log_emit.numel() * lane_cost / overhead)))


def _solve(problem: Problem, semiring: Semiring, keep: bool, finish: Callable[[Pass], Result]) -> Result:
    """`finish` of the first forward pass that is exact. `finish` may reject a pass too."""
    log_emit = problem.log_emit
    frames, states = log_emit.shape[-2:]
    attempts: list[tuple[type[Pass], torch.dtype, float]] = [(LogPass, log_emit.dtype, 1 + states / 12)]
    if semiring is SUM:
        dtypes = dict.fromkeys([log_emit.dtype] if log_emit.device.type == "mps" else [log_emit.dtype, torch.float64])
        attempts[:0] = [(ScaledPass, dtype, 1 + states / 256) for dtype in dtypes]
    for kind, dtype, lane_cost in attempts:
        matrices, length = _matrices(problem, dtype), _chunk_length(log_emit, lane_cost)
        while True:
            chunks = Chunks(problem, len(matrices), length)
            try:
                return finish(kind(problem, matrices, chunks, semiring, keep))
            except UnsettledError:
                # With few chunks left, a failed attempt would cost about as much as a single chunk.
                length = 8 * length if chunks.count >= 8 * 12 else frames
            except UnderflowError:
                break
    raise AssertionError("a log-space pass in one chunk cannot fail")


def smooth(problem: Problem, count: bool) -> tuple[Tensor, Tensor, Tensor | None]:
    """The log-likelihood, the posteriors and, if `count`, the expected transitions."""
    total, marginals, counts = _solve(problem, SUM, True, lambda forward: (forward.total, *forward.smooth(count)))
    return total, marginals, counts


def decode(problem: Problem, samples: int | None) -> tuple[Tensor, Tensor]:
    """The best path [..., T] and its score; or `samples` draws [samples, ..., T] and the log-likelihood."""
    forward = _solve(problem, MAX if samples is None else SUM, True, lambda forward: forward)
    scores, matrices = forward.decode(forward.filtered), _matrices(problem, forward.matrix.dtype)
    if samples is None:
        return _trace_back(problem, scores, matrices, forward.chunks), forward.total
    paths, block = [], max(1, _NOISE_ELEMENTS // scores.numel())
    for start in range(0, samples, block):
        # The draws of one sequence become neighbours in a larger batch.
        size = min(block, samples - start)
        wider = replace(
            problem,
            log_emit=problem.log_emit.unsqueeze(-3).expand(*forward.chunks.batch, size, -1, -1),
            active=None
            if problem.active is None
            else problem.active.unsqueeze(-2).expand(*forward.chunks.batch, size, -1),
        )
        chunks = Chunks(wider, len(matrices), forward.chunks.wanted_length)
        noisy = gumbel_(chunks.empty(scores, chunks.length, scores.shape[-1]))
        noisy.unflatten(2, (-1, size, chunks.count)).add_(scores.unflatten(2, (-1, 1, chunks.count)))
        paths.append(_trace_back(wider, noisy, matrices, chunks).movedim(-2, 0))
    return torch.cat(paths), forward.total


def _trace_back(problem: Problem, scores: Tensor, matrices: Tensor, chunks: Chunks) -> Tensor:
    """Paths [..., T] that take, from the end, the best of `scores` [L, G, N, S] plus the weight of moving on."""
    groups, states = matrices.shape[:2]
    path = scores.new_empty(*scores.shape[:-1], 1, dtype=torch.long)
    frames, outs = scores.unbind(), path.unbind()
    resets = None if chunks.outside is None else chunks.outside.unbind()
    # An extra state, which all states enter at no cost, stands for the end of a sequence.
    choose = best_source(frames[0], pad(matrices, (0, 1)))

    def advance(steps: range, state: Tensor) -> Tensor:
        for index in steps:
            choose(frames[index], state, outs[index])
            state = outs[index] if resets is None else outs[index].masked_fill_(resets[index], states)
        return state

    if chunks.scan(advance, torch.full_like(path[0], states), torch.eq, reverse=True):
        return chunks.merge(path).squeeze(-1)
    # The same noise must serve again: a fresh draw would favour the paths whose chunks settle.
    whole = Chunks(problem, groups, chunks.frames)
    return _trace_back(problem, whole.split(chunks.merge(scores)), matrices, whole)


def log_likelihood(problem: Problem) -> Tensor:
    total: Tensor = _LogLikelihood.apply(problem.log_init, _weights(problem), problem.log_emit, problem)
    return total


class _LogLikelihood(torch.autograd.Function):
    """The gradients are the posteriors and the expected transitions, so no graph is kept through time."""

    @staticmethod
    def forward(ctx: Any, log_init: Tensor, log_trans: Tensor, log_emit: Tensor, problem: Problem) -> Tensor:
        ctx.save_for_backward(log_init, log_trans, log_emit)
        ctx.active, ctx.dtype = problem.active, problem.dtype
        return _solve(problem, SUM, False, lambda forward: forward.total)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        (gradient,), inputs, needed = gradients, ctx.saved_tensors, ctx.needs_input_grad
        log_init, log_trans, log_emit = inputs
        problem = Problem(log_init, Dense(log_trans), log_emit, ctx.active, ctx.dtype)
        if torch.is_grad_enabled():
            # A second derivative is wanted, and only the reference recursion has one.
            inputs = [tensor.view_as(tensor) for tensor in inputs]
            problem = replace(problem, log_init=inputs[0], transition=Dense(inputs[1]), log_emit=inputs[2])
            total = recursion.forward(problem, SUM, keep=False).total
            wanted = [tensor for tensor, need in zip(inputs, needed, strict=False) if need]
            found = iter(torch.autograd.grad(total, wanted, gradient.to(total), create_graph=True, allow_unused=True))
            return tuple(next(found) if need else None for need in needed)
        _, marginals, counts = smooth(problem, count=needed[1])
        marginals = marginals * (weight := gradient[..., None, None])
        return (
            marginals[..., 0, :],
            None if counts is None else (counts * weight).sum_to_size(log_trans.shape),
            marginals,
            None,
        )
