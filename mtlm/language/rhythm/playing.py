"""The sum over a graph's arcs, which is the bulk of a step, with a gradient that costs little more."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from mtlm.language.rhythm.automaton import Graph


def play_arcs(graph: Graph, states: Tensor, emit: Tensor, weights: Tensor) -> Tensor:
    """[..., junctions, V]: the sum of `states[source] * emit[symbol] * weights` over the arcs into each junction.

    Args:
        states: [..., states, V] probabilities.
        emit: [..., X, V].
        weights: [..., A].
    """
    if states.dim() == 2:
        return _Play.apply(graph, states, emit, weights)
    batch = states.shape[:-2]
    states, emit = (table.expand(*batch, -1, -1).movedim(-2, 0) for table in (states, emit))
    if weights.dim() > 1:
        weights = weights.unsqueeze(-1).expand(*batch, -1, states.shape[-1]).movedim(-2, 0).flatten(1)
    junctions = _Play.apply(graph, states.flatten(1), emit.flatten(1), weights)
    return junctions.unflatten(1, states.shape[1:]).movedim(0, -2)


class _Play(torch.autograd.Function):
    """On matrices with a row for each state or value; `weights` has one for each arc, or a single number.

    Autograd would keep three tensors the size of the arcs at every step, and add their rows up one at a time.
    """

    @staticmethod
    def forward(ctx: Any, graph: Graph, states: Tensor, emit: Tensor, weights: Tensor) -> Tensor:
        ctx.graph = graph
        ctx.save_for_backward(states, emit, weights)
        played = emit.index_select(0, graph.symbol).mul_(_at_sources(graph, states))
        return _add_up(played, weights, graph.by_target, graph.target_start)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        graph, (states, emit, weights) = ctx.graph, ctx.saved_tensors
        arriving, sources = gradient.index_select(0, graph.target), _at_sources(graph, states)
        heard = emit.index_select(0, graph.symbol).mul_(arriving)
        in_weights = in_emit = None
        if ctx.needs_input_grad[2]:
            played = arriving * sources * weights.view(len(weights), -1)
            in_emit = torch.zeros_like(emit).index_add_(0, graph.symbol, played)
        if ctx.needs_input_grad[3]:
            in_weights = (heard * sources).sum(-1) if weights.dim() == 1 else heard * sources
        return None, _add_up(heard, weights, graph.by_source, graph.source_start), in_emit, in_weights


def _at_sources(graph: Graph, states: Tensor) -> Tensor:
    return states if graph.one_arc_each else states.index_select(0, graph.source)


def _add_up(rows: Tensor, weights: Tensor, order: Tensor, starts: Tensor) -> Tensor:
    """The weighted sums of ragged groups of rows. `embedding_bag` is torch's fastest way to them."""
    if weights.dim() > 1:
        return embedding_bag(order, rows * weights, starts, mode="sum")
    return embedding_bag(order, rows, starts, mode="sum", per_sample_weights=weights.detach().index_select(0, order))
