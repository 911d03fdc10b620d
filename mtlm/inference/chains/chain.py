"""Exact inference in a hidden Markov chain of S states z, given T frames of observations x.

Every function takes the same arguments:

    log_init   [..., S]      log weight of the first state
    log_trans  [..., S, S]   log weight from row to column; or a `Transition`
    log_emit   [..., T, S]   log weight of each frame's observation under each state
    lengths    [...]         optional: the frames of each sequence, from 1 to T; later emissions are ignored
    check                    False skips the errors that depend on values

Batch dimensions broadcast. Weights need not be normalised, and -inf forbids. NaN and +inf raise `InputError`. An
impossible sequence has log-likelihood -inf; asking for its states raises `ImpossibleSequenceError`, or with
`check=False` gives paths of -1 and posteriors of 0, which also fill the frames past a sequence's end.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from mtlm.errors import InputError
from mtlm.inference.chains import recursion
from mtlm.inference.chains.problem import Problem, diagnose, prepare
from mtlm.inference.chains.tables import with_marginal_gradient
from mtlm.inference.chains.transitions import Transition
from mtlm.inference.checks import holds
from mtlm.inference.kernels import fused
from mtlm.inference.semirings import MAX


class Decoded(NamedTuple):
    """The result of `viterbi`."""

    path: Tensor
    """[..., T]: argmax over z of P(z, x)."""
    log_prob: Tensor
    """[...]: log P(path, x)."""


class Sampled(NamedTuple):
    """The result of `filter_and_sample`."""

    path: Tensor
    """[..., T]: a draw from P(z | x)."""
    log_likelihood: Tensor
    """[...]: log P(x)."""


class Smoothed(NamedTuple):
    """The result of `forward_backward`."""

    log_likelihood: Tensor
    """[...]: log P(x)."""
    posteriors: Tensor
    """[..., T, S]: P(z_t = j | x)."""
    transitions: Tensor
    """[..., S, S]: the sum over t of P(z_t = i, z_t+1 = j | x)."""


def log_likelihood(
    log_init: Tensor,
    log_trans: Tensor | Transition,
    log_emit: Tensor,
    lengths: Tensor | None = None,
    *,
    check: bool = True,
) -> Tensor:
    """log P(x) [...], differentiable in every weight. An impossible sequence gives -inf and a gradient of 0."""
    problem = prepare(log_init, log_trans, log_emit, lengths, check)
    total = fused.log_likelihood(problem)
    if check:
        _verify(problem, total, allow_impossible=True)
    return total.to(problem.dtype)


def posteriors(
    log_init: Tensor,
    log_trans: Tensor | Transition,
    log_emit: Tensor,
    lengths: Tensor | None = None,
    *,
    check: bool = True,
    differentiable: bool = False,
) -> Tensor:
    """P(z_t = j | x) [..., T, S], as probabilities. With `differentiable` they have a gradient in every weight."""
    with torch.no_grad():
        problem = prepare(log_init, log_trans, log_emit, lengths, check)
        total, marginals, _ = fused.smooth(problem, count=False)
    if check:
        _verify(problem, total)
    if differentiable:
        with_graph = prepare(log_init, log_trans, log_emit, lengths, check=False)
        marginals = with_marginal_gradient(with_graph, log_likelihood, marginals)
    return marginals.to(problem.dtype)


def expected_transitions(
    log_init: Tensor,
    log_trans: Tensor | Transition,
    log_emit: Tensor,
    lengths: Tensor | None = None,
    *,
    check: bool = True,
) -> Tensor:
    """The expected number of moves from state i to state j, [..., S, S].

    For the counts of a large operator in its own layout, take the gradient of `log_likelihood` in its weights.
    """
    return forward_backward(log_init, log_trans, log_emit, lengths, check=check).transitions


@torch.no_grad()
def forward_backward(
    log_init: Tensor,
    log_trans: Tensor | Transition,
    log_emit: Tensor,
    lengths: Tensor | None = None,
    *,
    check: bool = True,
) -> Smoothed:
    """`log_likelihood`, `posteriors` and `expected_transitions` from one pass: the E step of EM."""
    problem = prepare(log_init, log_trans, log_emit, lengths, check)
    total, marginals, counts = fused.smooth(problem, count=True)
    assert counts is not None
    if check:
        _verify(problem, total)
    return Smoothed(total.to(problem.dtype), marginals.to(problem.dtype), counts.to(problem.dtype))


@torch.no_grad()
def viterbi(
    log_init: Tensor,
    log_trans: Tensor | Transition,
    log_emit: Tensor,
    lengths: Tensor | None = None,
    *,
    check: bool = True,
) -> Decoded:
    """The most probable path [..., T] and its joint log probability [...]."""
    problem = prepare(log_init, log_trans, log_emit, lengths, check)
    path, total = fused.decode(problem, None)
    if check:
        _verify(problem, total)
    return Decoded(_blank(problem, path, total), total.to(problem.dtype))


def sample_paths(
    log_init: Tensor,
    log_trans: Tensor | Transition,
    log_emit: Tensor,
    lengths: Tensor | None = None,
    *,
    num_samples: int | None = None,
    check: bool = True,
) -> Tensor:
    """A path [..., T] drawn from P(z | x) with torch's default generator, or `num_samples` of them [N, ..., T]."""
    return filter_and_sample(log_init, log_trans, log_emit, lengths, num_samples=num_samples, check=check).path


@torch.no_grad()
def filter_and_sample(
    log_init: Tensor,
    log_trans: Tensor | Transition,
    log_emit: Tensor,
    lengths: Tensor | None = None,
    *,
    num_samples: int | None = None,
    check: bool = True,
) -> Sampled:
    """`sample_paths` and `log_likelihood` from one pass: the path step of a Gibbs sweep."""
    if num_samples is not None and num_samples < 1:
        raise InputError(f"num_samples must be at least 1, not {num_samples}")
    problem = prepare(log_init, log_trans, log_emit, lengths, check)
    paths, total = fused.decode(problem, num_samples or 1)
    if check:
        _verify(problem, total)
    paths = _blank(problem, paths, total)
    return Sampled(paths if num_samples else paths[0], total.to(problem.dtype))


def _verify(problem: Problem, total: Tensor, allow_impossible: bool = False) -> None:
    """Raise unless `total` is usable. A bad value anywhere spreads to it, so valid input costs one read and no scan."""
    usable = (total if allow_impossible else total.abs()) < torch.inf
    if holds(usable, unknown=True):
        return
    with torch.no_grad():
        peaks = recursion.forward(problem, MAX, keep=False).peaks
        raise diagnose(problem, peaks, allow_impossible)


def _blank(problem: Problem, path: Tensor, total: Tensor) -> Tensor:
    """`path` [..., T] with -1 past the end of each sequence, and throughout one whose `total` [...] is not finite."""
    known = total.abs().unsqueeze(-1) < torch.inf  # `isfinite` is four operations.
    if problem.active is not None:
        known = known & problem.active
    return path.where(known, -1)
