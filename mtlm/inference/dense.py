"""The tuned path for one dense matrix: it tries the fastest pass first, and keeps the first that proves exact."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.inference import recursion
from mtlm.inference.checks import Problem, has_values, holds
from mtlm.inference.chunks import BLOCK, VECTOR, Chunks, chunk_counts
from mtlm.inference.passes import LogPass, Pass, ScaledPass, UnderflowError, UnsettledError, VaryingPass, split_matrices
from mtlm.inference.products import first_maximum, fixed_columns, varying_columns
from mtlm.inference.semirings import MAX, SUM, Semiring, full_precision, gumbel_
from mtlm.inference.transitions import Dense, TimeVarying

Result = TypeVar("Result")

_NOISE_ELEMENTS = 2**24


def applies(problem: Problem, best_path: bool = False) -> bool:
    """Whether this is a dense chain with values to inspect. For the `best_path`, small matrices may vary with time."""
    transition, log_emit = problem.transition, problem.log_emit
    if type(transition) is TimeVarying:
        frames, states = log_emit.shape[-2:]
        suits = best_path and frames >= 8 * BLOCK and states <= VECTOR and transition.batch_shape == log_emit.shape[:-2]
    else:
        suits = type(transition) is Dense
    return suits and log_emit.numel() > 0 and all(map(has_values, (problem.log_init, _weights(problem), log_emit)))


def _weights(problem: Problem) -> Tensor:
    assert isinstance(problem.transition, Dense | TimeVarying)
    return problem.transition.log_weights


def _matrices(problem: Problem, dtype: torch.dtype) -> Tensor:
    """[G, ...]: the transitions once if the batch shares them or if they vary with time, else for each sequence."""
    weights = _weights(problem).to(dtype)
    if isinstance(problem.transition, TimeVarying):
        return weights.unsqueeze(0)
    if problem.transition.batch_shape.numel() > 1:
        weights = weights.expand(*problem.log_init.shape, -1)
    return weights.reshape(-1, *weights.shape[-2:]).contiguous()


def _is_sticky(log_trans: Tensor) -> bool:
    """Whether the chain tends to stay in its state, and so is likely to remember it for long."""
    staying = log_trans.diagonal(0, -2, -1) - SUM.sum(log_trans.detach(), -1)
    return holds(staying.exp().nanmean() > 0.8, unknown=False)


def _solve(problem: Problem, semiring: Semiring, keep: bool, finish: Callable[[Pass], Result]) -> Result:
    """`finish` of the first forward pass that is exact. `finish` may reject a pass too."""
    log_emit = problem.log_emit
    states = log_emit.shape[-1]
    exact = VaryingPass if isinstance(problem.transition, TimeVarying) else LogPass
    attempts: list[tuple[type[Pass], torch.dtype, float]] = [(exact, log_emit.dtype, 1 + states / 36)]
    if semiring is SUM:
        dtypes = dict.fromkeys([log_emit.dtype] if log_emit.device.type == "mps" else [log_emit.dtype, torch.float64])
        attempts[:0] = [(ScaledPass, dtype, 1.0) for dtype in dtypes]
    sticky = exact is LogPass and log_emit.shape[-2] >= 4 * BLOCK and _is_sticky(_weights(problem))
    for kind, dtype, lane_cost in attempts:
        matrices = _matrices(problem, dtype)
        for count in chunk_counts(log_emit, len(matrices), lane_cost, sticky, states < kind.narrow):
            try:
                with full_precision(log_emit.device):
                    return finish(kind(problem, matrices, Chunks(problem, len(matrices), count), semiring, keep))
            except UnsettledError:
                continue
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
        batch, active = (*forward.chunks.batch, size), problem.active
        wider = replace(
            problem,
            log_emit=problem.log_emit.unsqueeze(-3).expand(*batch, -1, -1),
            active=None if active is None else active.unsqueeze(-2).expand(*batch, -1),
        )
        chunks = Chunks(wider, len(matrices), forward.chunks.count)
        noisy = gumbel_(chunks.empty(scores, chunks.length, scores.shape[-1]))
        noisy.unflatten(2, (-1, size, chunks.count)).add_(scores.unflatten(2, (-1, 1, chunks.count)))
        paths.append(_trace_back(wider, noisy, matrices, chunks).movedim(-2, 0))
    return torch.cat(paths), forward.total


def _trace_back(problem: Problem, scores: Tensor, matrices: Tensor, chunks: Chunks) -> Tensor:
    """Paths [..., T] that take, from the end, the best of `scores` [L, G, N, S] plus the weight of moving on."""
    groups, states = len(matrices), scores.shape[-1]
    path = scores.new_empty(*scores.shape[:-1], 1, dtype=torch.long)
    frames, outs = scores.unbind(), path.unbind()
    if isinstance(problem.transition, TimeVarying):
        # Every move past the end of a sequence has log weight 0, so any state can stand for the end.
        columns, end = varying_columns(split_matrices(matrices, chunks)), 0
    else:
        # An extra state, which all states enter at no cost, stands for the end of a sequence.
        columns, end = fixed_columns(frames[0], pad(matrices, (0, 1))), states
    choose = first_maximum(frames[0])

    def advance(steps: range, state: Tensor) -> Tensor:
        for index in steps:
            choose(columns(index, state).add_(frames[index]), outs[index])
            state = chunks.restart(outs[index], index, steps, end)
        return state

    if chunks.scan(advance, torch.full_like(path[0], end), torch.eq, reverse=True):
        return chunks.merge(path).squeeze(-1)
    # The same noise must serve again: a fresh draw would favour the paths whose chunks settle.
    whole = Chunks(problem, groups, 1)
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
