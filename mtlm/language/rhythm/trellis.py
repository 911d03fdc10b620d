"""An automaton joined with a walk in tempo, as a transition operator for `mtlm.inference`."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mtlm import inference
from mtlm.inference import SUM, Semiring, Transition
from mtlm.inference.semirings import exp_, finite_max, gumbel_
from mtlm.inference.transitions import pick, pick_row
from mtlm.language.rhythm.automaton import Automaton
from mtlm.language.rhythm.playing import play_arcs


@dataclass(frozen=True, eq=False)
class Evidence:
    """What a performance says about its T intervals, on a grid of V tempi.

    Attributes:
        log_emit: [..., T, X, V] each interval under each of the graph's values and each tempo.
        log_tempo: [V] the first interval's tempo.
        log_walk: [T, V, V] from the tempo of each interval to that of the next.
        log_cues: [T, A] optional weight of each arc at each interval.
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
        cues = None if self.log_cues is None else self.log_cues[span]
        return Evidence(self.log_emit[..., span, :, :], self.log_tempo, self.log_walk[span], cues)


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
        steps, _, self.num_tempi = evidence.log_emit.shape[-3:]
        batch_shape = np.broadcast_shapes(evidence.log_emit.shape[:-3], automaton.log_arcs.shape[:-1])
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

    def arc_posteriors(self) -> Tensor:
        """[T, A]: the probability that each arc plays each interval."""
        with torch.inference_mode(False), torch.enable_grad():
            cues = self.evidence.log_cues
            if cues is None:
                cues = self.automaton.log_arcs.new_zeros(self.evidence.log_emit.shape[-3], len(self.graph.source))
            cues = cues.clone().requires_grad_()
            total = Trellis(self.automaton, replace(self.evidence, log_cues=cues)).log_likelihood().sum()
            return torch.autograd.grad(total, cues)[0]

    def step(self, scores: Tensor, t: int, semiring: Semiring) -> Tensor:
        # Products of plain matrices are far quicker than those of batches of one.
        grid = _unbatched(scores.unflatten(-1, (-1, self.num_tempi)))
        return (self._sum(grid, t) if semiring is SUM else self._max(grid, t)).reshape(scores.shape)

    def predecessors(self, state: Tensor, t: int) -> tuple[Tensor, Tensor]:
        arcs, weights = self._ways_into(state // self.num_tempi, self.log_arcs[t], self._flat_mixes)
        emit = self.evidence.log_emit[..., t, :, :]
        emit = emit + pick_row(self.evidence.log_walk[t].mT, state % self.num_tempi).unsqueeze(-2)
        symbols = self.graph.symbol[arcs].unsqueeze(-1).expand(*arcs.shape, self.num_tempi)
        sources = self.graph.source[arcs].unsqueeze(-1) * self.num_tempi + self._tempi
        return sources.flatten(-2), (emit.gather(-2, symbols) + weights.unsqueeze(-1)).flatten(-2)

    @cached_property
    def log_arcs(self) -> tuple[Tensor, ...]:
        """[..., A] for each step."""
        return self._steps(self._timed_arcs)

    @cached_property
    def _timed_arcs(self) -> Tensor:
        """[..., T, A], or [..., 1, A] without cues."""
        log_arcs, cues = self.automaton.log_arcs.unsqueeze(-2), self.evidence.log_cues
        return log_arcs if cues is None else log_arcs + cues

    def _steps(self, weights: Tensor) -> tuple[Tensor, ...]:
        return weights.expand(*weights.shape[:-2], self.evidence.log_emit.shape[-3], -1).unbind(-2)

    @cached_property
    def _arc_weights(self) -> tuple[Tensor, ...]:
        return self._steps(_unbatched(_exp(self._timed_arcs)))

    @cached_property
    def _flat_mixes(self) -> Tensor:
        return self.automaton.flat_mixes()

    @cached_property
    def _probabilities(self) -> tuple[tuple[Tensor, ...], tuple[Tensor, ...], tuple[Tensor, ...], list[Tensor]]:
        """The emissions with what was subtracted from their logarithms, the walk, and the transposed mixes."""
        shift = finite_max(self.evidence.log_emit, (-2, -1))
        emit, walk = _exp(self.evidence.log_emit - shift), _exp(self.evidence.log_walk)
        mixes = [_unbatched(_unbatched(_exp(mix).mT.contiguous(), 3)) for mix in self.automaton.log_mixes]
        return _unbatched(emit, 3).unbind(-3), _unbatched(shift, 3).unbind(-3), walk.unbind(), mixes

    def _sum(self, scores: Tensor, t: int) -> Tensor:
        graph, (emit, emit_shift, walk, mixes) = self.graph, self._probabilities
        shift = finite_max(scores, (-2, -1))
        junctions = play_arcs(graph, exp_(scores - shift), emit[t], self._arc_weights[t])
        *groups, plain = (junctions @ walk[t]).split(self._sizes, -2)
        entered = map(_mixed, mixes, groups)
        return _log(torch.cat([*entered, plain], -2)) + (shift + emit_shift[t])

    def _max(self, scores: Tensor, t: int) -> Tensor:
        graph = self.graph
        emit = self.evidence.log_emit[..., t, :, :].index_select(-2, graph.symbol)
        played = (scores.index_select(-2, graph.source) + emit).add_(self.log_arcs[t].unsqueeze(-1))
        junctions = played.new_full((*played.shape[:-2], graph.num_junctions, self.num_tempi), -torch.inf)
        junctions.scatter_reduce_(-2, graph.target.unsqueeze(-1).expand_as(played), played, "amax")
        # With the long axis last, where torch vectorises.
        junctions = (junctions.mT.contiguous().unsqueeze(-2) + self.evidence.log_walk[t].unsqueeze(-1)).amax(-3).mT
        *groups, plain = junctions.split(self._sizes, -2)
        entered = [
            (group.unflatten(-2, (b, c)).unsqueeze(-1).contiguous() + mix.unsqueeze(-2)).amax(-3).mT.flatten(-3, -2)
            for mix, group, (b, c, _) in zip(self.automaton.log_mixes, groups, graph.mixes, strict=True)
        ]
        return torch.cat([*entered, plain], -2)

    def _ways_into(self, state: Tensor, log_arcs: Tensor, mixes: Tensor) -> tuple[Tensor, Tensor]:
        """The arcs [..., K] after which the automaton's `state` [...] can follow, and the log weights of doing so."""
        graph = self.graph
        padded = pick_row(graph.arcs_into, graph.block.take(state))
        arcs = padded.clamp_min(0)
        silent = graph.mix_row[graph.target[arcs]] + graph.mix_column.take(state).unsqueeze(-1)
        weights = pick(log_arcs, arcs) + pick(mixes, silent.where(padded >= 0, 0))
        return arcs, weights.masked_fill(padded < 0, -torch.inf)

    def _reading(self, path: Tensor, log_prob: Tensor, draw: bool) -> Reading:
        """Choose the arcs of a path, for several may join the same two states."""
        states, tempi = path.clamp_min(0) // self.num_tempi, path % self.num_tempi
        arcs, scores = self._ways_into(states[..., 1:], self._timed_arcs, self._flat_mixes.unsqueeze(-2))
        heard = self.graph.symbol[arcs] * self.num_tempi + tempi[..., :-1, None]
        scores = scores + pick(self.evidence.log_emit.flatten(-2), heard)
        scores = scores.masked_fill(self.graph.source[arcs] != states[..., :-1, None], -torch.inf)
        choice = (scores + gumbel_(torch.empty_like(scores)) if draw else scores).argmax(-1, keepdim=True)
        return Reading(arcs.gather(-1, choice).squeeze(-1), states, tempi, log_prob)


def _mixed(mix: Tensor, junctions: Tensor) -> Tensor:
    """[..., B * D, V] from a transposed mix [..., B, D, C], or [D, C] for one block, and junctions [..., B * C, V]."""
    if mix.dim() == 2:
        return mix @ junctions
    *batch, _, tempi = junctions.shape
    blocks = junctions.reshape(*batch, -1, mix.shape[-1], tempi)
    if mix.dim() == 3 and not batch:  # `@` would spend longer on broadcasting than on these small products
        return torch.bmm(mix, blocks).view(-1, tempi)
    return (mix @ blocks).flatten(-3, -2)


def _unbatched(tensor: Tensor, dims: int = 2) -> Tensor:
    """`tensor` with its last `dims` dimensions alone, if the others have size 1."""
    return tensor.reshape(tensor.shape[-dims:]) if tensor.shape[:-dims].numel() == 1 else tensor


def _exp(scores: Tensor) -> Tensor:
    return exp_(scores.clone())


def _log(weights: Tensor) -> Tensor:
    """`log`, with -inf for the weights too small to divide a gradient by. `log(0)` itself is slow on a CPU."""
    floor = torch.finfo(weights.dtype).tiny ** 0.8
    return torch.threshold(weights.clamp_min(floor).log_(), math.log(2 * floor), -torch.inf)
