"""Viterbi with its trace-back for the two semi-Markov models of `segments`, as one `torch.library` operator each.

A semi-Markov path cuts a sequence of steps into labelled *segments*, such as notes. In one model the steps are grouped
in *blocks* of `periods` steps, such as bars, and each block has a hidden *regime* that weighs the durations and labels
of the segments that start in it. In the other, a segment's label is a Markov state. *Successions* are weights that
depend on the previous label. A segment's *age* is the steps since its start.

    best_in_blocks(first, changes, durations, labels, pairs, contexts, scores, lengths, periods) -> totals, found

The arguments are the `SegmentWeights` and `SegmentScores` of `segments.model`, for N sequences of T steps with K
regimes and P labels. Without successions, `pairs` and `contexts` are empty. With w for a segment's place in its block:

    started[t, k, p] = max over p' of (ended[t - 1, k, p'] + contexts[k, w, p'] + pairs[p', p]) + labels[k, w, p]
    ended[t, k', p]  = max over d, k of (started[t - d, k, p] + scores[t - d, d, p] + durations[k, w, d]
                                         + changes[k, k'])

k' is the regime of step t + 1. It is k, with no change, if the segment began in that step's block. `totals` [N] is the
best score. `found` [N, T, 2] has the label and the regime of the segment that starts at each step, or -1.

    best_segments(log_init, sources, log_weights, scores, rows, lengths) -> found

This is `segments.semi_markov.best_segments`, with the K moves into each of S states as `sources` [S, K], in int32, and
their `log_weights` [S, K]:

    ended[t, s]       = max over the L ages a of (entered[t - a, s] + scores[rows[t, a], s])
    entered[t + 1, s] = max over k of (ended[t, sources[s, k]] + log_weights[s, k])

Each operator has three functions: one allocates its results, one runs `numba_segments`, and one `triton_segments`.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from mtlm.inference.kernels import library

MOST_STATES = 8192
"""The most K * P, K * W or S, rounded up to powers of two, that Triton holds in a program's registers."""
_STATES_PER_WARP = 128
_MOST_WARPS = 16


def power_of_two(count: int) -> int:
    """The least that is at least `count`."""
    return 1 << (count - 1).bit_length()


def warps(states: int) -> int:
    """How many warps share a message of so many `states`, a power of two."""
    return min(max(states // _STATES_PER_WARP, 1), _MOST_WARPS)


def _run(name: str, size: int, terms: int, arguments: Sequence[Any], room: Callable[[], Sequence[Tensor]]) -> None:
    from mtlm.inference.kernels import compiled, numba_segments

    compiled.run_batch(getattr(numba_segments, name), size, terms, arguments, room)


def _launch(name: str, size: int, states: int, tensors: Sequence[Tensor], sizes: Sequence[int], **tile: int) -> None:
    from mtlm.inference.kernels import triton_segments  # Triton comes with torch's CUDA builds alone.

    pointers = [tensor.contiguous() for tensor in tensors]
    with torch.cuda.device_of(tensors[0]):
        getattr(triton_segments, name)[(size,)](*pointers, *sizes, **tile, num_warps=warps(states), num_stages=1)


def _in_blocks_results(*arguments: Tensor) -> tuple[Tensor, Tensor]:
    *_, scores, lengths, _ = arguments
    size, steps, _, _ = scores.shape
    return scores.new_full((size,), -torch.inf), lengths.new_full((size, steps, 2), -1)


def _in_blocks_room(scores: Tensor, regimes: int, *batch: int) -> list[Tensor]:
    """`started`, `ended`, `offsets` and `crossing`."""
    _, steps, _, labels = scores.shape
    messages = [scores.new_empty(*batch, steps, regimes, labels) for _ in range(2)]
    return [*messages, scores.new_empty(*batch, steps, dtype=torch.float64), scores.new_empty(*batch, regimes, labels)]


def _in_blocks_numba(*arguments: Tensor) -> tuple[Tensor, Tensor]:
    first, *_, scores, _, _ = arguments
    size, regimes = first.shape
    results = _in_blocks_results(*arguments)

    def room() -> list[Tensor]:
        return [*_in_blocks_room(scores, regimes), scores.new_empty(scores.shape[-1])]

    _run("best_in_blocks", size, regimes * scores.numel(), (*arguments, *results), room)
    return results


def _in_blocks_triton(*arguments: Tensor) -> tuple[Tensor, Tensor]:
    first, _, _, _, pairs, _, scores, _, _ = arguments
    size, steps, width, labels = scores.shape
    regimes = first.shape[1]
    results = _in_blocks_results(*arguments)

    tensors = *arguments, *results, *_in_blocks_room(scores, regimes, size)
    sizes = steps, width, regimes, labels, int(pairs.numel() > 0)
    tile = {"WIDTH": power_of_two(width), "REGIMES": power_of_two(regimes), "LABELS": power_of_two(labels)}
    _launch("best_in_blocks", size, tile["REGIMES"] * tile["LABELS"], tensors, sizes, **tile)
    return results


def _segments_results(*arguments: Tensor) -> Tensor:
    *_, rows, _ = arguments
    return rows.new_full(rows.shape[:2], -1)


def _segments_room(sources: Tensor, rows: Tensor, *batch: int) -> list[Tensor]:
    """`entered`, `ended`, `age_of` and `source_of`."""
    _, steps, ages = rows.shape
    states = len(sources)
    entered = sources.new_empty(*batch, ages, states, dtype=torch.float64)
    return [entered, entered.new_empty(*batch, states), *(sources.new_empty(*batch, steps, states) for _ in range(2))]


def _segments_numba(*arguments: Tensor) -> Tensor:
    _, sources, _, _, rows, _ = arguments
    found = _segments_results(*arguments)
    terms = found.numel() * sources.numel()
    _run("best_segments", len(rows), terms, (*arguments, found), lambda: _segments_room(sources, rows))
    return found


def _segments_triton(*arguments: Tensor) -> Tensor:
    _, sources, _, _, rows, _ = arguments
    size, steps, ages = rows.shape
    states = power_of_two(len(sources))
    found = _segments_results(*arguments)
    tensors = *arguments, found, *_segments_room(sources, rows, size)
    _launch("best_segments", size, states, tensors, (steps, ages, *sources.shape), STATES=states)
    return found


best_in_blocks = library.define(
    "best_in_blocks(Tensor first, Tensor changes, Tensor durations, Tensor labels, Tensor pairs, Tensor contexts, "
    "Tensor scores, Tensor lengths, Tensor periods) -> (Tensor, Tensor)",
    results=_in_blocks_results,
    numba=_in_blocks_numba,
    triton=_in_blocks_triton,
)
best_segments = library.define(
    "best_segments(Tensor log_init, Tensor sources, Tensor log_weights, Tensor scores, Tensor rows, Tensor lengths) "
    "-> Tensor",
    results=_segments_results,
    numba=_segments_numba,
    triton=_segments_triton,
)
