"""The forward pass, backward pass and trace-back of a structured chain, as `torch.library` operators with a gradient.

A structured chain is an HMM whose transition is L *layers* of sparse edges. Each *node* of a layer takes the logsumexp,
or with `best` the maximum, over K edges from earlier nodes or from the previous frame's states. An edge's *cue* picks a
further log weight that varies with time. `log_init` [B, S] weighs the first state, and `log_emit` [B, T, S] each state
at each frame.

A step is L layers of sparse edges, as in `chains.layers`, with E edges and N nodes in all. The last S nodes are the
states. For B sequences of up to T frames the operators share these arguments:

    log_weights  [B or 1, E]
    log_cues     [B or 1, T - 1 or 1, X]  the further log weights that vary with time; cue 0 is always 0
    sources      [E]        int32: the node that each edge leaves, counted from the previous frame's first state
    cues         [E]        int32: the cue of each edge
    lengths      [B]        from 1 to T
    shapes       2 L ints   K and N of each layer, whose edges [K, N] follow the previous layer's
    messages     [B, T, N]  the forward message of each node, as `forward` gives them

Each operator has three functions: one allocates its results, one runs `numba_layered`, one launches `triton_layered`.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mtlm.inference.chains import recursion
from mtlm.inference.chains.layers import Layer
from mtlm.inference.chains.problem import prepare
from mtlm.inference.chains.transitions import Transition, pick, pick_row
from mtlm.inference.kernels import library
from mtlm.inference.kernels.tiling import Tiling
from mtlm.inference.semirings import Semiring

_SPARE_EDGES = 16
"""Forbidden edges after the last layer, so that a vector may be read from any edge on."""
_TERMS_PER_EDGE = 16
"""An edge's two gathers take about as long as so many multiply-adds of a matrix product."""


class LayeredSteps(NamedTuple):
    """A chain's transitions, with the operators' arguments in their order. Its methods are those of `DenseSteps`."""

    log_weights: Tensor
    log_cues: Tensor
    sources: Tensor
    cues: Tensor
    lengths: Tensor
    shapes: list[int]

    @classmethod
    def of(cls, layers: Sequence[Layer], batch: Sequence[int], lengths: Tensor, like: Tensor) -> "LayeredSteps":
        """The `layers` of a chain with this `batch` shape, joined, in the dtype of `like`."""
        weights = []
        log_cues = [like.new_zeros(1, 1)]
        cues = []
        for layer in layers:
            weights.append(layer.log_weights.flatten(-2).unsqueeze(-2))
            if layer.cues is None or layer.log_cues is None:
                cues.append(layer.sources.new_zeros(layer.sources.numel()))
            else:
                cues.append(layer.cues.flatten() + sum(each.shape[-1] for each in log_cues))
                log_cues.append(layer.log_cues)

        spare = layers[0].sources.new_zeros(_SPARE_EDGES)
        weights.append(like.new_full((1, _SPARE_EDGES), -torch.inf))
        return cls(
            _joined(weights, batch).squeeze(1).to(like.dtype),
            _joined(log_cues, batch).to(like.dtype),
            torch.cat([*(layer.sources.flatten() for layer in layers), spare]).int(),
            torch.cat([*cues, spare]).int(),
            lengths,
            [int(size) for layer in layers for size in layer.sources.shape],
        )

    def forward(self, log_init: Tensor, log_emit: Tensor, best: bool, keep: bool) -> tuple[Tensor, Tensor]:
        return forward(log_init, log_emit, *self, best, keep)

    def smooth(self, messages: Tensor, count: bool) -> tuple[Tensor, None]:
        """The posteriors [B, T, S]. The expected transitions of all pairs of states are left to the tensor program."""
        assert not count
        flows, _, _ = backward(messages, *self, False)
        return flows[..., -self.shapes[-1] :].contiguous(), None

    def trace_back(self, messages: Tensor, samples: int | None) -> Tensor:
        choices = *messages.shape[:2], len(self.shapes) // 2
        uniforms = None if samples is None else messages.new_empty(samples, *choices).uniform_()
        return trace_back(messages, *self, uniforms)


def _joined(tables: Sequence[Tensor], batch: Sequence[int]) -> Tensor:
    """Tables [..., steps or 1, X_i] side by side: [B, steps, sum of X_i], or [1, ...] if the `batch` shares them."""
    steps = max(table.shape[-2] for table in tables)
    own = batch if any(table.dim() > 2 for table in tables) else ()
    joined = torch.cat([table.expand(*own, steps, -1) for table in tables], -1)
    return joined.reshape(-1, *joined.shape[-2:])


