"""Sparse moves between the rows of a matrix, for a batch in which each item has edges of its own."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.inference.matmul import largest_terms
from mtlm.inference.semirings import MAX, SUM, Semiring

_CPU_TILE = 2**20
"""So many elements stay in a processor's cache."""
_DEGREE_CLASSES = 1000
"""More than there can be, so that a run's length and its class of degree make one number."""


class Edges(NamedTuple):
    """The E edges of one graph."""

    name: np.ndarray
    """[E]: where each edge's weight lies in its item's weights."""
    source: np.ndarray
    target: np.ndarray


def tile_size(device: torch.device) -> int:
    """The most elements that a product in log space should hold at once."""
    return _CPU_TILE if device.type == "cpu" else 64 * _CPU_TILE


def on_device(table: np.ndarray, device: torch.device) -> Tensor:
    """An index that autograd accepts, even if it is first needed in inference mode."""
    with torch.inference_mode(False):
        return torch.tensor(np.ascontiguousarray(table), dtype=torch.long, device=device)


class Links:
    """The edges of B items as one graph. Item b owns the b-th stretch of the weights, the sources and the targets.

    Args:
        graphs: the edges of each distinct graph.
        which: [B], each item's graph.
        sizes: an item's numbers of weights, sources and targets.
        device: where the rows will be.

    Attributes:
        name, source: [E + 1] the edges in order of target, and one more that stands for none.
        most_edges: K, the most that lead into one target.
    """

    def __init__(
        self, graphs: Sequence[Edges], which: np.ndarray, sizes: tuple[int, int, int], device: torch.device
    ) -> None:
        self._arguments, self._device = (graphs, which, sizes), device
        ordered = [np.stack(graph[:2])[:, np.argsort(graph.target, kind="stable")] for graph in graphs]
        offsets = np.array(sizes[:2])[:, None]
        self._edges = np.concatenate([*(ordered[g] + b * offsets for b, g in enumerate(which)), 0 * offsets], 1)
        self._degree = np.stack([np.bincount(graph.target, minlength=sizes[2]) for graph in graphs])[which].ravel()
        self._start = self._degree.cumsum() - self._degree
        self.name, self.source = on_device(self._edges, device)
        self._spans = on_device(np.stack([self._start, self._degree]), device).unbind()
        self.most_edges = max(int(self._degree.max()), 1)
        self._ranks = on_device(np.arange(self.most_edges), device)

    @cached_property
    def reversed(self) -> "Links":
        """The same edges from target to source."""
        graphs, which, (weights, sources, targets) = self._arguments
        flipped = [Edges(graph.name, graph.target, graph.source) for graph in graphs]
        return Links(flipped, which, (weights, targets, sources), self._device)

    def targets(self) -> Tensor:
        """[E]: where the edges in `name` lead."""
        return on_device(np.repeat(np.arange(len(self._degree)), self._degree), self._device)

    def into(self, target: Tensor) -> tuple[Tensor, Tensor]:
        """The places [..., K] in `name` and `source` of the edges into `target` [...], and which of them exist."""
        start, degree = (table.take(target).unsqueeze(-1) for table in self._spans)
        exists = self._ranks < degree
        return (self._ranks * exists).add_(start), exists

    def adder(
        self, weights: Tensor, items: range | None = None, semiring: Semiring = SUM
    ) -> Callable[[Tensor], Tensor]:
        """From rows [B * sources, V] to their sums [B * targets, V] under `weights` [B, ...]. Takes no gradient.

        With `items`, the rows and the sums are those of these items alone. `MAX` is for a CPU.
        """
        _, which, (_, sources, targets) = self._arguments
        items = items or range(len(which))
        rows = slice(items.start * targets, items.stop * targets)
        first = int(self._start[rows.start])
        edges = slice(first, first + int(self._degree[rows].sum()))
        source, start = self.source[edges] - items.start * sources, self._spans[0][rows] - first
        ordered = weights.take(self.name[edges])
        if semiring is MAX:
            return largest_terms(pad(start, (0, 1), value=len(source)), source, ordered, len(items) * sources)
        # `embedding_bag` is torch's fastest way to the weighted sums of ragged groups of rows.
        return lambda rows: torch.embedding_bag(rows, source, start, per_sample_weights=ordered)[0]

    def merger(self, log_weights: Tensor, width: int) -> Callable[[Tensor, Semiring], Tensor]:
        """`adder` in log space, for rows of `width` columns and either semiring. Differentiable."""
        places, unsort = self._tiles(max(tile_size(self._device) // width, 1))
        ordered = pad(log_weights.take(self.name[:-1]), (0, 1), value=-torch.inf)
        # Fresh memory would cost more than the arithmetic, so one buffer serves every tile of every step.
        buffer, order, tiles = (
            ordered.new_empty(max(p.size for p in places) * width),
            on_device(unsort, self._device),
            [],
        )
        for place in places:
            # The longer of the two axes goes last, where torch vectorises.
            axis = -2 if place.shape[-1] > width else -1
            weights = ordered[on_device(place, self._device)].unsqueeze(axis)
            source = on_device(self._edges[1, place[..., 0]], self._device)
            room = buffer[: place.size * width].view(*weights.shape[:axis], width, *weights.shape[axis:][1:])
            tiles.append((source, weights, room, axis))

        def merge(rows: Tensor, semiring: Semiring) -> Tensor:
            reuse, parts = not torch.is_grad_enabled(), []
            for source, weights, room, axis in tiles:
                terms = torch.add(
                    torch.embedding(rows, source).unsqueeze(-3 - axis), weights, out=room if reuse else None
                )
                parts.append(semiring.sum(terms, 0).movedim(axis, -1).reshape(-1, width))
            return torch.cat(parts).index_select(0, order)

        return merge

    def _tiles(self, most: int) -> tuple[list[np.ndarray], np.ndarray]:
        """Tables [K, G, D] of about `most` places of edges, and the order that puts their targets back.

        A table holds G runs of D neighbouring targets that have the same K sources.
        """
        degree = self._degree  # [targets]
        start = self._start
        source = self._edges[1, :-1]  # [E]

        # A target repeats the one before it if it has as many edges, and none whose source differs from its twin's.
        twin = np.arange(len(source)) - degree.repeat(degree)
        differences = np.append(0, (source != source[twin]).cumsum())
        same_sources = differences[start + degree] == differences[start]
        repeats = same_sources & (degree == np.roll(degree, 1)) & (degree > 1)
        first = np.flatnonzero(~np.append(False, repeats[1:]))  # each run's first target
        length = np.diff(first, append=len(degree))

        # Runs of one length and like degree share a table, so that one with many edges does not widen them all.
        # A class of degrees spans two octaves for a lone target, four for a run, and far less above 16 edges.
        octaves = np.log2(degree[first].clip(1))
        degree_class = np.ceil(np.where(length > 1, octaves / 4, octaves / 2) + 3 * (octaves - 4).clip(0))
        kinds = _DEGREE_CLASSES * length + degree_class
        groups = [
            first[kinds == kind, None] + np.arange(kind // _DEGREE_CLASSES, dtype=int)  # [G, D] targets
            for kind in np.unique(kinds)
        ]

        tables = []
        for group in groups:
            rank = np.arange(max(degree[group].max(), 1))[:, None, None]
            places = np.where(rank < degree[group], start[group] + rank, len(source))
            tables += np.array_split(places, min(-(-places.size // most), len(group)), 1)
        return tables, np.concatenate([group.ravel() for group in groups]).argsort()
