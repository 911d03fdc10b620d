"""The forward step of a `Trellis` in log space, and its trace-back: the tensor program that defines the kernels.

A step has three stages: along an arc from a state to a junction, from one level to the next, and along a silent step
from the junction to a state. States, arcs and junctions are numbered through the batch, as in `Wiring`.

Shapes: B sequences of up to T steps, S states, A arcs, J junctions, X symbols, V levels, N traced paths, and up to K
arcs that can lead to one state.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from mtlm.inference.automata.links import tile_size
from mtlm.inference.automata.trellis_path import TrellisPath, scored_path
from mtlm.inference.automata.trellis_weights import TrellisWeights
from mtlm.inference.chains import chain
from mtlm.inference.chains.transitions import Transition
from mtlm.inference.checks import holds
from mtlm.inference.ragged import inside
from mtlm.inference.semirings import MAX, SUM, Semiring, draw_index, finite_max


class _Stages(NamedTuple):
    arrive: Callable[[Tensor, Semiring], Tensor]
    """From arcs to junctions."""
    enter: Callable[[Tensor, Semiring], Tensor]
    """From junctions to states."""
    buffer: Tensor
    """[a few of the B, V, V, J]: room for the terms of the level's move."""


class TrellisStep(Transition):
    """The chain whose states are the pairs (automaton's state, level), the level fastest.

    Its scores are [B, S * V], with no further dimensions.

    Attributes:
        emit, walk: for each step, the trellis's `log_emit` [B, X, V] and `log_walk` [B, V, V].
    """

    def __init__(self, trellis: TrellisWeights) -> None:
        self.trellis = trellis
        self.automata = trellis.automata
        self.wiring = trellis.automata.wiring
        size, steps, _, self.num_levels = trellis.log_emit.shape
        super().__init__(self.wiring.num_states * self.num_levels, [size], num_steps=steps)

        self._items = torch.arange(size, device=trellis.lengths.device)
        self._active = trellis.active
        self.emit = self._by_step(trellis.log_emit)
        self.walk = self._by_step(trellis.log_walk)
        self._cues = None if trellis.log_cues is None else self._by_step(trellis.log_cues)

    def chain(self) -> tuple[Tensor, Transition, Tensor, Tensor]:
        """The arguments of the functions in `chains.chain`: T + 1 frames, with all evidence on the transitions."""
        log_init = self.automata.log_init.unsqueeze(-1) + self.trellis.log_start.unsqueeze(-2)  # [B, S, V]
        no_emissions = log_init.new_zeros(()).expand(len(self.emit) + 1, self.num_states)
        return log_init.flatten(-2), self, no_emissions, self.trellis.lengths + 1

    def step(self, scores: Tensor, t: int, semiring: Semiring) -> Tensor:
        arguments = scores, t, semiring, self._stages
        if torch.is_grad_enabled():
            # Autograd would keep every term of every sum, which is thirty times the messages.
            return checkpoint(self._step, *arguments, use_reentrant=False, preserve_rng_state=False)
        return self._step(*arguments)

    def predecessors(self, state: Tensor, t: int) -> tuple[Tensor, Tensor]:
        levels = self.num_levels
        automaton_state = self._items * self.wiring.num_states + state // levels
        arcs, weights = self._ways_into(automaton_state, state % levels, t)  # [..., B, K], [..., B, K, V]

        # A state that nothing leads to is padded with another sequence's arcs, at a weight of -inf.
        source_states = self.wiring.source.take(arcs) % self.wiring.num_states
        sources = source_states.unsqueeze(-1) * levels + torch.arange(levels, device=state.device)
        return sources.flatten(-2), weights.flatten(-2)

    def decode(self, samples: int | None) -> tuple[TrellisPath, Tensor]:
        """The best path [1, B, ...] and its score [B]; or draws [samples, B, ...] and the log-likelihood [B]."""
        semiring = SUM if samples else MAX
        arguments = self.chain()
        scores = arguments[0]  # [B, S * V]
        lengths = self.trellis.lengths
        steps = len(self.emit)

        # Made beforehand: anything that a step keeps would split the heap, and double the memory of a long sequence.
        messages = scores.new_empty(steps + 1, *scores.shape)  # [T + 1, B, S * V]
        peaks = scores.new_empty(steps + 1, len(scores), 1)  # what was subtracted from each message
        for t, (message, peak) in enumerate(zip(messages, peaks, strict=True)):
            peak.copy_(finite_max(scores))
            torch.sub(scores, peak, out=message)
            if t < steps:
                scores = self.step(message, t, semiring)

        in_sequence = inside(lengths + 1, steps + 1)  # [B, T + 1]
        shift = peaks.squeeze(-1).T.where(in_sequence, 0).sum(-1)
        total = semiring.sum(messages[lengths, self._items], -1) + shift
        if not holds(total.isfinite(), unknown=True):
            chain.viterbi(*arguments)  # It raises the error that names the frame.
        return self._trace_back(messages, samples), total

    def _trace_back(self, messages: Tensor, samples: int | None) -> TrellisPath:
        """The best path [1, B, ...], or `samples` draws, from the forward `messages` [T + 1, B, S * V]."""
        wiring = self.wiring
        levels = self.num_levels

        def choose(scores: Tensor) -> tuple[Tensor, Tensor]:
            """One of the pairs in `scores` [N, B, options * V]: its option and its level, each [N, B]."""
            choice = draw_index(scores) if samples else scores.max(-1).indices
            return choice // levels, choice % levels

        # Each sequence starts back from its own last frame.
        last = messages[self.trellis.lengths, self._items]
        state, level = choose(last.expand(samples or 1, -1, -1))  # [N, B]
        state = state + self._items * wiring.num_states

        # Each frame is (arc out of it, state, level). No arc leaves the last, so the state is a placeholder there.
        frames = [(state, state, level)]
        for t, active in reversed(list(enumerate(self._active.unbind(-1)))):
            arcs, weights = self._ways_into(state, level, t)  # [N, B, K], [N, B, K, V]
            at_sources = torch.embedding(messages[t].view(-1, levels), wiring.source.take(arcs))  # [N, B, K, V]
            way, earlier_level = choose(at_sources.add_(weights).flatten(-2))
            arc = arcs.gather(-1, way.unsqueeze(-1)).squeeze(-1)
            state = wiring.source.take(arc).where(active, state)
            level = earlier_level.where(active, level)
            frames.append((arc, state, level))

        frames.reverse()
        path_arcs, path_states, path_levels = (torch.stack(field, -1) for field in zip(*frames, strict=True))
        return scored_path(self.trellis, path_arcs[..., :-1], path_states, path_levels)

    def path(self, arcs: Tensor, states: Tensor, levels: Tensor) -> TrellisPath:
        """`scored_path` in this trellis."""
        return scored_path(self.trellis, arcs, states, levels)

    def arc_weights(self, arcs: Tensor, t: int) -> Tensor:
        """The log weights of `arcs` [...] at step t, with their cues."""
        weights = self.automata.log_arcs.take(arcs)
        return weights if self._cues is None else weights + self._cues[t].take(arcs)

    def _by_step(self, table: Tensor) -> tuple[Tensor, ...]:
        """`table` [B, T, ...] as T tensors [B, ...], which are 0 past the end of a sequence."""
        active = self._active.view(*self._active.shape, *[1] * (table.dim() - 2))
        return table.where(active, 0).transpose(0, 1).contiguous().unbind()

    @cached_property
    def _stages(self) -> _Stages:
        """What `_step` needs. It is built on first use, since the particle filter needs none of it."""
        wiring = self.wiring
        levels = self.num_levels
        items_per_tile = tile_size(self._items.device) // (wiring.num_junctions * levels**2)
        items = max(1, min(wiring.size, items_per_tile))
        return _Stages(
            arrive=wiring.arcs_to_junctions.merger(self.automata.log_arcs, levels),
            enter=wiring.junctions_to_states.merger(self.automata.log_steps, levels),
            buffer=self.automata.log_arcs.new_empty(items, levels, levels, wiring.num_junctions),
        )

    def _step(self, scores: Tensor, t: int, semiring: Semiring, stages: _Stages) -> Tensor:
        """From the `scores` [B, S * V] before step t to those after it."""
        wiring = self.wiring
        levels = self.num_levels

        # The score of each arc's source, plus the evidence for the arc. `arrive` adds the arc's own weight.
        on_arcs = self.emit[t].view(-1, levels).index_select(0, wiring.symbol)  # [B * A, V]
        on_arcs.add_(wiring.at_sources(scores.reshape(-1, levels)))
        if self._cues is not None:
            on_arcs.add_(self._cues[t].view(-1, 1))

        junctions = stages.arrive(on_arcs, semiring).view(wiring.size, -1, levels)  # [B, J, V]
        moved = _move_level(junctions, self.walk[t], semiring, stages.buffer)
        return stages.enter(moved.view(-1, levels), semiring).view(scores.shape)

    def _ways_into(self, state: Tensor, level: Tensor, t: int) -> tuple[Tensor, Tensor]:
        """The arcs [..., B, K] by which step t can end in `state` and `level` [..., B], and the step's log weights.

        The weights [..., B, K, V] are for each arc and each level before the step, and -inf for padding.
        """
        wiring = self.wiring
        links = wiring.arcs_to_blocks
        edges, exists = links.into(wiring.block.take(state))
        arcs = links.name.take(edges)
        silent_steps = (wiring.step_row.take(arcs) + wiring.step_column.take(state).unsqueeze(-1)).mul_(exists)

        log_move = self.arc_weights(arcs, t) + self.automata.log_steps.take(silent_steps)  # [..., B, K]
        log_emit = torch.embedding(self.emit[t].view(-1, self.num_levels), wiring.symbol.take(arcs))  # [..., B, K, V]
        log_walk = self.walk[t].mT[self._items, level].unsqueeze(-2)  # [..., B, 1, V]
        return arcs, log_emit + log_walk + log_move.where(exists, -torch.inf).unsqueeze(-1)


def _move_level(junctions: Tensor, log_walk: Tensor, semiring: Semiring, buffer: Tensor) -> Tensor:
    """[B, J, V]: `junctions[b, j, v] + log_walk[b, v, w]` merged over v, for as many b at a time as fit `buffer`."""
    reuse_buffer = not torch.is_grad_enabled()
    # The long axis J goes last, where torch vectorises.
    score_tiles = junctions.mT.contiguous().unsqueeze(2).split(len(buffer))  # each [b, V, 1, J]
    walk_tiles = log_walk.unsqueeze(-1).split(len(buffer))  # each [b, V, V, 1]

    parts = []
    for scores, moves in zip(score_tiles, walk_tiles, strict=True):
        out = buffer[: len(scores)] if reuse_buffer else None
        parts.append(semiring.sum(torch.add(scores, moves, out=out), 1))  # [b, V, J]
    return torch.cat(parts).mT.contiguous()
