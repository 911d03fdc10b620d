"""An HMM's forward pass, backward pass and trace-back in Triton, as `torch.library` operators with a gradient.

For B sequences of up to T frames, and S states with K incoming edges ("ways") each, they share these arguments:

    log_weights  [B, T - 1 or 1, S, K]  the log weight of each way at each step
    sources      [B, S, K]              the state that each way leaves; or None if way k leaves state k
    lengths      [B]                    from 1 to T
    messages     [B, T, S]              the forward messages, as `chain_forward` gives them

Each operator has a function `_*_results` that allocates its outputs, and also gives their shapes on the meta device.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from mtlm.inference.chains import recursion
from mtlm.inference.chains.problem import prepare
from mtlm.inference.kernels import library
from mtlm.inference.kernels.ways import Ways

_TILE = 8192
"""The most ways that a program holds at once: 16 for each of 512 threads, which fits their registers."""
_WAYS_PER_WARP = 512
"""The same 16 for each of a warp's 32 threads."""

_CHAIN = "Tensor log_weights, Tensor? sources, Tensor lengths"


class Tiling(NamedTuple):
    """The constants for which a kernel is compiled; see `triton_chain`."""

    SPARSE: bool
    STATES: int
    ROWS: int
    WIDTH: int

    @classmethod
    def of(cls, states: int, width: int, sparse: bool) -> "Tiling":
        """The tiling for S = `states` and K = `width`, each rounded up to a power of two."""
        padded_states = 1 << (states - 1).bit_length()
        padded_width = 1 << (width - 1).bit_length()
        rows = min(padded_states, _TILE // padded_width)
        return cls(SPARSE=sparse, STATES=padded_states, ROWS=rows, WIDTH=padded_width)


def _launch(
    name: str,
    programs: int,
    own: tuple[Any, ...],
    frames: int,
    log_weights: Tensor,
    sources: Tensor | None,
    lengths: Tensor,
) -> None:
    """Run `programs` instances of the kernel `name` on its `own` arguments, followed by those of the chain."""
    from mtlm.inference.kernels import triton_chain  # Triton comes with torch's CUDA builds alone.

    _, steps, states, width = log_weights.shape
    if not log_weights[0, 0].is_contiguous():
        log_weights = log_weights.contiguous()
    strides = log_weights.stride(0), log_weights.stride(1) if steps > 1 else 0
    tiling = Tiling.of(states, width, sources is not None)
    # A trace-back holds one row of a tile.
    warps = 1 if name == "trace_back" else max(1, tiling.ROWS * tiling.WIDTH // _WAYS_PER_WARP)

    # Any pointer can stand for one that the kernel does not follow.
    table = lengths if sources is None else sources.contiguous()
    chain = table, log_weights, lengths.contiguous(), frames, states, width, *strides
    kernel = getattr(triton_chain, name)
    with torch.cuda.device_of(log_weights):
        kernel[(programs,)](*own, *chain, **tiling._asdict(), num_warps=warps, num_stages=1)


def _forward_results(log_init: Tensor, log_emit: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    return log_emit.new_empty(log_emit.shape[0]), log_emit.new_zeros(log_emit.shape)


def _forward(
    log_init: Tensor, log_emit: Tensor, log_weights: Tensor, sources: Tensor | None, lengths: Tensor, best: bool
) -> tuple[Tensor, Tensor]:
    """The log-likelihood [B], or the `best` path's score; and the messages. A bad weight makes the total NaN."""
    totals, messages = _forward_results(log_init, log_emit)
    size, frames, _ = messages.shape
    own = log_init.contiguous(), log_emit.contiguous(), messages, totals, int(best)
    _launch("forward", size, own, frames, log_weights, sources, lengths)
    return totals, messages


def _backward_results(
    messages: Tensor, log_weights: Tensor, sources: Tensor | None, lengths: Tensor, count: bool
) -> tuple[Tensor, Tensor]:
    return messages.new_zeros(messages.shape), messages.new_zeros(log_weights.shape if count else (1,))


def _backward(
    messages: Tensor, log_weights: Tensor, sources: Tensor | None, lengths: Tensor, count: bool
) -> tuple[Tensor, Tensor]:
    """The posteriors [B, T, S] and, if `count`, the expected uses of each of `log_weights`."""
    posteriors, counts = _backward_results(messages, log_weights, sources, lengths, count)
    size, frames, _ = messages.shape
    own = messages.contiguous(), posteriors, counts, int(count), log_weights.shape[1]
    _launch("backward", size, own, frames, log_weights, sources, lengths)
    return posteriors, counts


def _trace_back_results(
    messages: Tensor, log_weights: Tensor, sources: Tensor | None, lengths: Tensor, uniforms: Tensor | None
) -> tuple[Tensor, Tensor]:
    size, frames, _ = messages.shape
    draws = 1 if uniforms is None else uniforms.shape[0]
    return lengths.new_zeros(draws, size, frames), lengths.new_zeros(draws, size, frames - 1)


def _trace_back(
    messages: Tensor, log_weights: Tensor, sources: Tensor | None, lengths: Tensor, uniforms: Tensor | None
) -> tuple[Tensor, Tensor]:
    """States [N, B, T] and the ways [N, B, T - 1] between them, 0 past the end.

    They are drawn with `uniforms` [N, B, T]. Without those N is 1, and each is the best given the later ones.
    """
    paths, taken = _trace_back_results(messages, log_weights, sources, lengths, uniforms)
    draws, size, frames = paths.shape
    best = uniforms is None
    noise = messages if uniforms is None else uniforms.contiguous()  # The kernel does not read it if `best`.
    own = messages.contiguous(), noise, paths, taken, int(best), size
    _launch("trace_back", draws * size, own, frames, log_weights, sources, lengths)
    return paths, taken


def _save_for_gradient(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    *tensors, ctx.best = inputs
    ctx.save_for_backward(*tensors, output[1])
    ctx.mark_non_differentiable(output[1])


def _gradient(ctx: Any, gradient: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
    """The gradients of the log-likelihood are the posteriors and the expected uses of the weights."""
    if ctx.best:
        raise NotImplementedError("the best path's score has no gradient here")
    *tables, sources, lengths, messages = ctx.saved_tensors

    # A second derivative is wanted, which only the recursion in torch has.
    if torch.is_grad_enabled():
        log_init, log_emit, log_weights = tables = [table.view_as(table) for table in tables]
        problem = prepare(log_init, Ways(log_weights, sources), log_emit, lengths, check=False)
        return *recursion.gradients_with_graph(problem, tables, gradient), None, None, None

    _, _, log_weights = tables
    count = ctx.needs_input_grad[2]
    posteriors, counts = backward(messages, log_weights, sources, lengths, count)
    for_emit = posteriors * gradient[:, None, None]  # [B, T, S]
    for_init = for_emit[:, 0]
    for_weights = counts * gradient[:, None, None, None] if count else None
    return for_init, for_emit, for_weights, None, None, None


def _forward_loop(
    log_init: Tensor, log_emit: Tensor, log_weights: Tensor, sources: Tensor | None, lengths: Tensor, best: bool
) -> tuple[Tensor, Tensor]:
    from mtlm.inference.kernels import compiled, numba_chain

    totals, messages = _forward_results(log_init, log_emit)
    size, _, states = log_emit.shape
    sources = torch.arange(states).expand(size, states, -1) if sources is None else sources
    compiled.run(numba_chain.forward, log_init, log_emit, log_weights, sources, lengths, best, messages, totals)
    return totals, messages


forward = library.define(
    f"chain_forward(Tensor log_init, Tensor log_emit, {_CHAIN}, bool best) -> (Tensor, Tensor)",
    results=_forward_results,
    numba=_forward_loop,
    triton=_forward,
)
backward = library.define(
    f"chain_backward(Tensor messages, {_CHAIN}, bool count) -> (Tensor, Tensor)",
    results=_backward_results,
    numba=_backward,
    triton=_backward,
)
trace_back = library.define(
    f"chain_trace_back(Tensor messages, {_CHAIN}, Tensor? uniforms) -> (Tensor, Tensor)",
    results=_trace_back_results,
    numba=_trace_back,
    triton=_trace_back,
)
torch.library.register_autograd(forward, _gradient, setup_context=_save_for_gradient, lib=library.LIBRARY)
