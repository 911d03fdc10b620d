"""Beam search through a `Trellis`: its best paths, alone or under a stepwise prior on the symbols.

A trellis is an HMM whose state is a pair: an automaton's state, and a *level* such as a tempo. A step takes an arc,
which emits a symbol and ends at a *junction*; *walks* to the next level; and takes a *silent step*, which emits
nothing, from the junction to the next state. A *stepwise* prior gives P(next symbol | the symbols so far).

A hypothesis is a sequence of arcs. It holds the best score of each level, so no two differ in their levels alone.

Shapes: B sequences of up to T steps, H hypotheses, C options, S states, A arcs, J junctions, X symbols, V levels.
States, arcs and junctions are numbered through the batch, as in `Wiring`.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.inference.automata.trellis import Trellis
from mtlm.inference.automata.trellis_path import TrellisPath, scored_path
from mtlm.inference.automata.trellis_step import TrellisStep
from mtlm.inference.beam import Options, SearchSpace, beam_search, of_hypotheses
from mtlm.inference.chains.chain import viterbi
from mtlm.inference.chains.transitions import TimeVarying
from mtlm.inference.ragged import map_tensors
from mtlm.inference.semirings import MAX, finite_max
from mtlm.inference.stepwise import StepwisePrior


@torch.no_grad()
def search_trellis(
    trellis: Trellis, width: int, prior: StepwisePrior | None = None, tokens: Tensor | None = None
) -> TrellisPath:
    """H = `width` paths [H, B, ...] with different arcs, the best first. Without a prior they are exactly the best.

    Args:
        trellis: B sequences of at least one step.
        width: H. Where there are fewer paths, the rest have a `log_prob` of -inf.
        prior: takes its share of the automata's weights, in the search and in `log_prob`.
        tokens: [X] the prior's token for each symbol; by default its index.
    """
    space = _TrellisSpace(trellis, prior, tokens)
    found = beam_search(space, width, prior)
    paths = space.paths(found.records.transpose(0, 1))

    log_prob, order = (paths.log_prob + found.log_prior.T).sort(dim=0, descending=True, stable=True)  # [H, B]
    paths = map_tensors(lambda field: of_hypotheses(field.transpose(0, 1), order.T).transpose(0, 1), paths)
    return paths._replace(log_prob=log_prob.to(paths.log_prob.dtype))


def with_prior(trellis: Trellis, prior: StepwisePrior | None) -> Trellis:
    """The trellis with what `prior` leaves of the automata's weights."""
    return trellis if prior is None else replace(trellis, automata=map_tensors(prior.of_table, trellis.automata))


def backward_messages(trellis: Trellis) -> Tensor:
    """[T, B * J, V]: the best score to come after the arc of step t, from its junction and level, less a constant."""
    automata = trellis.automata
    wiring = automata.wiring
    step = TrellisStep(trellis)
    size, steps, _, levels = trellis.log_emit.shape
    to_junctions = wiring.junctions_to_states.reversed.merger(automata.log_steps, levels)
    to_states = wiring.arcs_to_sources.merger(automata.log_arcs, levels)

    messages = trellis.log_emit.new_empty(steps, size * wiring.num_junctions, levels)
    states = messages.new_zeros(size * wiring.num_states, levels)
    for t in reversed(range(steps)):
        # Nothing more is to come after a sequence's last step.
        is_last = (trellis.lengths <= t + 1).unsqueeze(-1)
        states = states.view(size, -1)
        states = (states - finite_max(states)).masked_fill_(is_last, 0).view(-1, levels)

        # Back through the silent step and the level's move. The long axis J goes last, where torch vectorises.
        junctions = to_junctions(states, MAX).view(size, -1, levels).mT.contiguous()  # [B, V, J]
        moved = (junctions.unsqueeze(1) + step.walk[t].unsqueeze(-1)).amax(2)
        messages[t].view(size, -1, levels).copy_(moved.mT)

        # Back along each arc.
        arcs = messages[t].index_select(0, wiring.target)  # [B * A, V]
        arcs += step.emit[t].view(-1, levels).index_select(0, wiring.symbol)
        if trellis.log_cues is not None:
            arcs += trellis.log_cues[:, t].reshape(-1, 1)
        states = to_states(arcs, MAX)
    return messages


class _Paths(NamedTuple):
    """The hypotheses after `t` steps, each with its C options."""

    t: int
    junction: Tensor
    """[B, H]: where the last arc ended."""
    levels: Tensor
    """[B, H, V] in float64: the best score with each level."""
    arcs: Tensor
    """[B, H, C]: the arcs that can come next."""
    log_arcs: Tensor
    """[B, H, C]: the weight of each, with that of the way into its state; -inf for padding."""


