"""The forward pass, backward pass and trace-back of a dense chain, as `torch.library` operators with a gradient.

For B sequences of up to T frames and S states, they share these arguments:

    matrices  [U, S, S]        log weights, from row to column
    which     [B, T - 1 or 1]  the matrix of each step
    lengths   [B]              from 1 to T
    messages  [B, T, S]        the forward messages, each less a constant, as `forward` gives them

Each operator has three functions: one allocates its results, one runs `numba_dense` and one launches `triton_dense`.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from mtlm.inference.chains import recursion
from mtlm.inference.chains.problem import prepare
from mtlm.inference.chains.transitions import Tabled
from mtlm.inference.kernels import library
from mtlm.inference.kernels.tiling import Tiling
from mtlm.inference.semirings import exp_, finite_max, full_precision

_ROWS_AT_ONCE = 16
"""The sequences that share a matrix and go through time together on a CPU. Set by hand."""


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


def _scratch(matrices: Tensor, packed: int, by_row: int) -> list[Tensor]:
    """For `numba_dense`: so many `packed` matrices, the shifts, and so many arrays with a row for each sequence."""
    from mtlm.inference.kernels import simd

    count, states, _ = matrices.shape
    width = 2 * simd.BYTES // matrices.element_size()
    panels = -(-states // width)
    rows = _ROWS_AT_ONCE if count == 1 else 1
    return [
        *matrices.new_zeros(packed, panels, states + 1, width),
        matrices.new_zeros(panels * width),
        *matrices.new_zeros(by_row, rows, panels * width),
    ]


def _forward_numba(
    log_init: Tensor, log_emit: Tensor, matrices: Tensor, which: Tensor, lengths: Tensor, best: bool, keep: bool
) -> tuple[Tensor, Tensor]:
    from mtlm.inference.kernels import compiled, numba_dense

    totals, messages = _forward_results(log_init, log_emit, matrices, which, lengths, best, keep)
    # The peaks add up in float64, so that precision does not fall as the sequence grows.
    sums = torch.zeros_like(totals, dtype=torch.float64)
    arguments = log_init, log_emit, matrices, which, lengths, best, sums, messages
    terms = log_emit.numel() * matrices.shape[1]
    compiled.run_batch(numba_dense.forward, len(lengths), terms, arguments, lambda: _scratch(matrices, 1, 3))
    return totals.copy_(sums), messages


def _backward_numba(
    messages: Tensor, matrices: Tensor, which: Tensor, lengths: Tensor, count: bool
) -> tuple[Tensor, Tensor]:
    from mtlm.inference.kernels import compiled, numba_dense

    posteriors, counts = _backward_results(messages, matrices, which, lengths, count)
    size, frames, states = messages.shape
    ratios = messages.new_zeros(size, frames - 1 if count else 0, states)
    arguments = messages, matrices, which, lengths, posteriors, ratios, counts
    compiled.run_batch(
        numba_dense.backward, size, messages.numel() * states, arguments, lambda: _scratch(matrices, 2, 5)
    )
    if not count:
        return posteriors, counts

    # xi_t(i, j) = p_t(i) W[i, j] ratio_t(j). Its sum over the steps that share a matrix is a large product.
    by_matrix = size, which.shape[1], -1, states
    odds = torch.threshold_(exp_(messages[:, :-1].clone()), torch.finfo(messages.dtype).tiny, 0)  # Subnormals are slow.
    with full_precision(messages.device):
        outer = odds.view(by_matrix).mT @ ratios.view(by_matrix)
    return posteriors, counts.addcmul_(outer, exp_(matrices - finite_max(matrices, -2))[which])


def _trace_back_numba(
    messages: Tensor, matrices: Tensor, which: Tensor, lengths: Tensor, uniforms: Tensor | None
) -> Tensor:
    from mtlm.inference.kernels import compiled, numba_dense, simd

    paths = _trace_back_results(messages, matrices, which, lengths, uniforms)
    arguments = messages, matrices, which, lengths, messages.new_empty(0, 0, 0) if uniforms is None else uniforms, paths
    padded = matrices.shape[1] + simd.BYTES
    terms = paths.numel() * padded
    compiled.run_batch(numba_dense.trace_back, len(lengths), terms, arguments, lambda: [messages.new_empty(padded)])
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
    if not ctx.kept:  # as in a trace that was recorded without gradients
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
