"""The forward algorithm of a `Trellis` on scaled probabilities, far faster than in log space, and checked.

One step takes the forward message over (state, level) through three products, and divides it by its largest entry:

    junction[j, v] = sum over the arcs a into j of  state[source(a), v] * arc[a] * emit[t, symbol(a), v] * cue[t, a]
    junction[j, w] = sum over v of  junction[j, v] * walk[t, v, w]
    state[i, w]    = sum over j of  junction[j, w] * silent step[j, i]

Underflow takes less than a floor from any message. One pass drops what lies under the floor, and gives a lower bound;
another adds the floor, and gives an upper one. Where the two agree, nothing that matters was dropped.

Shapes: B sequences of up to T steps, S states, A arcs, J junctions, E silent steps, X symbols, V levels.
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

# These are set by hand.
_FLOORS = {torch.float32: 1e-32, torch.float64: 1e-280}
"""The least probability that a message keeps: safely above the dtype's smallest normal number."""
_TOLERANCES = {torch.float32: 1e-4, torch.float64: 1e-9}
"""How far apart the bounds on the log-likelihood may be, in nats."""
_SHRINK_BELOW = 0.8
"""The batch is narrowed once no more than this share of it is still running, since that rebuilds its products."""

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

    Attributes:
        emit, walk, cues: for each step, [B, X, V], [B, V, V] and [B, A]. `cues` may be None.
        first: [B, S, V] the message before the first step.
        arcs, steps: [B, A] and [B, E], the weights of the arcs and of the silent steps.
        leaving: [B, J] the total weight of the silent steps out of each junction.
        shift: [B] the log of all that the weights of a path were divided by.
        arrive, enter: the products from arcs [B * A, V] to junctions [B * J, V], and from those to states [B * S, V].
    """

    def __init__(self, trellis: TrellisWeights, dtype: torch.dtype, semiring: Semiring = SUM) -> None:
        self.semiring = semiring
        self._merge = torch.amax if semiring is MAX else torch.sum
        self.floor = _FLOORS[dtype]
        self.tolerance = _TOLERANCES[dtype]
        self.dtype = trellis.log_emit.dtype  # of the results

        self.levels = trellis.log_emit.shape[-1]
        self.lengths = trellis.lengths
        self.active = trellis.active
        self._lengths = read(self.lengths)[0] if has_values(self.lengths) else None

        self._evidence_shift = finite_max(trellis.log_start).squeeze(-1).to(dtype)  # [B]
        self._start = exp_(trellis.log_start.detach().to(dtype) - self._evidence_shift.unsqueeze(-1))  # [B, V]
        self.emit = self._scale_by_step(trellis.log_emit)
        self.walk = self._scale_by_step(trellis.log_walk)
        self.cues = None if trellis.log_cues is None else self._scale_by_step(trellis.log_cues)
        self._set_automata(trellis.automata)

    def under(self, automata: AutomatonBatch) -> "ScaledSums":
        """The same evidence, which must have no cues, under other automata."""
        other = copy.copy(self)
        other._set_automata(automata)
        return other

    def _scale_by_step(self, log_weights: Tensor) -> tuple[Tensor, ...]:
        """`log_weights` [B, T, ...] as T tables [B, ...] of probabilities that peak at 1. Adds to the shift."""
        table = log_weights.detach().flatten(2).transpose(0, 1)  # [T, B, N]
        table = fresh(self._start, *table.shape).copy_(table)
        table.masked_fill_(~self.active.T.unsqueeze(-1), 0)

        shift = finite_max(table)  # [T, B, 1]
        self._evidence_shift += shift.sum((0, 2))
        probabilities = exp_(table.sub_(shift))
        return probabilities.unflatten(2, log_weights.shape[2:]).unbind()

    def _set_automata(self, automata: AutomatonBatch) -> None:
        """Set every attribute that depends on the automata."""
        self.wiring = automata.wiring
        self.shift = self._evidence_shift.clone()

        def scaled(log_weights: Tensor, uses: Tensor | int) -> Tensor:
            """`log_weights` [B, N] as probabilities that peak at 1. A path takes `uses` [B] of them."""
            shift = finite_max(log_weights)
            self.shift += uses * shift.squeeze(-1)
            return exp_((log_weights.detach().to(self.shift.dtype) - shift).contiguous())

        self.first = scaled(automata.log_init, 1).unsqueeze(-1) * self._start.unsqueeze(-2)
        self.arcs = scaled(automata.log_arcs, self.lengths)
        self.steps = scaled(automata.log_steps, self.lengths)
        self.arrive, self.enter = self._stages(range(self.wiring.size))

        silent = self.wiring.junctions_to_states
        reduction = "amax" if self.semiring is MAX else "sum"
        self.leaving = self.steps.new_zeros(self.wiring.size, self.wiring.num_junctions)
        self.leaving.view(-1).scatter_reduce_(0, silent.source[:-1], self.steps.take(silent.name[:-1]), reduction)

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
                states = _narrowed(states, running, items)
                running = items
                is_whole_batch = len(items) == wiring.size
                arrive, enter = (self.arrive, self.enter) if is_whole_batch else self._stages(items)
                arcs = slice(items.start * wiring.num_arcs, items.stop * wiring.num_arcs)
                source = wiring.source[arcs] - items.start * wiring.num_states

                # The stored messages of the other sequences are 0.
                if keep and not is_whole_batch:
                    kept_by_step[stretch.start : stretch.stop, : items.start].zero_()
                    kept_by_step[stretch.start : stretch.stop, items.stop :].zero_()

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

                    # If a sequence may end here, note its message.
                    if self._lengths is None or t + 1 in self._lengths:
                        last[own] = self._merge(junctions, -1).where(self.active[own, t, None], last[own])

                    # Take the silent step.
                    states = enter(junctions.view(-1, self.levels))
                    if keep == "states":
                        kept_by_step[t, own] = states.view(len(items), -1)

        # The likelihood is what is left after the last silent step, times all that was divided out.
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

    def is_valid(self, lower: ScaledRun, exact: bool) -> Tensor:
        """[B]: whether the `lower` bound is within the tolerance of the truth; or, if not `exact`, at least finite."""
        usable = lower.total.isfinite() & (self.lengths > 0)
        if not exact:
            return usable
        # Ratios step by step, because the totals of a long sequence are rounded by more than the tolerance.
        upper = self.forward(upper=True)
        gap_in_norms = (upper.norms / lower.norms).log().sum(-1)
        gap_at_end = ((upper.final + self.floor) / lower.final).log()
        return usable & (gap_in_norms + gap_at_end <= self.tolerance)

    def arc_evidence(self, t: int, arcs: slice = slice(None)) -> Tensor:
        """[B * A, V]: the evidence for each arc and level at step t."""
        evidence = self.emit[t].view(-1, self.levels).index_select(0, self.wiring.symbol[arcs])
        return evidence if self.cues is None else evidence.mul_(self.cues[t].view(-1, 1)[arcs])

    def message(self, run: ScaledRun, t: int) -> Tensor:
        """[B, S * V]: the states after t steps of a `run` that kept either kind of message."""
        kept_states = run.kept.dim() == 3
        if kept_states:
            return run.kept[t]
        states = self.enter(run.kept[t - 1].view(-1, self.levels)) if t else self.first
        return states.view(self.wiring.size, -1)

    def _stages(self, items: range) -> tuple[Callable[[Tensor], Tensor], Callable[[Tensor], Tensor]]:
        """For these sequences: from arcs to junctions, and from junctions to states."""
        arrive = self.wiring.arcs_to_junctions.adder(self.arcs, items, self.semiring)
        return arrive, self.wiring.junctions_to_states.adder(self.steps, items, self.semiring)

    def _walked(self, junctions: Tensor, walk: Tensor, out: Tensor | None) -> Tensor:
        """`junctions` [B, J, V] after the level has moved by `walk` [B, V, V], written to `out` if given."""
        if self.semiring is not MAX:
            return torch.bmm(junctions, walk, out=out)
        max_product = largest_dense_terms(walk)
        walked = max_product(junctions.mT.flatten(0, 1))  # [B * V, J]
        walked = walked.view(len(walk), self.levels, -1).mT
        return walked.contiguous() if out is None else out.copy_(walked)

    @cached_property
    def _stretches(self) -> list[tuple[range, range]]:
        """The T steps as consecutive ranges, each with a range of sequences that holds all that are still running."""
        steps = len(self.emit)
        lengths = self._lengths or [steps] * self.wiring.size
        stretches: list[tuple[range, range]] = []
        start = 0
        for stop in sorted({*lengths, steps} - {0}):
            running = [item for item, length in enumerate(lengths) if length >= stop] or [0]
            items = range(running[0], running[-1] + 1)
            if stretches and len(items) > _SHRINK_BELOW * len(stretches[-1][1]):
                # Too few have ended: extend the stretch before.
                previous, items = stretches.pop()
                start = previous.start
            stretches.append((range(start, stop), items))
            start = stop
        return stretches


def _narrowed(states: Tensor, held: range, wanted: range) -> Tensor:
    """From `states` [len(held) * S, V] of the sequences `held` to the rows of those `wanted`, which lie among them."""
    skipped = wanted.start - held.start
    by_sequence = states.view(len(held), -1)
    return by_sequence[skipped : skipped + len(wanted)].view(-1, states.shape[-1])
