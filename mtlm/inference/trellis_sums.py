"""A trellis's sums as products of scaled probabilities, far faster than in log space, and the proof of them.

Underflow takes less than a floor from any message. One pass drops what lies under the floor, and gives a lower bound;
another adds the floor, and gives an upper one. Where the two agree, nothing that matters was dropped.
"""

from typing import TYPE_CHECKING, Literal, NamedTuple

import torch
from torch import Tensor

from mtlm.inference.semirings import exp_, finite_max, full_precision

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
    """The weights of a trellis as probabilities of at most 1 in `dtype`, and the passes over them."""

    def __init__(self, trellis: "Trellis", dtype: torch.dtype) -> None:
        automata, self.wiring = trellis.automata, trellis.automata.wiring
        self.lengths, self.active, self.levels = trellis.lengths, trellis.active, trellis.log_emit.shape[-1]
        self.floor, self.tolerance, self.dtype = _FLOORS[dtype], _TOLERANCES[dtype], trellis.log_emit.dtype
        self.shift = trellis.log_emit.new_zeros(self.wiring.size, dtype=dtype)

        def fixed(log_weights: Tensor, uses: Tensor | int) -> Tensor:
            shift = finite_max(log_weights)
            self.shift += uses * shift.squeeze(-1)
            return exp_((log_weights.detach().to(dtype) - shift).contiguous())

        def timed(log_weights: Tensor) -> tuple[Tensor, ...]:
            table = log_weights.detach().flatten(2).transpose(0, 1)
            table = table.new_empty(table.shape, dtype=dtype).copy_(table)
            shift = finite_max(table.masked_fill_(~self.active.T.unsqueeze(-1), 0))
            self.shift += shift.sum((0, 2))
            return exp_(table.sub_(shift)).unflatten(2, log_weights.shape[2:]).unbind()

        self.first = fixed(automata.log_init, 1).unsqueeze(-1) * fixed(trellis.log_start, 1).unsqueeze(-2)
        self.arcs, self.steps = fixed(automata.log_arcs, self.lengths), fixed(automata.log_steps, self.lengths)
        self.emit, self.walk = timed(trellis.log_emit), timed(trellis.log_walk)
        self.cues = None if trellis.log_cues is None else timed(trellis.log_cues)
        silent = self.wiring.junctions_to_states
        self.arrive, self.enter = self.wiring.arcs_to_junctions.adder(self.arcs), silent.adder(self.steps)
        self.leaving = self.steps.new_zeros(self.wiring.size, self.wiring.num_junctions)
        self.leaving.view(-1).index_add_(0, silent.source[:-1], self.steps.take(silent.name[:-1]))

    def forward(self, upper: bool = False, keep: Literal["", "states", "junctions"] = "") -> ScaledRun:
        """The pass for the lower or the `upper` bound."""
        wiring, floor, shape = self.wiring, self.floor, (self.wiring.size, -1, self.levels)
        states = self.first.view(-1, self.levels)
        last, norms = torch.zeros_like(self.leaving), states.new_empty(len(self.emit), wiring.size, 1, 1)
        kept = states.new_empty(0)
        if keep == "states":
            kept = states.new_empty(len(self.emit) + 1, wiring.size, self.first[0].numel())
            kept[0] = self.first.flatten(1)
        elif keep == "junctions":
            kept = states.new_empty(len(self.emit), *last.shape, self.levels)
        with full_precision(states.device):
            for t, (active, norm) in enumerate(zip(self.active.unsqueeze(-1).unbind(1), norms, strict=True)):
                played = self.heard(t).mul_(wiring.at_sources(states))
                room = kept[t] if keep == "junctions" else None
                junctions = torch.bmm(self.arrive(played).view(shape), self.walk[t], out=room)
                junctions = junctions.add_(floor) if upper else torch.threshold_(junctions, floor, 0)
                torch.amax(junctions, (1, 2), keepdim=True, out=norm).clamp_min_(floor)
                last = junctions.div_(norm).sum(-1).where(active, last)
                states = self.enter(junctions.view(-1, self.levels))
                if keep == "states":
                    kept[t + 1] = states.view(wiring.size, -1)
        factors, final = norms.flatten(1).T.where(self.active, 1), (last * self.leaving).sum(-1)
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

    def heard(self, t: int) -> Tensor:
        """[B * A, V]: the evidence for each arc and level at step t."""
        heard = self.emit[t].view(-1, self.levels).index_select(0, self.wiring.symbol)
        return heard if self.cues is None else heard.mul_(self.cues[t].view(-1, 1))
