"""A structured step of a chain as a few layers of sparse edges: the one form in which the kernels take them all.

A *chain* is an HMM, and a *step* its transition from one frame to the next. To *merge* is to take the logsumexp or the
maximum. An edge's *cue* picks a further log weight that varies with time.

The nodes of a step are numbered: first the states that it leaves, and then each layer's nodes in turn. A node merges K
edges from earlier nodes, and the last layer's nodes are the states that the step enters.

Shapes: T frames, N nodes in a layer with K edges into each, X cues, and `...` for the batch.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor


class Layer(NamedTuple):
    """At step t, edge k into node n has the log weight `log_weights[k, n] + log_cues[t, cues[k, n]]`."""

    sources: Tensor
    """[K, N]: the node that each edge leaves."""
    log_weights: Tensor
    """[..., K, N]. -inf pads a node that has fewer edges."""
    cues: Tensor | None = None
    """[K, N]; None if the weights do not vary with time."""
    log_cues: Tensor | None = None
    """[..., T - 1, X]"""


def along_axis(layers: Sequence[Layer], inputs: Tensor, first: int) -> tuple[list[Layer], Tensor]:
    """A part's `layers` as they apply within a larger step, along the middle axis of a grid of nodes.

    Args:
        inputs: [A, S, C], the larger step's numbers for the S states that the part leaves, for each of A * C copies.
        first: the larger step's next free number.

    Returns:
        The layers, and the numbers [A, S', C] of the states that the part enters.
    """
    before, _, after = inputs.shape

    def copied(table: Tensor) -> Tensor:
        """From [..., K, N] to [..., K, A * N * C]."""
        return table[..., None, :, None].expand(*table.shape[:-1], before, -1, after).flatten(-3)

    numbers = inputs  # [A, the part's nodes so far, C]
    placed = []
    for layer in layers:
        sources = numbers[:, layer.sources].transpose(0, 1).flatten(1)  # [K, A * N * C]
        cues = None if layer.cues is None else copied(layer.cues)
        placed.append(Layer(sources, copied(layer.log_weights), cues, layer.log_cues))

        outputs = torch.arange(first, first + sources.shape[1], device=inputs.device).view(before, -1, after)
        numbers = torch.cat([numbers, outputs], 1)
        first = first + sources.shape[1]
    return placed, outputs
