"""The product of log-space vectors with a dense matrix, in tiles that stay in the processor's cache."""

from collections.abc import Callable

import torch
from torch import Tensor

from mtlm.inference.semirings import MAX, Semiring

_TILE_BYTES = {"cpu": 2**21}
_LARGE_TILE_BYTES = 2**28


def log_product(like: Tensor, matrix: Tensor, semiring: Semiring) -> Callable[[Tensor, Tensor], None]:
    """`product(vectors, out)`, for vectors laid out as `like` [G, N, S] and `matrix` [G, S, S]."""
    groups, lanes, states = like.shape
    room = _TILE_BYTES.get(like.device.type, _LARGE_TILE_BYTES) // (states * states * like.element_size())
    lane_tile = max(1, min(lanes, room))
    group_tile = max(1, min(groups, room // lane_tile))
    if like.stride(-1) == 1:
        buffer = like.new_empty(group_tile, lane_tile, states, states)
    else:
        buffer = like.new_empty(group_tile, states, states, lane_tile).movedim(-1, 1)
    weights = matrix.unsqueeze(1)

    def tile(vectors: Tensor, weights: Tensor, terms: Tensor, out: Tensor) -> None:
        torch.add(vectors.unsqueeze(-1), weights, out=terms)
        if semiring is MAX:
            torch.amax(terms, -2, out=out)
        else:
            out.copy_(semiring.sum(terms, -2))

    def product(vectors: Tensor, out: Tensor) -> None:
        if buffer.shape[:2] == vectors.shape[:2]:
            return tile(vectors, weights, buffer, out)
        for rows, own, results in zip(*(each.split(group_tile) for each in (vectors, weights, out)), strict=True):
            for part, result in zip(rows.split(lane_tile, 1), results.split(lane_tile, 1), strict=True):
                tile(part, own, buffer[: part.shape[0], : part.shape[1]], result)

    return product


def best_source(like: Tensor, matrix: Tensor) -> Callable[[Tensor, Tensor, Tensor], None]:
    """`choose(scores, target, out)`: write the first i that maximises `scores[i] + matrix[i, target]` to `out`.

    `scores` is laid out as `like` [G, N, S], `matrix` is [G, S, J], and `target` and `out` are [G, N, 1].
    """
    groups, lanes, states = like.shape
    best = like.new_empty(groups, lanes, 1)
    if like.stride(-1) == 1:
        columns = matrix.mT.reshape(-1, states)
        offsets = torch.arange(groups, device=like.device).view(-1, 1, 1) * matrix.shape[-1]

        def choose(scores: Tensor, target: Tensor, out: Tensor) -> None:
            ways = columns.index_select(0, (target if groups == 1 else target + offsets).view(-1)).view_as(scores)
            torch.max(ways.add_(scores), -1, True, out=(best, out))

        return choose

    ways = torch.empty_like(like)
    ranks = torch.arange(states, 0, -1, dtype=like.dtype, device=like.device)

    def choose_across_lanes(scores: Tensor, target: Tensor, out: Tensor) -> None:
        torch.gather(matrix, 2, target.mT.expand(-1, states, -1), out=ways.mT)
        # `argmax` is not vectorised on a CPU; these operations are.
        torch.amax(ways.add_(scores), -1, True, out=best)
        torch.amax(ways.ge_(best).mul_(ranks), -1, True, out=best)
        out.copy_(states - best)

    return choose_across_lanes
