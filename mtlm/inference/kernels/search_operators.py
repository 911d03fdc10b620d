"""The two costly steps of the beam search through segments, as `torch.library` operators with loops for the CPU.

A path cuts a sequence of steps into labelled *segments*. The steps are grouped in *blocks* of `periods` steps, and each
block has a hidden *regime*. `segments.search` has the tensor programs that define both steps, which a GPU runs.

    best_to_come(changes, durations, labels, pairs, contexts, scores, lengths, periods) -> [N, T + W + 1, 2, K, P]
    best_continuations(to_come, segments, regimes, first, periods) -> [N, H, W, P]

Shapes: N sequences of up to T steps, in blocks of up to W; K regimes; P labels; H hypotheses.
"""

import torch
from torch import Tensor

from mtlm.inference.kernels import library


def _to_come_results(*arguments: Tensor) -> Tensor:
    changes, *_, scores, _, _ = arguments
    size, steps, width, labels = scores.shape
    return scores.new_full((size, steps + width + 1, 2, changes.shape[-1], labels), -torch.inf)


def _to_come_numba(*arguments: Tensor) -> Tensor:
    from mtlm.inference.kernels import compiled, numba_search

    messages = _to_come_results(*arguments)
    size, _, _, _, labels = messages.shape
    terms = messages.numel() * labels
    compiled.run_batch(
        numba_search.best_to_come, size, terms, (*arguments, messages), lambda: [messages.new_empty(labels)]
    )
    return messages


def _continuations_results(*arguments: Tensor) -> Tensor:
    _, segments, _, first, _ = arguments
    return segments.new_full((*first.shape, segments.shape[2], segments.shape[-1]), -torch.inf)


def _continuations_numba(*arguments: Tensor) -> Tensor:
    from mtlm.inference.kernels import compiled, numba_search

    best = _continuations_results(*arguments)
    compiled.run(numba_search.best_continuations, *arguments, best)
    return best


best_to_come = library.define(
    "best_to_come(Tensor changes, Tensor durations, Tensor labels, Tensor pairs, Tensor contexts, Tensor scores, "
    "Tensor lengths, Tensor periods) -> Tensor",
    results=_to_come_results,
    numba=_to_come_numba,
)
best_continuations = library.define(
    "best_continuations(Tensor to_come, Tensor segments, Tensor regimes, Tensor first, Tensor periods) -> Tensor",
    results=_continuations_results,
    numba=_continuations_numba,
)
