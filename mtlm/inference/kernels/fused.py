"""A chain's log-likelihood, posteriors and paths by the kernels where they apply, and else by the tensor program.

A *chain* is an HMM, which a `Problem` holds with its evidence. The *kernels* are compiled loops (numba on a CPU, Triton
on CUDA), and the *tensor program* is the same recursion in plain torch.

`log_likelihood`, `smooth` and `decode` give the results of their namesakes in `mtlm.inference.chains.recursion`.

Shapes: a batch `...` that is flattened to B sequences of T frames, and S states.
"""

from dataclasses import replace

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from mtlm.inference.chains import recursion
from mtlm.inference.chains.problem import Problem
from mtlm.inference.chains.structured import Product
from mtlm.inference.chains.transitions import Dense, Tabled, TimeVarying, layers_of
from mtlm.inference.checks import branches_on_sizes, may_need_gradient
from mtlm.inference.kernels import library, self_check, trials
from mtlm.inference.kernels.dense import DenseSteps
from mtlm.inference.kernels.layered import LayeredSteps

# The limits of the Triton kernels are set by hand.
_MOST_WIDTH = 512
"""The most edges into one node."""
_MOST_STATES = 8192
"""A frame's message must fit the registers."""
_MOST_EDGES = 512 * 512
"""A sequence has one multiprocessor, so larger steps are better spread over the GPU by torch."""


def log_likelihood(problem: Problem) -> Tensor:
    """log P(x) [...], differentiable any number of times."""
    steps = _steps(problem)
    if steps is None:
        return recursion.log_likelihood(_as_product(problem))
    evidence = _evidence(problem)
    # A view that is made with gradients switched off may still claim to need one.
    tracked = torch.is_grad_enabled() or torch.jit.is_tracing()
    keep = tracked and any(may_need_gradient(table) for table in (*evidence, *steps[:2]))
    total, _ = steps.forward(*evidence, best=False, keep=keep)
    return total.view(problem.log_emit.shape[:-2])


def smooth(problem: Problem, count: bool) -> tuple[Tensor, Tensor, Tensor | None]:
    """The log-likelihood [...], the posteriors [..., T, S] and, if `count`, the expected transitions [..., S, S]."""
    steps = _steps(problem, layered=not count)
    if steps is None:
        return recursion.smooth(problem if count else _as_product(problem), count)
    *batch, _, states = problem.log_emit.shape
    total, messages = steps.forward(*_evidence(problem), best=False, keep=True)
    posteriors, counts = steps.smooth(messages, count)
    transitions = None if counts is None else counts.sum(1).view(*batch, states, states)
    return total.view(batch), posteriors.view(problem.log_emit.shape), transitions


def decode(problem: Problem, samples: int | None) -> tuple[Tensor, Tensor]:
    """The best path [..., T] and its score; or `samples` draws [samples, ..., T] and the log-likelihood."""
    steps = _steps(problem)
    if steps is None:
        return recursion.decode(problem if samples is None else _as_product(problem), samples)
    *batch, frames, _ = problem.log_emit.shape
    total, messages = steps.forward(*_evidence(problem), best=samples is None, keep=True)
    paths = steps.trace_back(messages, samples).view(-1, *batch, frames)
    return paths[0] if samples is None else paths, total.view(batch)


def _evidence(problem: Problem) -> tuple[Tensor, Tensor]:
    """`log_init` [B, S] and `log_emit` [B, T, S], with the batch flattened."""
    frames, states = problem.log_emit.shape[-2:]
    return problem.log_init.reshape(-1, states), problem.log_emit.reshape(-1, frames, states)


@branches_on_sizes
def _steps(problem: Problem, layered: bool = True) -> DenseSteps | LayeredSteps | None:
    """The transitions in a form that the kernels take, or None. A subclass may step otherwise, so it is left alone."""
    log_emit = problem.log_emit
    backend = library.backend(log_emit)
    *batch, frames, _ = log_emit.shape
    if backend is None or frames < 2 or log_emit.numel() == 0:
        return None
    if problem.active is None:
        lengths = log_emit.new_full((), frames, dtype=torch.long).expand(batch).flatten()
    else:
        lengths = problem.active.sum(-1).clamp_min(1).flatten()

    steps: DenseSteps | LayeredSteps
    if type(problem.transition) in (Dense, TimeVarying, Tabled):
        steps = _dense_steps(problem, lengths)
    elif layered and (layers := layers_of(problem.transition)) is not None:
        steps = LayeredSteps.of(layers, batch, lengths, log_emit)
    else:
        return None

    # The operators have no forward-mode derivative.
    if any(unpack_dual(table).tangent is not None for table in (problem.log_init, log_emit, *steps[:2])):
        return None
    return steps if backend == "numba" or _suits_triton(steps, log_emit) else None


def _dense_steps(problem: Problem, lengths: Tensor) -> DenseSteps:
    """Each matrix is held once, however many sequences share it."""
    transition = problem.transition
    *batch, _, states = problem.log_emit.shape
    if isinstance(transition, Tabled):
        matrices = transition.table
        which = transition.index.long()
    else:
        assert isinstance(transition, Dense | TimeVarying)
        by_step = transition.log_weights.unsqueeze(-3) if isinstance(transition, Dense) else transition.log_weights
        matrices = by_step.reshape(-1, states, states)
        which = torch.arange(matrices.shape[0], device=matrices.device).view(by_step.shape[:-2])
    which = which.expand(*batch, -1).reshape(-1, which.shape[-1])
    return DenseSteps(matrices.to(problem.log_emit.dtype), which, lengths)


def _suits_triton(steps: DenseSteps | LayeredSteps, log_emit: Tensor) -> bool:
    """Whether the step is small enough for the Triton kernels, and they are right for its size on this device."""
    states = int(log_emit.shape[-1])
    if isinstance(steps, DenseSteps):
        return states <= _MOST_WIDTH and self_check.passes(trials.dense, log_emit.device, log_emit.dtype, states)
    width = max(steps.shapes[::2])
    if width > _MOST_WIDTH or states > _MOST_STATES or steps.sources.shape[0] > _MOST_EDGES:
        return False
    if torch.are_deterministic_algorithms_enabled():
        return False  # The backward pass adds atomically, in no fixed order.
    return self_check.passes(trials.layered, log_emit.device, log_emit.dtype, states, width)


def _as_product(problem: Problem) -> Problem:
    """For the tensor program's sums: a matrix that is too large for the Triton kernels steps by a matrix product."""
    transition = problem.transition
    if type(transition) is not Dense or transition.num_states <= _MOST_WIDTH:
        return problem
    return replace(problem, transition=Product(transition.log_weights))
