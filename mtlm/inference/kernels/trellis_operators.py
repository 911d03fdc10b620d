"""A trellis's forward pass, backward pass and trace-back, as `torch.library` operators with a gradient.

A trellis is an HMM whose state is a pair: an automaton's state, and a *level* such as a tempo. A step takes an arc,
which emits a symbol and ends at a *junction*; *walks* to the next level; and takes a *silent step*, which emits
nothing, from the junction to the next state. A *cue* is a further weight of an arc at one step.

Shapes: B sequences of up to T steps, S states, A arcs, J junctions, E silent steps, X symbols, V levels, N paths.

Each operator takes the fields of `WeightTables` and of `GraphTables`, whose module `trellis_tables` has the shapes, and
`lengths` [B], from 0 to T. Then come its own arguments:

    trellis_forward(..., best, exact, keep) -> totals [B], messages [B, T or 0, J, V], norms [B, T]

        The log-likelihood, or with `best` the best path's score. A total is NaN where a weight is NaN or +inf, and
        where the CPU's sums may have lost something to underflow; without `exact`, only where they lost everything.
        `keep` stores the message at the junctions after each step; a norm is its scale. Messages and norms serve
        only the other two operators: on the CPU those of a sum are probabilities, and all others are logarithms.

    trellis_backward(..., totals, messages, norms, for_steps, for_walk) -> a table for each of the weights

        The expected uses of each weight, which are the gradient of the log-likelihood. The table of the silent steps
        or of the walk is empty unless it is asked for, and so is that of absent cues.

    trellis_trace_back(..., messages, best, uniforms) -> paths [B, N, T + 1, 3]

        The arc out of each frame, its state and its level; 0 past the end. They are drawn with `uniforms`
        [B, N, T + 1], in float64. If those have N = 0 there is one path, in which each choice is the best given the
        later ones. `best` is as it was for the messages.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from mtlm.inference.kernels import library
from mtlm.inference.kernels.trellis_tables import GraphTables, WeightTables

_TRELLIS = (
    "Tensor log_init, Tensor log_start, Tensor log_arcs, Tensor log_steps, Tensor log_emit, Tensor log_walk, "
    "Tensor? log_cues, Tensor arc_table, Tensor arc_starts, Tensor state_table, Tensor lengths"
)


def _grouped(arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    """An operator's arguments, with the first ones as `WeightTables` and `GraphTables`."""
    weights = len(WeightTables._fields)
    tables = weights + len(GraphTables._fields)
    return WeightTables(*arguments[:weights]), GraphTables(*arguments[weights:tables]), *arguments[tables:]


def _forward_results(
    weights: WeightTables, graph: GraphTables, lengths: Tensor, best: bool, exact: bool, keep: bool
) -> tuple[Tensor, ...]:
    size, steps, _, levels = weights.log_emit.shape
    junctions = graph.arc_starts.shape[1] - 1
    messages = weights.log_emit.new_empty(size, steps if keep else 0, junctions, levels)
    return messages.new_empty(size), messages, messages.new_zeros(size, steps)


def _backward_results(weights: WeightTables, *arguments: Any) -> tuple[Tensor, ...]:
    *_, for_steps, for_walk = arguments
    size = weights.log_init.shape[0]
    shapes = (
        weights.log_init.shape,
        weights.log_start.shape,
        weights.log_arcs.shape,
        weights.log_steps.shape if for_steps else (size, 0),
        weights.log_emit.shape,
        weights.log_walk.shape if for_walk else (size, 0, 0, 0),
        (size, 0, 0) if weights.log_cues is None else weights.log_cues.shape,
    )
    return tuple(weights.log_init.new_zeros(shape) for shape in shapes)


def _trace_back_results(
    weights: WeightTables, graph: GraphTables, lengths: Tensor, messages: Tensor, best: bool, uniforms: Tensor
) -> Tensor:
    size, draws, frames = uniforms.shape
    return uniforms.new_zeros(size, max(draws, 1), frames, 3, dtype=torch.long)


def _loops() -> ModuleType:
    from mtlm.inference.kernels import trellis_loops  # Importing numba takes time.

    return trellis_loops


def _launches() -> ModuleType:
    from mtlm.inference.kernels import trellis_launches  # Triton comes with torch's CUDA builds alone.

    return trellis_launches


def _define(name: str, rest_of_schema: str, allocate: library.Kernel) -> Any:
    """The operator `trellis_NAME`, whose results the function `name` of a backend's module fills."""

    def filled_by(module: Callable[[], ModuleType]) -> library.Kernel:
        def kernel(*arguments: Any) -> Any:
            fill = getattr(module(), name)
            results = allocate(*_grouped(arguments))
            fill(results, *_grouped(arguments))
            return results

        return kernel

    return library.define(
        f"trellis_{name}({_TRELLIS}, {rest_of_schema}",
        results=lambda *arguments: allocate(*_grouped(arguments)),
        numba=filled_by(_loops),
        triton=filled_by(_launches),
    )


forward = _define("forward", "bool best, bool exact, bool keep) -> (Tensor, Tensor, Tensor)", _forward_results)
backward = _define(
    "backward",
    "Tensor totals, Tensor messages, Tensor norms, bool for_steps, bool for_walk) "
    "-> (Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, Tensor)",
    _backward_results,
)
trace_back = _define("trace_back", "Tensor messages, bool best, Tensor uniforms) -> Tensor", _trace_back_results)


def _save_for_gradient(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor, Tensor]) -> None:
    *tensors, best, _, keep = inputs
    ctx.has_gradient = keep and not best
    ctx.save_for_backward(*tensors, *output)
    ctx.mark_non_differentiable(*output[1:])
    ctx.set_materialize_grads(False)  # Zeros for the messages would be as large as they are.


@once_differentiable
def _gradient(ctx: Any, gradient: Tensor | None, *_: None) -> tuple[Tensor | None, ...]:
    if not ctx.has_gradient:
        raise NotImplementedError("only a pass of sums that keeps its messages has a gradient")
    gradients: list[Tensor | None] = [None] * len(ctx.needs_input_grad)
    if gradient is not None:
        needed = _grouped(ctx.needs_input_grad)[0]
        for index, uses in enumerate(backward(*ctx.saved_tensors, needed.log_steps, needed.log_walk)):
            if needed[index]:
                gradients[index] = uses * gradient.view(-1, *[1] * (uses.dim() - 1))
    return tuple(gradients)


torch.library.register_autograd(forward, _gradient, setup_context=_save_for_gradient, lib=library.LIBRARY)
