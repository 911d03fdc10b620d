"""A trellis's sums as products of scaled probabilities, far faster than in log space, and the proof of them.

Underflow takes less than a floor from any message. One pass drops what lies under the floor, and gives a lower bound;
another adds the floor, and gives an upper one. Where the two agree, nothing that matters was dropped.
"""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Literal, NamedTuple

import torch
from torch import Tensor

from mtlm.inference.automaton_batch import AutomatonBatch
from mtlm.inference.checks import has_values, read
from mtlm.inference.matmul import largest_dense_terms
from mtlm.inference.memory import fresh
from mtlm.inference.semirings import MAX, SUM, Semiring, exp_, finite_max, full_precision

if TYPE_CHECKING:
    from mtlm.inference.trellis import Trellis

_FLOORS = {torch.float32: 1e-32, torch.float64: 1e-280}
_TOLERANCES = {torch.float32: 1e-4, torch.float64: 1e-9}
"""How far apart the bounds on the log-likelihood may be."""


class ScaledRun(NamedTuple):
    """A forward pass."""

    total: Tensor
    """[B]: its bound on the log-likelihood."""
    norms: Tensor
    """[B, T]: what each step's message was divided by, and 1 past the end."""
    last: Tensor
    """[B, J]: the message at each sequence's end, summed over the levels."""
    final: Tensor
    """[B]: its total, after the last silent step."""
    kept: Tensor
    """If asked for, the messages at the junctions [T, B, J, V] or at the states [T + 1, B, S * V]."""


