"""The trellis's operators on CUDA: one launch of a Triton kernel each.

A trellis is an HMM whose state is a pair: an automaton's state, and a *level* such as a tempo. A step takes an arc,
which emits a symbol and ends at a *junction*; *walks* to the next level; and takes a *silent step*, which emits
nothing, from the junction to the next state. A Triton *program* takes one sequence or path. Its *tile* holds WAYS
incoming terms for each of ROWS states or junctions, at LEVELS levels.

Arguments and shapes are those of `trellis_operators`.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from mtlm.inference.kernels import triton_trellis
from mtlm.inference.kernels.trellis_tables import GraphTables, WeightTables

# These are set by hand.
WARPS = 16
_TILE = 4096
"""The terms that a program holds at once: 8 for each of its 512 threads."""
_LEAST_WAYS = 8
_LEAST_TERMS_IN_A_ROW = 64
"""With few levels a tile takes more ways into each row, so that a step needs few rounds."""


def tiling(levels: int) -> dict[str, int]:
    """The constants for which the kernels are compiled; see `triton_trellis`."""
    padded_levels = 1 << (levels - 1).bit_length()
    ways = max(_LEAST_WAYS, _LEAST_TERMS_IN_A_ROW // padded_levels)
    return {"ROWS": max(_TILE // (ways * padded_levels), 1), "WAYS": ways, "LEVELS": padded_levels}


def _launch(
    kernel: Any, programs: int, own: Sequence[Any], weights: WeightTables, graph: GraphTables, lengths: Tensor
) -> None:
    """Run `programs` instances of `kernel` on its `own` arguments, followed by those of the trellis."""
    _, steps, symbols, levels = weights.log_emit.shape
    states = weights.log_init.shape[1]
    arcs = weights.log_arcs.shape[1]
    junctions = graph.arc_starts.shape[1] - 1
    silent_steps = weights.log_steps.shape[1]
    sizes = steps, states, arcs, junctions, silent_steps, symbols, levels, int(weights.log_cues is not None)

    # Any pointer of the right type can stand for one that the kernel does not follow.
    tables = [weights.log_arcs if table is None else table for table in (*weights, *graph, lengths)]
    arguments = [each.contiguous() if isinstance(each, Tensor) else each for each in (*own, *tables, *sizes)]
    with torch.cuda.device_of(lengths):
        kernel[(programs,)](*arguments, **tiling(levels), num_warps=WARPS, num_stages=1)


def forward(
    results: Sequence[Tensor],
    weights: WeightTables,
    graph: GraphTables,
    lengths: Tensor,
    best: bool,
    exact: bool,
    keep: bool,
) -> None:
    """Fill the totals, the messages and the norms. In log space every pass is exact."""
    totals, messages, norms = results
    size, _, junctions, levels = messages.shape
    if not keep:
        messages = messages.new_empty(size, 1, junctions, levels)
    work = messages.new_empty(size, weights.log_init.shape[1] + junctions, levels)
    own = totals, messages, norms, work, int(best), messages.shape[1]
    _launch(triton_trellis.forward, size, own, weights, graph, lengths)


def backward(uses: Sequence[Tensor], weights: WeightTables, graph: GraphTables, lengths: Tensor, *passed: Any) -> None:
    """Fill `uses`, from the results of the forward pass. They stay 0 where the total is not finite."""
    totals, messages, norms, for_steps, for_walk = passed
    size, _, junctions, levels = messages.shape
    work = messages.new_empty(size, 2 * weights.log_init.shape[1] + 3 * junctions, levels)
    own = *uses, totals, messages, norms, work, int(for_steps), int(for_walk)
    _launch(triton_trellis.backward, size, own, weights, graph, lengths)


def trace_back(
    paths: Tensor,
    weights: WeightTables,
    graph: GraphTables,
    lengths: Tensor,
    messages: Tensor,
    best: bool,
    uniforms: Tensor,
) -> None:
    """Fill `paths`."""
    own = paths, messages, uniforms, int(best), uniforms.shape[1]
    _launch(triton_trellis.trace_back, paths.shape[:2].numel(), own, weights, graph, lengths)
