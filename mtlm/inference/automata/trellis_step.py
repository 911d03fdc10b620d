"""A trellis as a transition operator in log space, and the way back from its messages to paths."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.checkpoint import checkpoint

from mtlm.inference.automata.links import tile_size
from mtlm.inference.automata.trellis_weights import TrellisWeights
from mtlm.inference.chains import chain
from mtlm.inference.chains.transitions import Transition
from mtlm.inference.checks import has_values, holds, read
from mtlm.inference.memory import fresh
from mtlm.inference.ragged import inside
from mtlm.inference.semirings import MAX, SUM, Semiring, draw_index, finite_max


class TrellisPath(NamedTuple):
    """Paths through a trellis. Past the end of a sequence they hold -1."""

    arcs: Tensor
    """[..., B, T]: the arc of each step."""
    states: Tensor
    """[..., B, T + 1]"""
    levels: Tensor
    """[..., B, T + 1]"""
    log_prob: Tensor
    """[..., B]: the log weight of the path with the evidence."""
    symbols: Tensor
    """[..., B, T]: what each arc emits."""


class _Stages(NamedTuple):
    arrive: Callable[[Tensor, Semiring], Tensor]
    """From arcs to junctions."""
    enter: Callable[[Tensor, Semiring], Tensor]
    """From junctions to states."""
    room: Tensor
    """A buffer for the terms of the walk."""


class TrellisStep(Transition):
    """The chain whose states are the pairs (automaton's state, level), the level fastest.

    A step takes an arc, moves the level and takes the silent step, each on its own axis. Its scores are [B, S * V],
    for B sequences, S states and V levels, with no further dimensions. N counts draws, and K the arcs into a state.
    """

    def __init__(self, trellis: TrellisWeights) -> None:
        self.trellis, self.automata, self.wiring = trellis, trellis.automata, trellis.automata.wiring
        size, steps, _, self.num_levels = trellis.log_emit.shape
        super().__init__(self.wiring.num_states * self.num_levels, [size], num_steps=steps)
        self._items = torch.arange(size, device=trellis.lengths.device)
        self._active = trellis.active
        self.emit, self.walk = self._by_step(trellis.log_emit), self._by_step(trellis.log_walk)
        self._cues = None if trellis.log_cues is None else self._by_step(trellis.log_cues)

    def chain(self) -> tuple[Tensor, Transition, Tensor, Tensor]:
        """The arguments of the functions in `mtlm.inference.chains.chain`. All evidence lies on the transitions."""
        log_init = (self.automata.log_init.unsqueeze(-1) + self.trellis.log_start.unsqueeze(-2)).flatten(-2)
        silence = log_init.new_zeros(()).expand(len(self.emit) + 1, self.num_states)
        return log_init, self, silence, self.trellis.lengths + 1

    def step(self, scores: Tensor, t: int, semiring: Semiring) -> Tensor:
        arguments = scores, t, semiring, self._stages
        if torch.is_grad_enabled():
            # Autograd would keep every term of every sum, which is thirty times the messages.
            return checkpoint(self._step, *arguments, use_reentrant=False, preserve_rng_state=False)
        return self._step(*arguments)

    def predecessors(self, state: Tensor, t: int) -> tuple[Tensor, Tensor]:
        first = self._items * self.wiring.num_states
        arcs, weights = self._ways_into(first + state // self.num_levels, state % self.num_levels, t)
        # A state that nothing leads to is padded with another sequence's arcs, at a weight of -inf.
        sources = (self.wiring.source.take(arcs) % self.wiring.num_states).unsqueeze(-1) * self.num_levels
        return (sources + torch.arange(self.num_levels, device=state.device)).flatten(-2), weights.flatten(-2)

    def decode(self, samples: int | None) -> tuple[TrellisPath, Tensor]:
        """The best path [1, B, ...] and its score; or draws [samples, B, ...] and the log-likelihood."""
        arguments, semiring = self.chain(), SUM if samples else MAX
        scores, lengths, steps = arguments[0], self.trellis.lengths, len(self.emit)
        # Made beforehand: anything that a step keeps would split the heap, and double the memory of a long sequence.
        messages, peaks = fresh(scores, steps + 1, *scores.shape), scores.new_empty(steps + 1, len(scores), 1)
        for t, (message, peak) in enumerate(zip(messages, peaks, strict=True)):
            torch.sub(scores, peak.copy_(finite_max(scores)), out=message)
            if t < steps:
                scores = self.step(message, t, semiring)
        shift = peaks.squeeze(-1).T.where(inside(lengths + 1, steps + 1), 0).sum(-1)
        total = semiring.sum(messages[lengths, self._items], -1) + shift
        if not holds(total.isfinite(), unknown=True):
            chain.viterbi(*arguments)  # It raises the error that names the frame.
        return self.trace_back(messages.__getitem__, samples, lambda scores: scores), total

    def trace_back(
        self, message: Callable[[int], Tensor], samples: int | None, log: Callable[[Tensor], Tensor]
    ) -> TrellisPath:
        """The best path [1, B, ...], or `samples` draws, from the forward `message` [B, S * V] after each step.

        `log` takes a part of a message into log space.
        """
        wiring, levels, lengths = self.wiring, self.num_levels, self.trellis.lengths

        def choose(scores: Tensor) -> tuple[Tensor, Tensor]:
            choice = draw_index(scores) if samples else scores.max(-1).indices
            return choice // levels, choice % levels

        # Each sequence starts back from its own last frame.
        last = message(0)
        ends = set(read(lengths)[0]) if has_values(lengths) else range(len(self.emit) + 1)
        for length in ends:
            last = message(length).where((lengths == length).unsqueeze(-1), last)
        state, level = choose(log(last).expand(samples or 1, -1, -1))  # [N, B]
        state = state + self._items * wiring.num_states

        # No arc leaves the last frame, so the state fills that place.
        path = [(state, state, level)]
        for t, active in reversed(list(enumerate(self._active.unbind(-1)))):
            arcs, weights = self._ways_into(state, level, t)  # [N, B, K], [N, B, K, V]
            before = torch.embedding(message(t).view(-1, levels), wiring.source.take(arcs))
            way, earlier_level = choose(log(before).add_(weights).flatten(-2))
            arc = arcs.gather(-1, way.unsqueeze(-1)).squeeze(-1)
            state = wiring.source.take(arc).where(active, state)
            level = earlier_level.where(active, level)
            path.append((arc, state, level))
        taken, states, visited = (torch.stack(column[::-1], -1) for column in zip(*path, strict=True))
        return self.path(taken[..., :-1], states, visited)

    def path(self, arcs: Tensor, states: Tensor, levels: Tensor) -> TrellisPath:
        """The paths of `arcs` [N, B, T], `states` and `levels` [N, B, T + 1], in the wiring's numbers, with weights."""
        trellis, automata, wiring, active = self.trellis, self.automata, self.wiring, self._active
        item = self._items.unsqueeze(-1)
        t = torch.arange(active.shape[-1], device=item.device)
        level, next_level = levels[..., :-1], levels[..., 1:]

        # Past the end of a sequence every index is 0, and its term is dropped below.
        arcs = arcs * active
        own_arcs = arcs % wiring.num_arcs
        symbols = wiring.symbol.take(arcs) % wiring.num_symbols
        silent = (wiring.step_row.take(arcs) + wiring.step_column.take(states[..., 1:])) * active

        terms = automata.log_arcs.take(arcs) + automata.log_steps.take(silent)  # [N, B, T]
        terms = terms + trellis.log_emit[item, t, symbols, level]
        terms = terms + trellis.log_walk[item, t, level, next_level]
        if trellis.log_cues is not None:
            terms = terms + trellis.log_cues[item, t, own_arcs]
        first = automata.log_init.take(states[..., 0]) + trellis.log_start[self._items, levels[..., 0]]

        framed = pad(active, (1, 0), value=True)  # [B, T + 1]
        return TrellisPath(
            arcs=own_arcs.where(active, -1),
            states=(states % wiring.num_states).where(framed, -1),
            levels=levels.where(framed, -1),
            log_prob=first + terms.where(active, 0).sum(-1),
            symbols=symbols.where(active, -1),
        )

    def arc_weights(self, arcs: Tensor, t: int) -> Tensor:
        """The log weights of `arcs` [...] at step t, with their cues."""
        weights = self.automata.log_arcs.take(arcs)
        return weights if self._cues is None else weights + self._cues[t].take(arcs)

    def _by_step(self, table: Tensor) -> tuple[Tensor, ...]:
        """[B, ...] for each step, and 0 past the end of a sequence."""
        active = self._active.view(*self._active.shape, *[1] * (table.dim() - 2))
        return table.where(active, 0).transpose(0, 1).contiguous().unbind()

    @cached_property
    def _stages(self) -> _Stages:
        automata, wiring, levels = self.automata, self.wiring, self.num_levels
        items = max(1, min(wiring.size, tile_size(self._items.device) // (wiring.num_junctions * levels**2)))
        return _Stages(
            wiring.arcs_to_junctions.merger(automata.log_arcs, levels),
            wiring.junctions_to_states.merger(automata.log_steps, levels),
            automata.log_arcs.new_empty(items, levels, levels, wiring.num_junctions),
        )

    def _step(self, scores: Tensor, t: int, semiring: Semiring, stages: _Stages) -> Tensor:
        wiring, levels = self.wiring, self.num_levels
        played = self.emit[t].view(-1, levels).index_select(0, wiring.symbol)
        played = played.add_(wiring.at_sources(scores.reshape(-1, levels)))
        if self._cues is not None:
            played = played.add_(self._cues[t].view(-1, 1))
        junctions = stages.arrive(played, semiring).view(wiring.size, -1, levels)
        walked = _walked(junctions, self.walk[t], semiring, stages.room)
        return stages.enter(walked.view(-1, levels), semiring).view(scores.shape)

    def _ways_into(self, state: Tensor, level: Tensor, t: int) -> tuple[Tensor, Tensor]:
        """The arcs [..., B, K] into `state` and `level` [..., B], and their log weights [..., B, K, V] by level."""
        wiring, links = self.wiring, self.wiring.arcs_to_blocks
        places, exists = links.into(wiring.block.take(state))
        arcs = links.name.take(places)
        silent = (wiring.step_row.take(arcs) + wiring.step_column.take(state).unsqueeze(-1)).mul_(exists)
        weights = self.arc_weights(arcs, t) + self.automata.log_steps.take(silent)
        emit = torch.embedding(self.emit[t].view(-1, self.num_levels), wiring.symbol.take(arcs))
        walk = self.walk[t].mT[self._items, level].unsqueeze(-2)
        return arcs, emit + walk + weights.where(exists, -torch.inf).unsqueeze(-1)


def _walked(junctions: Tensor, log_walk: Tensor, semiring: Semiring, room: Tensor) -> Tensor:
    """`junctions` [B, J, V] after the level has moved, as many items at a time as fit into `room`."""
    reuse, parts = not torch.is_grad_enabled(), []
    # With the long axis last, where torch vectorises.
    before = junctions.mT.contiguous().unsqueeze(2)
    for own, moves in zip(before.split(len(room)), log_walk.unsqueeze(-1).split(len(room)), strict=True):
        parts.append(semiring.sum(torch.add(own, moves, out=room[: len(own)] if reuse else None), 1))
    return torch.cat(parts).mT.contiguous()
