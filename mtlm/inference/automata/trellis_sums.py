"""A trellis's sums as products of scaled probabilities, far faster than in log space, and the proof of them.

Underflow takes less than a floor from any message. One pass drops what lies under the floor, and gives a lower bound;
another adds the floor, and gives an upper one. Where the two agree, nothing that matters was dropped.
"""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from mtlm.inference.automata.automaton_batch import AutomatonBatch
from mtlm.inference.automata.trellis_weights import TrellisWeights
from mtlm.inference.checks import has_values, read
from mtlm.inference.matmul import largest_dense_terms
from mtlm.inference.memory import fresh
from mtlm.inference.semirings import MAX, SUM, Semiring, exp_, finite_max, full_precision

_FLOORS = {torch.float32: 1e-32, torch.float64: 1e-280}
_TOLERANCES = {torch.float32: 1e-4, torch.float64: 1e-9}
"""How far apart the bounds on the log-likelihood may be."""

Keep = Literal["", "states", "junctions"]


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

    def __init__(self, trellis: TrellisWeights, dtype: torch.dtype, semiring: Semiring = SUM) -> None:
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

    def forward(self, upper: bool = False, keep: Keep = "") -> ScaledRun:
        """The pass for the lower or the `upper` bound. With `keep`, it stores that kind of message at every step."""
        wiring = self.wiring
        last = torch.zeros_like(self.leaving)  # [B, J]
        norms = self.first.new_ones(len(self.emit), wiring.size, 1, 1)  # [T, B, 1, 1]
        kept = self._storage(keep)
        # Step t fills row t. The states have a row before that, for the start.
        kept_by_step = kept[1:] if keep == "states" else kept

        states = self.first.view(-1, self.levels)  # [B * S, V]
        running = range(wiring.size)
        with full_precision(states.device):
            for stretch, items in self._stretches:
                # The work is on the sequences that have not ended, and on any that lie between them.
                own = slice(items.start, items.stop)
                skipped = items.start - running.start
                states = states.view(len(running), -1)[skipped : skipped + len(items)].view(-1, self.levels)
                running = items
                arrive, enter = (self.arrive, self.enter) if len(items) == wiring.size else self._stages(items)
                if keep and len(items) < wiring.size:
                    kept_by_step[stretch.start : stretch.stop, : items.start].zero_()
                    kept_by_step[stretch.start : stretch.stop, items.stop :].zero_()
                arcs = slice(items.start * wiring.num_arcs, items.stop * wiring.num_arcs)
                source = wiring.source[arcs] - items.start * wiring.num_states

                for t in stretch:
                    # Take an arc: junction(j, v) = sum over the arcs a into j of state(source(a), v) * evidence(a, v).
                    at_sources = states if wiring.one_arc_each else states.index_select(0, source)
                    on_arcs = self.arc_evidence(t, arcs).mul_(at_sources)  # [B * A, V]
                    junctions = arrive(on_arcs).view(len(items), -1, self.levels)  # [B, J, V]

                    # Move the level.
                    out = kept_by_step[t, own] if keep == "junctions" else None
                    junctions = self._walked(junctions, self.walk[t][own], out)

                    # Bound what underflow took, and scale the largest entry to 1.
                    junctions = junctions.add_(self.floor) if upper else torch.threshold_(junctions, self.floor, 0)
                    norm = torch.amax(junctions, (1, 2), keepdim=True, out=norms[t, own])
                    junctions.div_(norm.clamp_min_(self.floor))
                    if self._lengths is None or t + 1 in self._lengths:
                        last[own] = self._merge(junctions, -1).where(self.active[own, t, None], last[own])

                    # Take the silent step.
                    states = enter(junctions.view(-1, self.levels))
                    if keep == "states":
                        kept_by_step[t, own] = states.view(len(items), -1)

        factors = norms.flatten(1).T.where(self.active, 1)  # [B, T]
        final = self._merge(last * self.leaving, -1)  # [B]
        total = factors.log().sum(-1) + final.log() + self.shift
        return ScaledRun(total.to(self.dtype), factors, last, final, kept)

    def _storage(self, keep: Keep) -> Tensor:
        """Room for `ScaledRun.kept`. The states at the start are filled in."""
        steps = len(self.emit)
        if keep == "junctions":
            return fresh(self.first, steps, *self.leaving.shape, self.levels)
        if keep == "states":
            kept = fresh(self.first, steps + 1, self.wiring.size, self.first[0].numel())
            kept[0] = self.first.flatten(1)
            return kept
        return self.first.new_empty(0)

    def proves(self, lower: ScaledRun, exact: bool) -> Tensor:
        """[B]: whether the `lower` bound is the truth; or, if not `exact`, at least finite."""
        usable = lower.total.isfinite() & (self.lengths > 0)
        if not exact:
            return usable
        # Ratios step by step, because the totals of a long sequence are rounded by more than the tolerance.
        upper = self.forward(upper=True)
        gap = (upper.norms / lower.norms).log().sum(-1) + ((upper.final + self.floor) / lower.final).log()
        return usable & (gap <= self.tolerance)

    def arc_evidence(self, t: int, arcs: slice = slice(None)) -> Tensor:
        """[B * A, V]: the evidence for each arc and level at step t."""
        evidence = self.emit[t].view(-1, self.levels).index_select(0, self.wiring.symbol[arcs])
        return evidence if self.cues is None else evidence.mul_(self.cues[t].view(-1, 1)[arcs])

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