class _TrellisSpace(SearchSpace[_Paths, Tensor]):
    """Every hypothesis takes one arc in each round. Its record is that arc [B, H]."""

    context = 6  # about a bar of note values; set by hand

    def __init__(self, trellis: Trellis, prior: StepwisePrior | None, tokens: Tensor | None) -> None:
        self.to_come = backward_messages(trellis)
        self.trellis = with_prior(trellis, prior)
        self.step = TrellisStep(self.trellis)
        self.wiring = trellis.automata.wiring
        self.active = trellis.active
        symbols = self.wiring.symbol % self.wiring.num_symbols  # [B * A]
        self.tokens = symbols if tokens is None else tokens[symbols]

    def start(self) -> _Paths:
        log_init = self.trellis.automata.log_init.unsqueeze(1)  # [B, 1, S]
        states = torch.arange(log_init.numel(), device=log_init.device).view(log_init.shape)
        levels = self.trellis.log_start.unsqueeze(1).double()
        return _Paths(0, states[..., 0], levels, *self._arcs_from(states, log_init, 0))

    def is_done(self, beam: _Paths, rounds: int) -> bool:
        return rounds == len(self.to_come)

    def places(self, beam: _Paths) -> Tensor:
        return beam.junction

    def options(self, beam: _Paths) -> Options:
        to_come = torch.embedding(self.to_come[beam.t], self.wiring.target.take(beam.arcs))  # [B, H, C, V]
        by_level = to_come.add_(self._emissions(beam.arcs, beam.t)) + beam.levels.unsqueeze(-2)
        log_weights = by_level.amax(-1) + beam.log_arcs

        # A sequence that has ended keeps each hypothesis, as its first option.
        moves = self.active[:, beam.t, None].expand_as(beam.junction)
        stays = pad(beam.levels.amax(-1, keepdim=True), (0, beam.arcs.shape[-1] - 1), value=-torch.inf)
        return Options(log_weights.where(moves.unsqueeze(-1), stays), self.tokens.take(beam.arcs), moves)

    def take(self, beam: _Paths, parents: Tensor, choices: Tensor) -> tuple[_Paths, Tensor]:
        t = beam.t
        chosen = parents * beam.arcs.shape[-1] + choices
        arc = beam.arcs.flatten(1).gather(1, chosen)  # [B, H]
        log_arc = beam.log_arcs.flatten(1).gather(1, chosen)

        before = of_hypotheses(beam.levels, parents)
        emitted = before + log_arc.unsqueeze(-1) + self._emissions(arc, t)
        moved = (emitted.unsqueeze(-1) + self.step.walk[t].unsqueeze(1)).amax(-2)
        levels = moved.where(self.active[:, t, None, None], before)

        junction = self.wiring.target.take(arc)
        next_step = min(t + 1, len(self.to_come) - 1)
        return _Paths(t + 1, junction, levels, *self._arcs_from(*self._states_after(junction), next_step)), arc

    def paths(self, arcs: Tensor) -> TrellisPath:
        """The best paths that take the `arcs` [H, B, T], scored without the stepwise model."""
        trellis = self.trellis
        wiring = self.wiring

        # Each frame's state is the source of its arc, and after the last arc, the best that can follow.
        last_step = (trellis.lengths - 1).view(1, -1, 1)
        following, log_steps = self._states_after(wiring.target.take(arcs.take_along_dim(last_step, -1)[..., 0]))
        last_state = following.gather(-1, log_steps.argmax(-1, keepdim=True))
        states = pad(wiring.source.take(arcs), (0, 1)).where(pad(self.active, (0, 1)), last_state)

        # Given the arcs, the levels are a chain of their own.
        item = torch.arange(wiring.size, device=arcs.device).unsqueeze(-1)
        step = torch.arange(arcs.shape[-1], device=arcs.device)
        log_emit = pad(trellis.log_emit[item, step, wiring.symbol.take(arcs) % wiring.num_symbols], (0, 0, 0, 1))
        log_emit = log_emit.where(pad(self.active, (0, 1)).unsqueeze(-1), 0)  # [H, B, T + 1, V]
        levels = viterbi(trellis.log_start, TimeVarying(trellis.log_walk), log_emit, trellis.lengths + 1, check=False)
        return scored_path(trellis, arcs, states, levels.path.clamp_min(0))

    def _emissions(self, arcs: Tensor, t: int) -> Tensor:
        """[..., V]: the evidence of step t for the symbols of `arcs` [...]."""
        return torch.embedding(self.step.emit[t].flatten(0, 1), self.wiring.symbol.take(arcs))

    def _states_after(self, junctions: Tensor) -> tuple[Tensor, Tensor]:
        """The states [..., K] to which the `junctions` [...] lead, and the log weights of those silent steps."""
        links = self.wiring.junctions_to_states.reversed
        edges, exists = links.into(junctions)
        log_steps = self.trellis.automata.log_steps.take(links.name.take(edges))
        return links.source.take(edges), log_steps.where(exists, -torch.inf)

    def _arcs_from(self, states: Tensor, log_weights: Tensor, t: int) -> tuple[Tensor, Tensor]:
        """The arcs [B, H, C] out of the `states` [B, H, K], and their weights at step t plus their states'."""
        links = self.wiring.arcs_to_sources
        edges, exists = links.into(states)
        arcs = links.name.take(edges)
        log_arcs = (self.step.arc_weights(arcs, t) + log_weights.unsqueeze(-1)).where(exists, -torch.inf)
        return arcs.flatten(-2), log_arcs.flatten(-2)