class ScaledSums:
    """The weights of a trellis as probabilities of at most 1 in `dtype`, and the passes over them.

    Under `MAX`, which needs a CPU, every sum is its largest term.
    """

    def __init__(self, trellis: "Trellis", dtype: torch.dtype, semiring: Semiring = SUM) -> None:
        self.semiring, self._merge = semiring, torch.amax if semiring is MAX else torch.sum
        self.lengths, self.active, self.levels = trellis.lengths, trellis.active, trellis.log_emit.shape[-1]
        self._lengths = read(self.lengths)[0] if has_values(self.lengths) else None
        self.floor, self.tolerance, self.dtype = _FLOORS[dtype], _TOLERANCES[dtype], trellis.log_emit.dtype
        self._evidence_shift = finite_max(trellis.log_start).squeeze(-1).to(dtype)
        self._start = exp_(trellis.log_start.detach().to(dtype) - self._evidence_shift.unsqueeze(-1))

        def timed(log_weights: Tensor) -> tuple[Tensor, ...]:
            table = log_weights.detach().flatten(2).transpose(0, 1)
            table = fresh(self._start, *table.shape).copy_(table)
            shift = finite_max(table.masked_fill_(~self.active.T.unsqueeze(-1), 0))
            self._evidence_shift += shift.sum((0, 2))
            return exp_(table.sub_(shift)).unflatten(2, log_weights.shape[2:]).unbind()

        self.emit, self.walk = timed(trellis.log_emit), timed(trellis.log_walk)
        self.cues = None if trellis.log_cues is None else timed(trellis.log_cues)
        self._wire(trellis.automata)

    def under(self, automata: AutomatonBatch) -> "ScaledSums":
        """The same evidence, which must have no cues, under other automata."""
        other = copy.copy(self)
        other._wire(automata)
        return other

    def _wire(self, automata: AutomatonBatch) -> None:
        self.wiring, self.shift = automata.wiring, self._evidence_shift.clone()

        def fixed(log_weights: Tensor, uses: Tensor | int) -> Tensor:
            shift = finite_max(log_weights)
            self.shift += uses * shift.squeeze(-1)
            return exp_((log_weights.detach().to(self.shift.dtype) - shift).contiguous())

        self.first = fixed(automata.log_init, 1).unsqueeze(-1) * self._start.unsqueeze(-2)
        self.arcs, self.steps = fixed(automata.log_arcs, self.lengths), fixed(automata.log_steps, self.lengths)
        self.arrive, self.enter = self._stages(range(self.wiring.size))
        silent, merging = self.wiring.junctions_to_states, "amax" if self.semiring is MAX else "sum"
        self.leaving = self.steps.new_zeros(self.wiring.size, self.wiring.num_junctions)
        self.leaving.view(-1).scatter_reduce_(0, silent.source[:-1], self.steps.take(silent.name[:-1]), merging)

    def forward(self, upper: bool = False, keep: Literal["", "states", "junctions"] = "") -> ScaledRun:
        """The pass for the lower or the `upper` bound."""
        wiring, floor = self.wiring, self.floor
        states, steps, before = self.first.view(-1, self.levels), len(self.emit), range(wiring.size)
        last, norms = torch.zeros_like(self.leaving), states.new_ones(steps, wiring.size, 1, 1)
        kept = states.new_empty(0)
        if keep == "states":
            kept = fresh(states, steps + 1, wiring.size, self.first[0].numel())
            kept[0] = self.first.flatten(1)
        elif keep == "junctions":
            kept = fresh(states, steps, *last.shape, self.levels)
        with full_precision(states.device):
            for stretch, items in self._stretches:
                # The work is on the sequences that have not ended, and on any that lie between them.
                own, shape = slice(items.start, items.stop), (len(items), -1, self.levels)
                states = states.view(len(before), -1)[items.start - before.start :][: len(items)].view(-1, self.levels)
                arrive, enter, before = self.arrive, self.enter, items
                if len(items) < wiring.size:
                    arrive, enter = self._stages(items)
                    unused = kept[stretch.start + (keep == "states") : stretch.stop + (keep == "states")]
                    for idle in (unused[:, : items.start], unused[:, items.stop :]) if keep else ():
                        idle.zero_()
                arcs = slice(items.start * wiring.num_arcs, items.stop * wiring.num_arcs)
                source = wiring.source[arcs] - items.start * wiring.num_states
                for t in stretch:
                    played = self.heard(t, arcs).mul_(states if wiring.one_arc_each else states.index_select(0, source))
                    room, norm = kept[t, own] if keep == "junctions" else None, norms[t, own]
                    junctions = self._walked(arrive(played).view(shape), self.walk[t][own], room)
                    junctions = junctions.add_(floor) if upper else torch.threshold_(junctions, floor, 0)
                    junctions.div_(torch.amax(junctions, (1, 2), keepdim=True, out=norm).clamp_min_(floor))
                    if self._lengths is None or t + 1 in self._lengths:
                        last[own] = self._merge(junctions, -1).where(self.active[own, t, None], last[own])
                    states = enter(junctions.view(-1, self.levels))
                    if keep == "states":
                        kept[t + 1, own] = states.view(len(items), -1)
        factors, final = norms.flatten(1).T.where(self.active, 1), self._merge(last * self.leaving, -1)
        total = (factors.log().sum(-1) + final.log() + self.shift).to(self.dtype)
        return ScaledRun(total, factors, last, final, kept)

    def proves(self, lower: ScaledRun, exact: bool) -> Tensor:
        """[B]: whether the `lower` bound is the truth; or, if not `exact`, at least finite."""
        usable = lower.total.isfinite() & (self.lengths > 0)
        if not exact:
            return usable
        # Ratios step by step, because the totals of a long sequence are rounded by more than the tolerance.
        upper = self.forward(upper=True)
        gap = (upper.norms / lower.norms).log().sum(-1) + ((upper.final + self.floor) / lower.final).log()
        return usable & (gap <= self.tolerance)

    def heard(self, t: int, arcs: slice = slice(None)) -> Tensor:
        """[B * A, V]: the evidence for each arc and level at step t."""
        heard = self.emit[t].view(-1, self.levels).index_select(0, self.wiring.symbol[arcs])
        return heard if self.cues is None else heard.mul_(self.cues[t].view(-1, 1)[arcs])

    def message(self, run: ScaledRun, t: int) -> Tensor:
        """[B, S * V]: the states after t steps of a `run` that kept either kind of message."""
        if run.kept.dim() == 3:
            return run.kept[t]
        return (self.enter(run.kept[t - 1].view(-1, self.levels)) if t else self.first).view(self.wiring.size, -1)

    def _stages(self, items: range) -> tuple[Callable[[Tensor], Tensor], Callable[[Tensor], Tensor]]:
        """For these sequences: from arcs to junctions, and from junctions to states."""
        arrive = self.wiring.arcs_to_junctions.adder(self.arcs, items, self.semiring)
        return arrive, self.wiring.junctions_to_states.adder(self.steps, items, self.semiring)

    def _walked(self, junctions: Tensor, walk: Tensor, out: Tensor | None) -> Tensor:
        """`junctions` [B, J, V] after the level has moved."""
        if self.semiring is not MAX:
            return torch.bmm(junctions, walk, out=out)
        walked = largest_dense_terms(walk)(junctions.mT.flatten(0, 1)).view(len(walk), self.levels, -1).mT
        return walked.contiguous() if out is None else out.copy_(walked)

    @cached_property
    def _stretches(self) -> list[tuple[range, range]]:
        """Runs of steps, each with the shortest run of sequences that holds all that last into it."""
        steps, start = len(self.emit), 0
        stretches: list[tuple[range, range]] = []
        lengths = self._lengths or [steps] * self.wiring.size
        for stop in sorted({*lengths, steps} - {0}):
            running = [item for item, length in enumerate(lengths) if length >= stop] or [0]
            items = range(running[0], running[-1] + 1)
            if stretches and len(items) > 0.8 * len(stretches[-1][1]):
                stretch, items = stretches.pop()
                start = stretch.start
            stretches.append((range(start, start := stop), items))
        return stretches
