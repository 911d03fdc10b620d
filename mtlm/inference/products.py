"""The inner operations of the dense passes, arranged for the memory layout that `Chunks` chose."""

from collections.abc import Callable

import torch
from torch import Tensor

from mtlm.inference.chunks import VECTOR
from mtlm.inference.semirings import MAX, Semiring

_TILE_BYTES = {"cpu": 2**21}
_LARGE_TILE_BYTES = 2**28
# About a minute of a CPU's time. Compiling costs up to half a minute, and then halves the time at least.
_TERMS_TO_COMPILE = 2 * 10**11


def log_product(like: Tensor, matrix: Tensor, semiring: Semiring, steps: int) -> Callable[[Tensor, Tensor], object]:
    """`product(vectors, out)`, for vectors laid out as `like` [G, N, S] and `matrix` [G, S, S].

    It works in tiles that stay in the processor's cache, or is compiled if its `steps` calls repay that.
    """
    groups, lanes, states = like.shape
    worth_compiling = (
        semiring is MAX and like.is_cpu and like.stride(-1) == 1 and steps * like.numel() * states >= _TERMS_TO_COMPILE
    )
    if worth_compiling and (fused := _compiled_max_product(like, matrix)) is not None:
        return fused
    room = _TILE_BYTES.get(like.device.type, _LARGE_TILE_BYTES) // (states * states * like.element_size())
    lane_tile = max(1, min(lanes, room))
    if VECTOR < lane_tile < lanes:
        lane_tile -= lane_tile % VECTOR
    group_tile = max(1, min(groups, room // lane_tile))
    if like.stride(-1) == 1:
        buffer = like.new_empty(group_tile, lane_tile, states, states)
    else:
        # With the targets outermost, each thread reduces the terms that it wrote itself.
        buffer = like.new_empty(group_tile, states, states, lane_tile).permute(0, 3, 2, 1)
    weights = (matrix if like.stride(-1) == 1 else matrix.mT.contiguous().mT).unsqueeze(1)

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


def _max_product(vectors: Tensor, columns: Tensor) -> Tensor:
    return (vectors.unsqueeze(-2) + columns).amax(-1)


def _compiled_max_product(like: Tensor, matrix: Tensor) -> Callable[[Tensor, Tensor], object] | None:
    """The max-plus product as one kernel that never stores its terms, or None where it cannot be compiled."""
    columns = matrix.mT.contiguous().unsqueeze(1)
    try:
        fused = torch.compile(_max_product, dynamic=False, options={"compile_threads": 1})
        fused(like, columns)
    except (RuntimeError, OSError):
        return None
    return lambda vectors, out: out.copy_(fused(vectors, columns))


def fixed_columns(like: Tensor, matrix: Tensor) -> Callable[[int, Tensor], Tensor]:
    """`columns(index, target)`: the weights in `matrix` [G, S, J] into each `target` [G, N, 1], laid out as `like`."""
    groups, _, states = like.shape
    if like.stride(-1) != 1:
        return lambda _, target: matrix.gather(2, target.mT.expand(-1, states, -1)).mT
    rows = matrix.mT.reshape(-1, states)
    offsets = torch.arange(groups, device=like.device).view(-1, 1, 1) * matrix.shape[-1]
    return lambda _, target: rows.index_select(0, (target if groups == 1 else target + offsets).view(-1)).view_as(like)


def varying_columns(matrices: Tensor) -> Callable[[int, Tensor], Tensor]:
    """`fixed_columns` for `matrices` [L, G, N, S, S], whose lanes are innermost in memory."""
    steps, states = matrices.movedim(2, -1).unbind(), matrices.shape[-1]
    return lambda index, target: steps[index].gather(2, target.mT.unsqueeze(1).expand(-1, states, -1, -1))[:, :, 0].mT


def first_maximum(like: Tensor) -> Callable[[Tensor, Tensor], object]:
    """`choose(scores, out)`: write the argmax of `scores`, laid out as `like` [G, N, S], to `out` [G, N, 1]."""
    best, states = like.new_empty(*like.shape[:-1], 1), like.shape[-1]
    if like.stride(-1) == 1:
        return lambda scores, out: torch.max(scores, -1, True, out=(best, out))
    ranks = torch.arange(states - 1, -1, -1, dtype=like.dtype, device=like.device)

    def choose(scores: Tensor, out: Tensor) -> None:
        # `argmax` is not vectorised on a CPU. These operations are, and may overwrite `scores`.
        torch.amax(scores, -1, True, out=best)
        torch.amax(scores.ge_(best).mul_(ranks), -1, True, out=best)
        out.copy_(states - 1 - best)

    return choose
