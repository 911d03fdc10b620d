"""The inner operations of the dense passes, arranged for the memory layout that `Chunks` chose."""

import itertools
from collections.abc import Callable

import torch
from torch import Tensor

from mtlm.inference.chunks import VECTOR
from mtlm.inference.semirings import MAX, Semiring, finite_max

_TILE_BYTES = {"cpu": 2**23}
_LARGE_TILE_BYTES = 2**28
# About a minute of a CPU's time. Compiling costs up to half a minute, and then halves the time at least.
_TERMS_TO_COMPILE = 2 * 10**11


def frame_max(values: Tensor) -> Tensor:
    """`finite_max` of `values` [L, G, N, S]."""
    states = values.shape[-1]
    if not (values.is_cpu and values.is_contiguous() and 1 < states < VECTOR):
        return finite_max(values)
    # On rows too short to vectorise, pooling is several times as fast as `amax`.
    pooled = torch.max_pool1d(values.view(len(values), 1, -1), states)
    return pooled.view(*values.shape[:-1], 1).clamp_min_(torch.finfo(values.dtype).min)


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

    rows, tiles = torch.empty_like(like), []
    for group, lane in itertools.product(range(0, groups, group_tile), range(0, lanes, lane_tile)):
        place = (slice(group, group + group_tile), slice(lane, lane + lane_tile))
        part = rows[place].unsqueeze(-1)
        tiles.append((place, part, weights[place[0]], buffer[: part.shape[0], : part.shape[1]]))

    def product(vectors: Tensor, out: Tensor) -> None:
        if len(tiles) == 1:
            return tile(vectors.unsqueeze(-1), weights, buffer, out)
        rows.copy_(vectors)
        for place, part, own, terms in tiles:
            tile(part, own, terms, out[place])

    def tile(part: Tensor, own: Tensor, terms: Tensor, out: Tensor) -> None:
        torch.add(part, own, out=terms)
        if semiring is MAX:
            torch.amax(terms, -2, out=out)
        else:
            out.copy_(semiring.sum(terms, -2))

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
    if like.stride(-1) != 1 and groups == 1:
        ways = torch.empty_like(like)
        table, out = matrix[0], ways[0].T

        def columns(_: int, target: Tensor) -> Tensor:
            torch.index_select(table, 1, target.view(-1), out=out)
            return ways

        return columns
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
    indices = torch.arange(states, dtype=like.dtype, device=like.device)

    def choose(scores: Tensor, out: Tensor) -> None:
        # `argmax` is not vectorised on a CPU. These operations are, and overwrite `scores`.
        beaten = scores.lt_(torch.amax(scores, -1, True, out=best))
        out.copy_(torch.amin(torch.add(indices, beaten, alpha=states, out=scores), -1, True, out=best))

    return choose