class LayeredTransition(Transition):
    """The tensor program that defines what the kernels compute."""

    def __init__(self, steps: LayeredSteps) -> None:
        super().__init__(steps.shapes[-1], steps.lengths.shape)
        self.steps = steps

    def step(self, scores: Tensor, t: int, semiring: Semiring) -> Tensor:
        steps = self.steps
        log_cues = steps.log_cues[:, min(t, steps.log_cues.shape[1] - 1)]
        log_weights = steps.log_weights + log_cues[:, steps.cues]  # [B or 1, E]
        for first, width, nodes in _layout(steps.shapes):
            edges = slice(first, first + width * nodes)
            terms = pick(scores, steps.sources[edges].long()) + log_weights[:, edges]
            scores = torch.cat([scores, semiring.sum(terms.unflatten(-1, (width, nodes)), -2)], -1)
        return scores[..., -self.num_states :]

    def predecessors(self, state: Tensor, t: int) -> tuple[Tensor, Tensor]:
        into = self.matrix(self.steps.log_weights, t).mT
        return torch.arange(self.num_sources, device=state.device), pick_row(into, state)


def _layout(shapes: Sequence[int]) -> list[tuple[int, int, int]]:
    """The first edge, K and N of each layer."""
    layout = []
    first = 0
    for width, nodes in zip(shapes[::2], shapes[1::2], strict=True):
        layout.append((first, width, nodes))
        first += width * nodes
    return layout


def _forward_results(log_init: Tensor, log_emit: Tensor, *rest: Any) -> tuple[Tensor, Tensor]:
    *_, shapes, _, keep = rest
    size, frames, _ = log_emit.shape
    return log_emit.new_empty(size), log_emit.new_zeros(size, frames if keep else 0, sum(shapes[1::2]))


def _backward_results(messages: Tensor, log_weights: Tensor, log_cues: Tensor, *rest: Any) -> tuple[Tensor, ...]:
    """The posterior of each node [B, T, N] and, if `count`, the expected uses of each of the weights and the cues."""
    *_, count = rest
    size = messages.shape[0] if count else 0
    counts = (messages.new_zeros(size, *table.shape[1:]) for table in (log_weights, log_cues))
    return messages.new_zeros(messages.shape), *counts


def _trace_back_results(messages: Tensor, *rest: Any) -> Tensor:
    *_, lengths, _, uniforms = rest
    return lengths.new_zeros(1 if uniforms is None else uniforms.shape[0], *messages.shape[:2])


def _run(name: str, frames: int, steps: Sequence[Any], *own: Any) -> None:
    """Run the loop `name` on the chain's `steps`, followed by its `own` arguments."""
    from mtlm.inference.kernels import compiled, numba_layered, simd

    *tables, shapes = steps
    log_weights, *_, lengths = tables
    layout = lengths.new_tensor(_layout(shapes))
    terms = _TERMS_PER_EDGE * len(lengths) * frames * log_weights.shape[1]
    # The scratch holds all nodes of a step, and the terms of a vector of nodes, each with a vector to spare.
    lanes = simd.BYTES // log_weights.element_size()
    sizes = shapes[-1] + sum(shapes[1::2]) + lanes, (max(shapes[::2]) + 1) * lanes
    loop = getattr(numba_layered, name)
    compiled.run_batch(loop, len(lengths), terms, (*tables, layout, *own), lambda: [*map(log_weights.new_zeros, sizes)])


def _forward_numba(log_init: Tensor, log_emit: Tensor, *rest: Any) -> tuple[Tensor, Tensor]:
    *steps, best, _ = rest
    totals, messages = _forward_results(log_init, log_emit, *rest)
    sums = torch.zeros_like(totals, dtype=torch.float64)
    _run("forward", log_emit.shape[1], steps, log_init, log_emit, best, sums, messages)
    return totals.copy_(sums), messages


def _backward_numba(messages: Tensor, *rest: Any) -> tuple[Tensor, ...]:
    results = _backward_results(messages, *rest)
    _run("backward", messages.shape[1], rest[:-1], messages, *results)
    return results


def _trace_back_numba(messages: Tensor, *rest: Any) -> Tensor:
    *steps, uniforms = rest
    paths = _trace_back_results(messages, *rest)
    noise = messages.new_empty(0, 0, 0, 0) if uniforms is None else uniforms
    _run("trace_back", messages.shape[1], steps, messages, noise, paths)
    return paths


@functools.lru_cache(maxsize=64)
def _layout_on(device: torch.device, shapes: tuple[int, ...]) -> Tensor:
    """`_layout` [L, 3] on a device. It is kept, since a copy from the host waits for the device."""
    return torch.tensor(_layout(shapes), dtype=torch.int32, device=device)


