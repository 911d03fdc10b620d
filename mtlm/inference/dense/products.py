"""The inner operations of the dense passes, arranged for the memory layout that `Chunks` chose."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from mtlm.inference.dense.chunks import VECTOR
from mtlm.inference.matmul import largest_dense_terms, onednn_product, suits_onednn
from mtlm.inference.semirings import MAX, Semiring, finite_max

_TILE_BYTES = {"cpu": 2**23}
_LARGE_TILE_BYTES = 2**28
# About a minute of a CPU's time. Compiling costs up to half a minute, and then halves the time at least.
_TERMS_TO_COMPILE = 2 * 10**11


def _same(tensor: Tensor) -> Tensor:
    return tensor


class Product(NamedTuple):
    """The product of vectors [G, N, S] with matrices [G, S, S]. Its kernel may take them in a shape of its own."""

    multiply: Callable[[Tensor], Tensor]
    """From vectors in that shape to a new tensor in it."""
    shaped: Callable[[Tensor], Tensor] = _same
    """A view of [..., G, N, S] in that shape."""
    plain: Callable[[Tensor], Tensor] = _same
    """A view of a result as [G, N, S]."""


def frame_max(values: Tensor) -> Tensor:
    """`finite_max` of `values` [L, G, N, S]."""
    states = values.shape[-1]
    if not (values.is_cpu and values.stride(-1) == 1 and 1 < states < VECTOR):
        return finite_max(values)
    # On rows too short to vectorise, pooling is several times as fast as `amax`.
    pooled = torch.max_pool1d(values.movedim(0, 2).flatten(2), states)
    return pooled.movedim(2, 0).unsqueeze(-1).clamp_min_(torch.finfo(values.dtype).min)


def sum_product(like: Tensor, matrix: Tensor) -> Product:
    """The plain product of probabilities, for vectors laid out as `like`."""
    if like.stride(-1) != 1:
        rows = matrix.mT.contiguous()
        return Product(partial(torch.bmm, rows), lambda vectors: vectors.mT, lambda result: result.mT)
    if len(matrix) > 1 or not suits_onednn(like, like.numel() * like.shape[-1]):
        return Product(lambda vectors: torch.bmm(vectors, matrix))
    multiply = onednn_product(matrix[0], like.shape[1])
    return Product(multiply, lambda vectors: vectors.squeeze(-3), lambda result: result.unsqueeze(0))


def max_product(like: Tensor, matrix: Tensor) -> Product:
    """The largest term of each product of probabilities, on a CPU, for vectors `like` whose lanes are innermost."""
    groups, _, states = like.shape
    return Product(
        largest_dense_terms(matrix),
        lambda vectors: vectors.mT.flatten(-3, -2),
        lambda result: result.view(groups, states, -1).mT,
    )


def log_product(like: Tensor, matrix: Tensor, semiring: Semiring, steps: int) -> Product:
    """The product in log space, for vectors laid out as `like`.

    It works in tiles that stay in the processor's cache, or is compiled if its `steps` calls repay that.
    """
    groups, lanes, states = like.shape
    worth_compiling = (
        semiring is MAX and like.is_cpu and like.stride(-1) == 1 and steps * like.numel() * states >= _TERMS_TO_COMPILE
    )
    if worth_compiling and (fused := _compiled_max_plus(like, matrix)) is not None:
        return Product(fused)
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

    def product(vectors: Tensor) -> Tensor:
        out = torch.empty_like(like)
        if len(tiles) == 1:
            tile(vectors.unsqueeze(-1), weights, buffer, out)
            return out
        rows.copy_(vectors)
        for place, part, own, terms in tiles:
            tile(part, own, terms, out[place])
        return out

    def tile(part: Tensor, own: Tensor, terms: Tensor, out: Tensor) -> None:
        torch.add(part, own, out=terms)
        if semiring is MAX:
            torch.amax(terms, -2, out=out)
        else:
            out.copy_(semiring.sum(terms, -2))

    return Product(product)


def _max_plus(vectors: Tensor, columns: Tensor) -> Tensor:
    return (vectors.unsqueeze(-2) + columns).amax(-1)


def _compiled_max_plus(like: Tensor, matrix: Tensor) -> Callable[[Tensor], Tensor] | None:
    """The max-plus product as one kernel that never stores its terms, or None where it cannot be compiled."""
    columns = matrix.mT.contiguous().unsqueeze(1)
    try:
        fused = torch.compile(_max_plus, dynamic=False, options={"compile_threads": 1})
        fused(like, columns)
    except (RuntimeError, OSError):
        return None
    return lambda vectors: fused(vectors, columns)


def fixed_columns(out: Tensor, matrix: Tensor) -> Callable[[int, Tensor], object]:
    """`columns(index, target)`: fill `out` [G, N, S] with the columns `target` [G * N] of `matrix` [G, S, J]."""
    groups, lanes, states = out.shape
    if out.stride(-1) != 1 and groups == 1:
        table, ways = matrix[0], out[0].T
        return lambda _, target: torch.index_select(table, 1, target, out=ways)
    if out.stride(-1) != 1:
        return lambda _, target: torch.gather(matrix, 2, target.view(-1, 1, lanes).expand(-1, states, -1), out=out.mT)
    rows, ways = matrix.mT.reshape(-1, states), out.view(-1, states)
    offsets = torch.arange(groups * lanes, device=out.device) // lanes * matrix.shape[-1]
    return lambda _, target: torch.index_select(rows, 0, target if groups == 1 else target + offsets, out=ways)


def varying_columns(out: Tensor, matrices: Tensor) -> Callable[[int, Tensor], object]:
    """`fixed_columns` for `matrices` [L, 1, N, S, S], whose lanes are innermost in memory."""
    steps, states, ways = matrices[:, 0].movedim(1, -1).unbind(), matrices.shape[-1], out[0].T.unsqueeze(1)
    return lambda index, target: torch.gather(steps[index], 1, target.expand(states, 1, -1), out=ways)


def first_maximum(scores: Tensor) -> Callable[[], Tensor]:
    """A function for the argmax [G * N] of what the buffer `scores` [G, N, S] then holds."""
    if scores.stride(-1) == 1 or not scores.is_cpu:
        return lambda: scores.max(-1).indices.reshape(-1)
    # On a CPU, pooling is the one search for a maximum's place that is vectorised.
    image, window = scores.mT.unsqueeze(2).permute(0, 3, 1, 2), (scores.shape[-1], 1)
    return lambda: torch._C._nn.max_pool2d_with_indices(image, window)[1].view(-1)
