"""A hidden Markov chain as a `LogLinear` model, which gives its entropy, KL divergences and differentiable marginals.

Shapes: T frames, S states, and `...` for the batch.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from mtlm.inference.chains import recursion
from mtlm.inference.chains.problem import Problem
from mtlm.inference.chains.transitions import Dense, TimeVarying
from mtlm.inference.loglinear import LogLinear, Tables


def chain_tables(problem: Problem, log_likelihood: Callable[..., Tensor], by_step: bool = False) -> LogLinear:
    """The tables are the emissions, the initial weights and the transitions, which are written out as matrices.

    There is a matrix for each step if they vary with time, or with `by_step`. `log_likelihood` is that of
    `chains.chain`, which itself needs this function.
    """
    log_emit = problem.log_emit
    *batch, frames, states = log_emit.shape
    transition = problem.transition
    lengths = torch.full(batch, frames, device=log_emit.device) if problem.active is None else problem.active.sum(-1)
    varies = by_step or transition.num_steps is not None

    if isinstance(transition, TimeVarying):
        matrices = transition.log_weights
    elif isinstance(transition, Dense):
        matrices = transition.log_weights.unsqueeze(-3)
    else:
        steps = range(1 if transition.num_steps is None else transition.num_steps)
        each = [transition.matrix(log_emit, t) for t in steps]
        matrices = torch.stack(each, -3) if each else log_emit.new_zeros(0, states, states)
    matrices = matrices.expand(*batch, frames - 1 if varies else 1, states, states)

    def log_normaliser(tables: Tables, twice: bool) -> Tensor:
        emissions, initial, moves = tables
        return log_likelihood(initial, TimeVarying(moves) if varies else moves.squeeze(-3), emissions, lengths.clone())

    return LogLinear([log_emit, problem.log_init, matrices], log_normaliser, [lengths])


def with_marginal_gradient(problem: Problem, log_likelihood: Callable[..., Tensor], marginals: Tensor) -> Tensor:
    """The chain's `marginals` [..., T, S], joined to the autograd graph of its weights."""
    if not torch.is_grad_enabled():
        return marginals
    if isinstance(problem.transition, Dense | TimeVarying):
        return chain_tables(problem, log_likelihood).marginals(marginals)

    # An operator's weights are hidden, and its matrices may be huge. Its own steps have a second derivative.
    if not recursion.log_likelihood(problem).requires_grad:
        return marginals
    log_emit = problem.log_emit + torch.zeros_like(problem.log_emit, requires_grad=True)
    total = recursion.log_likelihood(replace(problem, log_emit=log_emit))
    return torch.autograd.grad(total.sum(), log_emit, create_graph=True)[0].to(marginals.dtype)
