"""The tuned path for one dense matrix: it tries the fastest pass first, and keeps the first that proves exact."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.inference.chains import recursion
from mtlm.inference.chains.problem import Problem
from mtlm.inference.chains.transitions import Dense, TimeVarying
from mtlm.inference.checks import has_values
from mtlm.inference.dense import folding
from mtlm.inference.dense.chunks import VECTOR, Chunks, chunk_counts
from mtlm.inference.dense.passes import (
    LogPass,
    Pass,
    ScaledPass,
    UnderflowError,
    UnsettledError,
    VaryingPass,
    split_matrices,
)
from mtlm.inference.dense.products import first_maximum, fixed_columns, varying_columns
from mtlm.inference.dense.stepping import stepping
from mtlm.inference.dense.survey import Survey, survey
from mtlm.inference.semirings import MAX, SUM, Semiring, full_precision, gumbel_

Result = TypeVar("Result")

_NOISE_ELEMENTS = 2**24
_TERMS_TO_SCALE = 5_000_000
"""From here on, Viterbi on a CPU repays the change to probabilities."""


def applies(problem: Problem, best_path: bool = False) -> bool:
    """Whether this is a dense chain with values to inspect. For the `best_path`, small matrices may vary with time."""
    transition, log_emit = problem.transition, problem.log_emit
    if type(transition) is TimeVarying:
        frames, states = log_emit.shape[-2:]
        suits = best_path and frames >= 128 and states <= VECTOR and transition.batch_shape == log_emit.shape[:-2]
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


def _attempts(problem: Problem, semiring: Semiring, seen: Survey) -> list[tuple[type[Pass], torch.dtype]]:
    """The kinds of pass to try, the fastest first. The last cannot fail."""
    log_emit, dtype = problem.log_emit, problem.log_emit.dtype
    if isinstance(problem.transition, TimeVarying):
        return [(VaryingPass, dtype)]
    if semiring is SUM:
        scaled = [dtype] if log_emit.device.type == "mps" else [dtype, torch.float64]
    else:
        large = log_emit.is_cpu and log_emit.shape[-1] >= 8 and log_emit.numel() * log_emit.shape[-1] >= _TERMS_TO_SCALE
        # A forbidden move would too often leave a state with no weight, and so the pass without its proof.
        scaled = [dtype] if large and seen.widest < math.inf else []
    return [*((ScaledPass, each) for each in dict.fromkeys(scaled)), (LogPass, dtype)]


def _cost(kind: type[Pass], matrices: Tensor, semiring: Semiring, lanes: int) -> float:
    """Of one step. An accelerator is taken to launch as slowly as a CPU, and to work a hundred times as fast."""
    return kind.cost(matrices, semiring, lanes if matrices.is_cpu else lanes // 100)


def _solve(
    problem: Problem,
    semiring: Semiring,
    keep: bool,
    finish: Callable[[Pass], Result],
    fold: Callable[[Problem, Tensor, Survey], Result] | None = None,
) -> Result:
    """`finish` of the first forward pass that is exact. `finish` may reject a pass too.

    `fold` gives the same result in place of a pass in probabilities in one chunk.
    """
    (*batch, frames, states), seen = problem.log_emit.shape, survey(problem)
    if semiring is MAX:  # A maximum forgets by leaps, so the slowest lane takes longer.
        seen = seen._replace(memory=max(seen.memory, 32))
    for kind, dtype in _attempts(problem, semiring, seen):
        matrices = _matrices(problem, dtype)
        lanes, cost = math.prod(batch) // len(matrices), partial(_cost, kind, matrices, semiring)
        for count in chunk_counts(frames, lanes, seen.memory, cost, states < kind.narrow(semiring)):
            if kind is ScaledPass and semiring is MAX and lanes * count < 2 * VECTOR:
                break
            try:
                with full_precision(matrices.device):
                    if fold and kind is ScaledPass and count == 1 and folding.worth_folding(problem, matrices):
                        return fold(problem, matrices, seen)
                    chunks = Chunks(problem, len(matrices), count, seen)
                    return finish(kind(problem, matrices, chunks, semiring, keep))
            except UnsettledError:
                continue
            except UnderflowError:
                break
    raise AssertionError("a log-space pass in one chunk cannot fail")


def smooth(problem: Problem, count: bool) -> tuple[Tensor, Tensor, Tensor | None]:
    """The log-likelihood, the posteriors and, if `count`, the expected transitions."""
    fold = None if count else folding.smooth
    return _solve(problem, SUM, True, lambda forward: (forward.total, *forward.smooth(count)), fold)


def decode(problem: Problem, samples: int | None) -> tuple[Tensor, Tensor]:
    """The best path [..., T] and its score; or `samples` draws [samples, ..., T] and the log-likelihood."""
    forward = _solve(problem, MAX if samples is None else SUM, True, lambda forward: forward)
    matrices = _matrices(problem, forward.matrix.dtype)
    if samples is None:
        weights = forward.matrix if isinstance(forward, ScaledPass) else matrices
        return _trace_back(problem, forward.filtered, weights, forward.chunks, type(forward)), forward.total
    scores = forward.decode(forward.filtered)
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
        chunks = Chunks(wider, len(matrices), forward.chunks.count, forward.chunks.survey)
        noisy = gumbel_(chunks.empty(scores, chunks.length, scores.shape[-1]))
        noisy.unflatten(2, (-1, size, chunks.count)).add_(scores.unflatten(2, (-1, 1, chunks.count)))
        paths.append(_trace_back(wider, noisy, matrices, chunks, LogPass).movedim(-2, 0))
    return torch.cat(paths), forward.total


def _trace_back(problem: Problem, scores: Tensor, matrices: Tensor, chunks: Chunks, kind: type[Pass]) -> Tensor:
    """Paths [..., T] that take, from the end, the best of `scores` [L, G, N, S] with the weight of moving on.

    `scores` and `matrices` are weights as in a pass of this `kind`.
    """
    groups, ways = len(matrices), torch.empty_like(scores[0])
    path = scores.new_empty(*scores.shape[:-1], 1, dtype=torch.long)
    if isinstance(problem.transition, TimeVarying):
        # Every move past the end of a sequence has log weight 0, so any state can stand for the end.
        columns, end = varying_columns(ways, split_matrices(matrices, chunks)), 0
    else:
        # An extra state, which all states enter at no cost, stands for the end of a sequence.
        columns, end = fixed_columns(ways, pad(matrices, (0, 1), value=kind.one)), scores.shape[-1]
    choose, weigh = first_maximum(ways), kind.weigh

    def advance(steps: range, state: Tensor) -> Tensor:
        block, restarts, chosen = slice(steps[-1], steps[0] + 1), chunks.restarts(steps), []
        state = state.reshape(-1)
        for index, frame in zip(steps, reversed(scores[block].unbind()), strict=True):
            columns(index, state)
            weigh(ways, frame)
            state = choose()
            if index in restarts:
                state.masked_fill_(chunks.outside[index].flatten(), end)  # type: ignore[index]
            chosen.append(state)
        torch.stack(chosen[::-1], out=path[block].flatten(1))
        return state.view_as(path[0])

    with stepping(4 * ways.numel()):
        settled = chunks.scan(advance, torch.full_like(path[0], end), torch.eq, reverse=True)
    if settled:
        return chunks.merge(path).squeeze(-1)
    # The same noise must serve again: a fresh draw would favour the paths whose chunks settle.
    whole = Chunks(problem, groups, 1, chunks.survey)
    return _trace_back(problem, whole.split(chunks.merge(scores)), matrices, whole, kind)


def log_likelihood(problem: Problem) -> Tensor:
    total: Tensor = _LogLikelihood.apply(problem.log_init, _weights(problem), problem.log_emit, problem)
    return total


class _LogLikelihood(torch.autograd.Function):
    """The gradients are the posteriors and the expected transitions, so no graph is kept through time."""

    @staticmethod
    def forward(ctx: Any, log_init: Tensor, log_trans: Tensor, log_emit: Tensor, problem: Problem) -> Tensor:
        ctx.save_for_backward(log_init, log_trans, log_emit)
        ctx.active, ctx.dtype = problem.active, problem.dtype
        return _solve(problem, SUM, False, lambda forward: forward.total, folding.log_likelihood)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        (gradient,), inputs, needed = gradients, ctx.saved_tensors, ctx.needs_input_grad
        log_init, log_trans, log_emit = inputs
        problem = Problem(log_init, Dense(log_trans), log_emit, ctx.active, ctx.dtype)
        if torch.is_grad_enabled():
            inputs = [tensor.view_as(tensor) for tensor in inputs]
            problem = replace(problem, log_init=inputs[0], transition=Dense(inputs[1]), log_emit=inputs[2])
            return *recursion.gradients_with_graph(problem, inputs, gradient), None
        _, marginals, counts = smooth(problem, count=needed[1])
        marginals = marginals * (weight := gradient[..., None, None])
        return (
            marginals[..., 0, :],
            None if counts is None else (counts * weight).sum_to_size(log_trans.shape),
            marginals,
            None,
        )
