"""A trellis of one level as a chain for the GPU kernels: the ways into a state are the arcs that can lead to it."""

from typing import NamedTuple

import torch
from torch import Tensor

from mtlm.inference.automata.automaton_batch import AutomatonBatch
from mtlm.inference.chains import chain
from mtlm.inference.chains.problem import prepare
from mtlm.inference.kernels import fused
from mtlm.inference.kernels.ways import Ways
from mtlm.inference.ragged import inside

_MOST_WEIGHTS = 2**29
"""Of a batch's table [B, T, S, K]: 2 GB in float32. The passes in torch hold one step of it at a time."""


class ArcChain(NamedTuple):
    """B sequences of up to T steps, through S states with up to K arcs into each."""

    log_init: Tensor
    """[B, S]"""
    ways: Ways
    """With all the evidence in its weights."""
    arcs: Tensor
    """[B, S, K]: the arc of each way, as the wiring numbers them."""
    lengths: Tensor
    """[B]: the steps of each sequence."""

    def log_likelihood(self) -> Tensor:
        return chain.log_likelihood(*self._arguments())

    def trace(self, samples: int | None, best: bool) -> tuple[Tensor, Tensor, Tensor]:
        """`fused.trace` as arcs [N, B, T] and states [N, B, T + 1] in the wiring's numbers, and the total [B]."""
        paths, taken, total = fused.trace(prepare(*self._arguments(), check=False), samples, best)
        size, num_states, _ = self.arcs.shape
        item = torch.arange(size, device=paths.device).unsqueeze(-1)
        return self.arcs[item, paths[..., 1:], taken], paths + item * num_states, total

    def _arguments(self) -> tuple[Tensor, Ways, Tensor, Tensor]:
        _, steps, states, _ = self.ways.log_weights.shape
        silence = self.log_init.new_zeros(()).expand(steps + 1, states)
        return self.log_init, self.ways, silence, self.lengths + 1


def arc_chain(
    automata: AutomatonBatch, log_start: Tensor, log_emit: Tensor, log_cues: Tensor | None, lengths: Tensor
) -> ArcChain | None:
    """The chain of `automata` under this evidence, or None where the kernels do not take it.

    Args:
        log_start: [B, 1] the weight of the only level.
        log_emit: [B, T, X] the weight of each symbol at each step.
        log_cues: [B, T, A] that of each arc.
    """
    wiring = automata.wiring
    size, steps, _ = log_emit.shape
    links = wiring.arcs_to_blocks
    shape = size, wiring.num_states, links.most_edges  # B, S, K
    if not 0 < steps * size * wiring.num_states * links.most_edges <= _MOST_WEIGHTS:
        return None
    log_init = automata.log_init + log_start
    log_init = log_init.to(torch.promote_types(log_init.dtype, torch.float32))
    if not fused.suits(log_init, *shape[1:], sparse=True):
        return None

    # An arc leads to a block of states, and a silent step picks one of them. No silent step enters a padding state.
    places, exists = links.into(wiring.block)  # [B * S, K]
    _, entered = wiring.junctions_to_states.into(torch.arange(len(places), device=places.device))
    exists = exists & entered[:, :1]
    arcs = links.name.take(places)
    silent = (wiring.step_row.take(arcs) + wiring.step_column.unsqueeze(-1)) * exists
    fixed = automata.log_arcs.take(arcs) + automata.log_steps.take(silent)

    def at_ways(table: Tensor, index: Tensor) -> Tensor:
        """From `table` [B, T, N] to [B, T, S * K]. `index` runs through the batch, N for each sequence."""
        own = index.view(size, 1, -1) % table.shape[-1]
        return table.gather(-1, own.expand(-1, steps, -1))

    log_weights = at_ways(log_emit, wiring.symbol.take(arcs)) + fixed.view(size, 1, -1)
    if log_cues is not None:
        log_weights = log_weights + at_ways(log_cues, arcs)
    usable = exists.view(size, 1, -1) & inside(lengths, steps).unsqueeze(-1)
    log_weights = log_weights.where(usable, -torch.inf).unflatten(-1, shape[1:])

    sources = wiring.source.take(arcs) % wiring.num_states
    return ArcChain(log_init, Ways(log_weights, sources.view(shape)), arcs.view(shape), lengths)
