"""The forward pass, backward pass and trace-back of a dense chain, as `torch.library` operators with a gradient.

A dense chain is an HMM with a full matrix of transitions. The log weight of the states s_0, s_1, ... is

    log_init[s_0] + sum over t of log_emit[t, s_t] + sum over t of matrices[which[t], s_t, s_t+1].

The forward *message* of a frame and a state is the logsumexp, or with `best` the maximum, over the paths that end
there.

For B sequences of up to T frames and S states, the operators take these arguments:

    log_init  [B, S]           the log weight of the first state
    log_emit  [B, T, S]        the log-likelihood of each frame under each state
    matrices  [U, S, S]        log weights, from row to column
    which     [B, T - 1 or 1]  the matrix of each step
    lengths   [B]              from 1 to T
    messages  [B, T, S]        the forward messages, each less a constant, as `forward` gives them

Each operator has three functions: one allocates its results, one runs `numba_dense` or `numba_small`, and one launches
`triton_dense`.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mtlm.inference.chains import recursion
from mtlm.inference.chains.problem import prepare
from mtlm.inference.chains.transitions import Tabled
from mtlm.inference.kernels import library
from mtlm.inference.kernels.tiling import Tiling
from mtlm.inference.semirings import exp_, finite_max, full_precision

# For the CPU, all set by hand from timings.
_ROWS_AT_ONCE = 16
"""The sequences that share a matrix and go through time together."""
_FEW_STATES = 6
_MANY_SEQUENCES = 8
"""With so few states and so many sequences, a vector is better filled with sequences."""
_TERMS_PER_EXP = 32
"""An `exp` or `log`, with what goes with it, takes as long as so many multiply-adds."""


class DenseSteps(NamedTuple):
    """A chain's transitions, with the operators' arguments in their order."""

    matrices: Tensor
    which: Tensor
    lengths: Tensor

    def forward(self, log_init: Tensor, log_emit: Tensor, best: bool, keep: bool) -> tuple[Tensor, Tensor]:
        """The log-likelihood [B], or the `best` path's score; and the messages, which are [B, 0, S] unless `keep`.

        A weight that is NaN or +inf makes the total NaN.
        """
        return forward(log_init, log_emit, *self, best, keep)

    def smooth(self, messages: Tensor, count: bool) -> tuple[Tensor, Tensor | None]:
        """The posteriors [B, T, S] and, if `count`, the expected transitions [B, T - 1 or 1, S, S]."""
        posteriors, counts = backward(messages, *self, count)
        return posteriors, counts if count else None

    def trace_back(self, messages: Tensor, samples: int | None) -> Tensor:
        """The best path [1, B, T] through messages of maxima, or draws [samples, B, T]. They are 0 past the end."""
        uniforms = None if samples is None else messages.new_empty(samples, *messages.shape[:2]).uniform_()
        return trace_back(messages, *self, uniforms)


def _forward_results(
    log_init: Tensor, log_emit: Tensor, matrices: Tensor, which: Tensor, lengths: Tensor, best: bool, keep: bool
) -> tuple[Tensor, Tensor]:
    size, frames, states = log_emit.shape
    return log_emit.new_empty(size), log_emit.new_zeros(size, frames if keep else 0, states)


def _backward_results(
    messages: Tensor, matrices: Tensor, which: Tensor, lengths: Tensor, count: bool
) -> tuple[Tensor, Tensor]:
    size, _, states = messages.shape
    return messages.new_zeros(messages.shape), messages.new_zeros(size, which.shape[1] if count else 0, states, states)


def _trace_back_results(
    messages: Tensor, matrices: Tensor, which: Tensor, lengths: Tensor, uniforms: Tensor | None
) -> Tensor:
    return lengths.new_zeros(1 if uniforms is None else uniforms.shape[0], *messages.shape[:2])


def _is_small(frames: int, matrices: Tensor, which: Tensor) -> bool:
    """Whether the batch is for `numba_small`, which counts the frames in floats."""
    size, steps = which.shape
    return matrices.shape[1] <= _FEW_STATES and size >= _MANY_SEQUENCES and steps == 1 and frames < 2**24


def _run_small(name: str, frames: int, matrices: Tensor, size: int, arguments: Sequence[Any]) -> None:
    """Run the loop `name` of `numba_small` on a batch of this `size`."""
    from mtlm.inference.kernels import compiled, numba_small, simd

    states = matrices.shape[1]
    lanes = simd.BYTES // matrices.element_size()

    def scratch() -> list[Tensor]:
        # One thread's work space, with a sequence in each lane: two [S, S, lanes], three [S, lanes] and one [lanes].
        by_move = matrices.new_zeros(2, states, states, lanes)
        return [*by_move, *matrices.new_zeros(3, states, lanes), matrices.new_zeros(lanes)]

    terms = _TERMS_PER_EXP * size * frames * states**2
    compiled.run_batch(getattr(numba_small, name), -(-size // lanes), terms, arguments, scratch)


def _run(name: str, frames: int, matrices: Tensor, size: int, arguments: Sequence[Any]) -> None:
    """Run the loop `name` of `numba_dense` on a batch of this `size`."""
    from mtlm.inference.kernels import compiled, numba_dense, simd

    count, states, _ = matrices.shape
    width = 2 * simd.BYTES // matrices.element_size()
    panels = -(-states // width)
    rows = _ROWS_AT_ONCE if count == 1 else 1

    def scratch() -> list[Tensor]:
        # One thread's work space: the matrix in panels of `width` columns, and for the backward pass its transpose;
        # one row, for the columns' shifts or a trace-back's scores; and 3 or 5 tables with a row for each sequence.
        one_row = matrices.new_zeros(panels * width)
        if name == "trace_back":
            return [one_row]
        packed, by_row = (1, 3) if name == "forward" else (2, 5)
        packed_matrices = matrices.new_zeros(packed, panels, states + 1, width)
        return [*packed_matrices, one_row, *matrices.new_zeros(by_row, rows, panels * width)]

    terms = size * frames * states * (_TERMS_PER_EXP + states)
    compiled.run_batch(getattr(numba_dense, name), size, terms, arguments, scratch)


def _forward_numba(
    log_init: Tensor, log_emit: Tensor, matrices: Tensor, which: Tensor, lengths: Tensor, best: bool, keep: bool
) -> tuple[Tensor, Tensor]:
    totals, messages = _forward_results(log_init, log_emit, matrices, which, lengths, best, keep)
    size, frames, _ = log_emit.shape
    # The peaks add up in float64, so that precision does not fall as the sequence grows.
    sums = torch.zeros_like(totals, dtype=torch.float64)
    chain = matrices, which, lengths, best, sums
    if _is_small(frames, matrices, which):
        _run_small("forward", frames, matrices, size, (log_init, log_emit.flatten(1), *chain, messages.flatten(1)))
    else:
        _run("forward", frames, matrices, size, (log_init, log_emit, *chain, messages))
    return totals.copy_(sums), messages


def _backward_numba(
    messages: Tensor, matrices: Tensor, which: Tensor, lengths: Tensor, count: bool
) -> tuple[Tensor, Tensor]:
    posteriors, counts = _backward_results(messages, matrices, which, lengths, count)
    size, frames, states = messages.shape
    chain = matrices, which, lengths
    if _is_small(frames, matrices, which):
        _run_small("backward", frames, matrices, size, (messages.flatten(1), *chain, posteriors.flatten(1), counts))
        return posteriors, counts

    ratios = messages.new_zeros(size, frames - 1 if count else 0, states)
    _run("backward", frames, matrices, size, (messages, *chain, posteriors, ratios, counts))
    if not count:
        return posteriors, counts

    # The posterior of the move from i to j is xi_t(i, j) = p_t(i) W[i, j] ratio_t(j), where p_t = exp(message t),
    # W = exp(matrix - each column's maximum), and ratio_t(j) = posterior_t+1(j) / sum_i p_t(i) W[i, j].
    # Its sum over the steps that share a matrix is a large product. Where the denominator may have underflowed, the
    # ratio is 0 and `counts` already holds xi.
    by_matrix = size, which.shape[1], -1, states
    odds = exp_(messages[:, :-1].clone(memory_format=torch.contiguous_format))
    torch.threshold_(odds, torch.finfo(odds.dtype).tiny, 0)  # Subnormal numbers are slow.
    with full_precision(messages.device):
        outer = odds.view(by_matrix).mT @ ratios.view(by_matrix)
    return posteriors, counts.addcmul_(outer, exp_(matrices - finite_max(matrices, -2))[which])


def _trace_back_numba(
    messages: Tensor, matrices: Tensor, which: Tensor, lengths: Tensor, uniforms: Tensor | None
) -> Tensor:
    paths = _trace_back_results(messages, matrices, which, lengths, uniforms)
    draws, size, frames = paths.shape
    rest = matrices, which, lengths, messages.new_empty(0, 0, 0) if uniforms is None else uniforms, paths
    if _is_small(frames, matrices, which):
        _run_small("trace_back", draws * frames, matrices, size, (messages.flatten(1), *rest))
    else:
        _run("trace_back", draws * frames, matrices, size, (messages, *rest))
    return paths


def _launch(
    name: str, programs: int, own: tuple[Any, ...], frames: int, matrices: Tensor, which: Tensor, lengths: Tensor
) -> None:
    """Run `programs` instances of the kernel `name` on its `own` arguments, followed by those of the chain."""
    from mtlm.inference.kernels import triton_dense  # Triton comes with torch's CUDA builds alone.

    states = matrices.shape[1]
    tiling = Tiling.of(states, states)
    chain = matrices.mT.contiguous(), which.contiguous(), lengths.contiguous(), frames, states, which.shape[1]
    tiling.launch(getattr(triton_dense, name), programs, *own, *chain, one_row=name == "trace_back")


def _forward_triton(
    log_init: Tensor, log_emit: Tensor, matrices: Tensor, which: Tensor, lengths: Tensor, best: bool, keep: bool
) -> tuple[Tensor, Tensor]:
    # The kernel's threads pass the messages to one another, so it always needs them.
    totals, messages = _forward_results(log_init, log_emit, matrices, which, lengths, best, keep=True)
    size, frames, states = messages.shape
    own = log_init.contiguous(), log_emit.contiguous(), messages, totals, int(best)
    _launch("forward", size, own, frames, matrices, which, lengths)
    return totals, messages if keep else messages.new_empty(size, 0, states)


def _backward_triton(
    messages: Tensor, matrices: Tensor, which: Tensor, lengths: Tensor, count: bool
) -> tuple[Tensor, Tensor]:
    posteriors, counts = _backward_results(messages, matrices, which, lengths, count)
    size, frames, _ = messages.shape
    # Any pointer can stand for one that the kernel does not follow.
    own = messages.contiguous(), posteriors, counts if count else posteriors, int(count)
    _launch("backward", size, own, frames, matrices, which, lengths)
    return posteriors, counts.mT.contiguous()


def _trace_back_triton(
    messages: Tensor, matrices: Tensor, which: Tensor, lengths: Tensor, uniforms: Tensor | None
) -> Tensor:
    paths = _trace_back_results(messages, matrices, which, lengths, uniforms)
    draws, size, frames = paths.shape
    noise = messages if uniforms is None else uniforms.contiguous()  # The kernel does not read it if `best`.
    own = messages.contiguous(), noise, paths, int(uniforms is None), size
    _launch("trace_back", draws * size, own, frames, matrices, which, lengths)
    return paths


def _save_for_gradient(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    *tensors, ctx.best, ctx.kept = inputs
    ctx.save_for_backward(*tensors, output[1])
    ctx.mark_non_differentiable(output[1])
    ctx.set_materialize_grads(False)


def _gradient(ctx: Any, gradient: Tensor | None, _: None) -> tuple[Tensor | None, ...]:
    """The gradients of the log-likelihood are the posteriors and the expected transitions."""
    if ctx.best:
        raise NotImplementedError("the best path's score has no gradient here")
    if gradient is None:
        return (None,) * 7
    *tables, which, lengths, messages = ctx.saved_tensors

    # A second derivative is wanted, which only the recursion in torch has.
    if torch.is_grad_enabled():
        log_init, log_emit, matrices = tables = [table.view_as(table) for table in tables]
        transition = Tabled(matrices, which.expand(-1, log_emit.shape[1] - 1))
        problem = prepare(log_init, transition, log_emit, lengths, check=False)
        return *recursion.gradients_with_graph(problem, tables, gradient), None, None, None, None

    log_init, log_emit, matrices = tables
    if not ctx.kept:  # as in a graph that was exported without gradients
        messages = forward(log_init, log_emit, matrices, which, lengths, False, True)[1]
    count = ctx.needs_input_grad[2]
    posteriors, counts = backward(messages, matrices, which, lengths, count)
    for_emit = posteriors * gradient[:, None, None]  # [B, T, S]
    for_matrices = None
    if count:
        by_step = (counts * gradient[:, None, None, None]).flatten(0, 1)
        shared = len(matrices) == 1  # A plain sum has a fixed order on a GPU too.
        for_matrices = (
            by_step.sum(0, True) if shared else torch.zeros_like(matrices).index_add(0, which.flatten(), by_step)
        )
    return for_emit[:, 0], for_emit, for_matrices, None, None, None, None


_STEPS = "Tensor matrices, Tensor which, Tensor lengths"
forward = library.define(
    f"dense_forward(Tensor log_init, Tensor log_emit, {_STEPS}, bool best, bool keep) -> (Tensor, Tensor)",
    results=_forward_results,
    numba=_forward_numba,
    triton=_forward_triton,
)
backward = library.define(
    f"dense_backward(Tensor messages, {_STEPS}, bool count) -> (Tensor, Tensor)",
    results=_backward_results,
    numba=_backward_numba,
    triton=_backward_triton,
)
trace_back = library.define(
    f"dense_trace_back(Tensor messages, {_STEPS}, Tensor? uniforms) -> Tensor",
    results=_trace_back_results,
    numba=_trace_back_numba,
    triton=_trace_back_triton,
)
torch.library.register_autograd(forward, _gradient, setup_context=_save_for_gradient, lib=library.LIBRARY)