def _launch(name: str, programs: int, own: tuple[Any, ...], frames: int, steps: Sequence[Any]) -> None:
    """Run `programs` instances of the kernel `name` on its `own` arguments, followed by those of the chain."""
    from mtlm.inference.kernels import triton_layered  # Triton comes with torch's CUDA builds alone.

    *tables, shapes = steps
    log_weights, log_cues, *_ = tables = [table.contiguous() for table in tables]
    layout = _layout_on(log_weights.device, tuple(shapes))
    sizes = len(layout), frames, shapes[-1], sum(shapes[1::2]), *log_weights.shape, *log_cues.shape
    tiling = Tiling.of(shapes[-1], max(shapes[::2]))
    tiling.launch(getattr(triton_layered, name), programs, *own, *tables, layout, *sizes, one_row=name == "trace_back")


def _forward_triton(log_init: Tensor, log_emit: Tensor, *rest: Any) -> tuple[Tensor, Tensor]:
    *steps, best, keep = rest
    # The kernel's threads pass the messages to one another, so it always needs them.
    totals, messages = _forward_results(log_init, log_emit, *steps, best, True)
    size, frames, nodes = messages.shape
    _launch("forward", size, (log_init.contiguous(), log_emit.contiguous(), messages, totals, int(best)), frames, steps)
    return totals, messages if keep else messages.new_empty(size, 0, nodes)


def _backward_triton(messages: Tensor, *rest: Any) -> tuple[Tensor, ...]:
    *steps, count = rest
    flows, *counts = _backward_results(messages, *rest)
    size, frames, _ = messages.shape
    # Any pointer can stand for one that the kernel does not follow.
    own = messages.contiguous(), flows, *(counts if count else (flows, flows)), int(count)
    _launch("backward", size, own, frames, steps)
    return flows, *counts


def _trace_back_triton(messages: Tensor, *rest: Any) -> Tensor:
    *steps, uniforms = rest
    paths = _trace_back_results(messages, *rest)
    draws, size, frames = paths.shape
    noise = messages if uniforms is None else uniforms.contiguous()  # The kernel does not read it if `best`.
    _launch(
        "trace_back", draws * size, (messages.contiguous(), noise, paths, int(uniforms is None), size), frames, steps
    )
    return paths


def _save_for_gradient(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    *tensors, ctx.shapes, ctx.best, ctx.kept = inputs
    ctx.save_for_backward(*tensors, output[1])
    ctx.mark_non_differentiable(output[1])
    ctx.set_materialize_grads(False)


def _gradient(ctx: Any, gradient: Tensor | None, _: None) -> tuple[Tensor | None, ...]:
    """The gradients of the log-likelihood are the posteriors, and the expected uses of the weights and the cues."""
    if ctx.best:
        raise NotImplementedError("the best path's score has no gradient here")
    if gradient is None:
        return (None,) * 10
    *tables, sources, cues, lengths, messages = ctx.saved_tensors

    # A second derivative is wanted, which only the recursion in torch has.
    if torch.is_grad_enabled():
        log_init, log_emit, log_weights, log_cues = tables = [table.view_as(table) for table in tables]
        transition = LayeredTransition(LayeredSteps(log_weights, log_cues, sources, cues, lengths, ctx.shapes))
        problem = prepare(log_init, transition, log_emit, lengths, check=False)
        return *recursion.gradients_with_graph(problem, tables, gradient), *(None,) * 6

    log_init, log_emit, log_weights, log_cues = tables
    steps = LayeredSteps(log_weights, log_cues, sources, cues, lengths, ctx.shapes)
    if not ctx.kept:  # as in a graph that was exported without gradients
        messages = steps.forward(log_init, log_emit, best=False, keep=True)[1]
    count = any(ctx.needs_input_grad[2:4])
    flows, edge_counts, cue_counts = backward(messages, *steps, count)
    for_emit = flows[..., -log_init.shape[1] :] * gradient[:, None, None]  # [B, T, S]
    for_weights = (edge_counts * gradient[:, None]).sum_to_size(log_weights.shape) if count else None
    for_cues = (cue_counts * gradient[:, None, None]).sum_to_size(log_cues.shape) if count else None
    return for_emit[:, 0], for_emit, for_weights, for_cues, *(None,) * 6


_STEPS = "Tensor log_weights, Tensor log_cues, Tensor sources, Tensor cues, Tensor lengths, int[] shapes"
forward = library.define(
    f"layered_forward(Tensor log_init, Tensor log_emit, {_STEPS}, bool best, bool keep) -> (Tensor, Tensor)",
    results=_forward_results,
    numba=_forward_numba,
    triton=_forward_triton,
)
backward = library.define(
    f"layered_backward(Tensor messages, {_STEPS}, bool count) -> (Tensor, Tensor, Tensor)",
    results=_backward_results,
    numba=_backward_numba,
    triton=_backward_triton,
)
trace_back = library.define(
    f"layered_trace_back(Tensor messages, {_STEPS}, Tensor? uniforms) -> Tensor",
    results=_trace_back_results,
    numba=_trace_back_numba,
    triton=_trace_back_triton,
)
torch.library.register_autograd(forward, _gradient, setup_context=_save_for_gradient, lib=library.LIBRARY)
