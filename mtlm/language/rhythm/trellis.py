"""An automaton joined with a walk in tempo, as a transition operator for `mtlm.inference`."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from mtlm import inference
from mtlm.inference import SUM, Semiring, Transition
from mtlm.inference.semirings import finite_max, gumbel_
from mtlm.inference.transitions import pick, pick_row
from mtlm.language.rhythm.automaton import Automaton


@dataclass(frozen=True, eq=False)
class Evidence:
    """What a performance says about its T intervals, on a grid of V tempi.

    Attributes:
        log_emit: [..., T, X, V] each interval under each of the graph's values and each tempo.
        log_tempo: [V] the first interval's tempo.
        log_walk: [..., T, V, V] from the tempo of each interval to that of the next.
        log_cues: [..., T, A] optional weight of each arc at each interval.
    """

    log_emit: Tensor
    log_tempo: Tensor
    log_walk: Tensor
    log_cues: Tensor | None = None

    @classmethod
    def timeless(cls, log_emit: Tensor) -> "Evidence":
        """Weights [..., T, X] on the values themselves, with no tempo."""
        return cls(log_emit.unsqueeze(-1), log_emit.new_zeros(1), log_emit.new_zeros(log_emit.shape[-2], 1, 1))

    def __getitem__(self, span: slice) -> "Evidence":
        cues = None if self.log_cues is None else self.log_cues[..., span, :]
        return Evidence(self.log_emit[..., span, :, :], self.log_tempo, self.log_walk[..., span, :, :], cues)


class Reading(NamedTuple):
    """One path through a trellis."""

    arcs: Tensor
    """[..., T]: the arc that plays each interval."""
    states: Tensor
    """[..., T + 1]: the state at each onset."""
    tempi: Tensor
    """[..., T + 1]: the index of the tempo at each onset."""
    log_prob: Tensor
    """[...]: of the path with the evidence after Viterbi; of the evidence alone after sampling."""


class Trellis(Transition):
    """The chain whose frames are the T + 1 onsets and whose states are (automaton state, tempo), tempo fastest.

    A step plays an arc, moves the tempo and takes the silent step, each on its own axis. Sums run on probabilities
    relative to the best state of the frame, so a reading further behind it than most of the dtype's range
    (70 nats in float32) is dropped.
    """

    def __init__(self, automaton: Automaton, evidence: Evidence) -> None:
        self.automaton, self.evidence, self.graph = automaton, evidence, automaton.graph
        *batch, steps, _, self.num_tempi = evidence.log_emit.shape
        batch_shape = torch.broadcast_shapes(
            batch, automaton.log_init.shape[:-1], automaton.log_arcs.shape[:-1], evidence.log_walk.shape[:-3]
        )
        super().__init__(self.graph.num_states * self.num_tempi, batch_shape, num_steps=steps)
        self._sizes = [b * c for b, c, _ in self.graph.mixes] + [self.graph.num_plain]
        self._tempi = torch.arange(self.num_tempi, device=evidence.log_emit.device)

    def chain(self) -> tuple[Tensor, "Trellis", Tensor]:
        """The three arguments of the functions in `mtlm.inference`. All evidence lies on the transitions."""
        log_init = (self.automaton.log_init.unsqueeze(-1) + self.evidence.log_tempo).flatten(-2)
        return log_init, self, log_init.new_zeros(()).expand(self.evidence.log_emit.shape[-3] + 1, self.num_states)

    def log_likelihood(self, lengths: Tensor | None = None) -> Tensor:
        """[...]: the log probability of the evidence, or of its first `lengths` intervals. Differentiable."""
        return inference.log_likelihood(*self.chain(), None if lengths is None else lengths + 1, check=False)

    def viterbi(self) -> Reading:
        """The most probable path."""
        return self._reading(*inference.viterbi(*self.chain()), draw=False)

    def sample(self, check: bool = True) -> Reading:
        """A path drawn from the posterior."""
        return self._reading(*inference.filter_and_sample(*self.chain(), check=check), draw=True)

    def expectations(self) -> tuple[Tensor, tuple[Tensor, ...]]:
        """The posterior of each arc at each interval [T, A], and the expected uses of each mix's entries."""
        with torch.inference_mode(False), torch.enable_grad():
            cues = self.evidence.log_cues
            if cues is None:
                cues = self.automaton.log_arcs.new_zeros(self.evidence.log_emit.shape[-3], len(self.graph.source))
            cues, *mixes = (weights.clone().requires_grad_() for weights in (cues, *self.automaton.log_mixes))
            trellis = Trellis(replace(self.automaton, log_mixes=tuple(mixes)), replace(self.evidence, log_cues=cues))
            arcs, *counts = torch.autograd.grad(trellis.log_likelihood().sum(), [cues, *mixes])
        return arcs, tuple(counts)

    def step(self, scores: Tensor, t: int, semiring: Semiring) -> Tensor:
        scores = scores.unflatten(-1, (-1, self.num_tempi))
        return (self._sum(scores, t) if semiring is SUM else self._max(scores, t)).flatten(-2)

    def predecessors(self, state: Tensor, t: int) -> tuple[Tensor, Tensor]:
        arcs, weights = self._ways_into(state // self.num_tempi, self._log_arcs[t])
        emit = self.evidence.log_emit[..., t, :, :]
        emit = emit + pick_row(self.evidence.log_walk[..., t, :, :].mT, state % self.num_tempi).unsqueeze(-2)
        symbols = self.graph.symbol[arcs].unsqueeze(-1).expand(*arcs.shape, self.num_tempi)
        sources = self.graph.source[arcs].unsqueeze(-1) * self.num_tempi + self._tempi
        return sources.flatten(-2), (emit.gather(-2, symbols) + weights.unsqueeze(-1)).flatten(-2)

    @cached_property
    def _log_arcs(self) -> tuple[Tensor, ...]:
        """[..., A] for each step."""
        if self.evidence.log_cues is None:
            return (self.automaton.log_arcs,) * self.evidence.log_emit.shape[-3]
        return (self.automaton.log_arcs.unsqueeze(-2) + self.evidence.log_cues).unbind(-2)

    @cached_property
    def _flat_mixes(self) -> Tensor:
        return self.automaton.flat_mixes()

    @cached_property
    def _probabilities(self) -> tuple[tuple[Tensor, ...], tuple[Tensor, ...], tuple[Tensor, ...], list[Tensor]]:
        """The emissions with what was subtracted from their logarithms, the walk, and the transposed mixes."""
        shift = finite_max(self.evidence.log_emit, (-2, -1))
        emit, walk = _exp(self.evidence.log_emit - shift), _exp(self.evidence.log_walk)
        return emit.unbind(-3), shift.unbind(-3), walk.unbind(-3), [_exp(m).mT for m in self.automaton.log_mixes]

    def _sum(self, scores: Tensor, t: int) -> Tensor:
        graph, (emit, emit_shift, walk, mixes) = self.graph, self._probabilities
        shift = finite_max(scores, (-2, -1))
        played = _exp(scores - shift).index_select(-2, graph.source) * emit[t].index_select(-2, graph.symbol)
        rows = (played * _exp(self._log_arcs[t]).unsqueeze(-1)).movedim(-2, 0)
        # The fastest sum over ragged groups that torch has, on CPU and GPU alike.
        junctions = embedding_bag(graph.by_target, rows.flatten(1), graph.target_start, mode="sum")
        *groups, plain = (junctions.unflatten(1, rows.shape[1:]).movedim(0, -2) @ walk[t]).split(self._sizes, -2)
        entered = [
            (mix @ group.unflatten(-2, (b, c))).flatten(-3, -2)
            for mix, group, (b, c, _) in zip(mixes, groups, graph.mixes, strict=True)
        ]
        return _log(torch.cat([*entered, plain], -2)) + (shift + emit_shift[t])

    def _max(self, scores: Tensor, t: int) -> Tensor:
        graph = self.graph
        emit = self.evidence.log_emit[..., t, :, :].index_select(-2, graph.symbol)
        played = scores.index_select(-2, graph.source) + emit + self._log_arcs[t].unsqueeze(-1)
        junctions = played.new_full((*played.shape[:-2], graph.num_junctions, self.num_tempi), -torch.inf)
        junctions.scatter_reduce_(-2, graph.target.unsqueeze(-1).expand_as(played), played, "amax")
        junctions = (junctions.unsqueeze(-1) + self.evidence.log_walk[..., t, None, :, :]).amax(-2)
        *groups, plain = junctions.split(self._sizes, -2)
        entered = [
            (mix.mT.unsqueeze(-1) + group.unflatten(-2, (b, 1, c))).amax(-2).flatten(-3, -2)
            for mix, group, (b, c, _) in zip(self.automaton.log_mixes, groups, graph.mixes, strict=True)
        ]
        return torch.cat([*entered, plain], -2)

    def _ways_into(self, state: Tensor, log_arcs: Tensor) -> tuple[Tensor, Tensor]:
        """The arcs [..., K] after which the automaton's `state` [...] can follow, and the log weights of doing so."""
        graph = self.graph
        padded = pick_row(graph.arcs_into, graph.block.take(state))
        arcs = padded.clamp_min(0)
        silent = graph.mix_row[graph.target[arcs]] + graph.mix_column.take(state).unsqueeze(-1)
        weights = pick(log_arcs, arcs) + pick(self._flat_mixes, silent.where(padded >= 0, 0))
        return arcs, weights.masked_fill(padded < 0, -torch.inf)

    def _reading(self, path: Tensor, log_prob: Tensor, draw: bool) -> Reading:
        """Choose the arcs of a path, for several may join the same two states."""
        states, tempi = path.clamp_min(0) // self.num_tempi, path % self.num_tempi
        chosen = []
        for t, log_arcs in enumerate(self._log_arcs):
            arcs, weights = self._ways_into(states[..., t + 1], log_arcs)
            emit = pick_row(self.evidence.log_emit[..., t, :, :].mT, tempi[..., t])
            scores = weights + pick(emit, self.graph.symbol[arcs])
            scores = scores.masked_fill(self.graph.source[arcs] != states[..., t, None], -torch.inf)
            chosen.append(
                arcs.gather(
                    -1, (scores + gumbel_(torch.empty_like(scores)) if draw else scores).argmax(-1, keepdim=True)
                )
            )
        return Reading(torch.cat(chosen, -1), states, tempi, log_prob)


def _exp(scores: Tensor) -> Tensor:
    """`exp`, which on a CPU is ten times slower than `exp2` wherever it underflows."""
    return (scores * math.log2(math.e)).exp2_()


def _log(weights: Tensor) -> Tensor:
    """`log`, with -inf for the weights too small to divide a gradient by. `log(0)` itself is slow on a CPU."""
    floor = torch.finfo(weights.dtype).tiny ** 0.8
    return torch.threshold(weights.clamp_min(floor).log(), math.log(2 * floor), -torch.inf)
