"""The gradient of a trellis's scaled sums, by a backward pass: the expected uses of each weight.

Autograd would keep ten times the memory, and add the rows of the arcs up one at a time.
"""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from mtlm.inference.semirings import full_precision
from mtlm.inference.trellis_sums import ScaledRun, ScaledSums
from mtlm.inference.trellis_weights import TrellisWeights


def differentiable_pass(trellis: TrellisWeights, sums: ScaledSums) -> tuple[Tensor, ScaledRun]:
    """The lower bound [B] of `sums`, with a gradient in the weights of its `trellis`, and the pass that gave it."""
    automata = trellis.automata
    fixed = automata.log_init, trellis.log_start, automata.log_arcs, automata.log_steps
    tables = (*fixed, trellis.log_emit, trellis.log_walk, trellis.log_cues)
    if not (torch.is_grad_enabled() and any(table is not None and table.requires_grad for table in tables)):
        run = sums.forward()
        return run.total, run
    run = sums.forward(keep="junctions")
    return _Total.apply(_Backward(sums, run), *tables), run


class _Backward:
    """The stages of a step, reversed."""

    def __init__(self, sums: ScaledSums, run: ScaledRun) -> None:
        self.sums, self.run, wiring = sums, run, sums.wiring
        self.silent = wiring.junctions_to_states.reversed
        self.to_sources, self.to_symbols = (
            wiring.arcs_to_sources.adder(sums.arcs),
            wiring.arcs_to_symbols.adder(sums.arcs),
        )
        self.to_junctions, self.junction = self.silent.adder(sums.steps), self.silent.targets()

    def __call__(self, gradient: Tensor, needed: tuple[bool, ...]) -> list[Tensor | None]:
        """The gradients of `gradient` [B] times the totals, in the order of `differentiable_pass`."""
        sums, run, wiring = self.sums, self.run, self.sums.wiring
        _, _, for_arcs, for_steps, for_emit, for_walk, for_cues = needed
        rows, grid = (-1, sums.levels), (wiring.size, -1, sums.levels)
        share = (gradient.to(run.final.dtype) / run.final.clamp_min(sums.floor)).unsqueeze(-1)
        closing, later = (sums.leaving * share).unsqueeze(-1), torch.zeros_like(run.kept[0])
        ends = (sums.active & (sums.active.cumsum(-1) == sums.lengths.unsqueeze(-1))).to(share.dtype)
        arcs, steps = torch.zeros_like(sums.arcs), (run.last * share).take(self.junction)
        timed = zip((sums.emit, sums.walk, sums.cues), (for_emit, for_walk, for_cues), strict=True)
        emit, walk, cues = (torch.stack(table, 1) if table and wanted else None for table, wanted in timed)
        frames = zip(ends[..., None, None].unbind(1), run.norms[..., None, None].unbind(1), strict=True)
        for t, (end, norm) in reversed(list(enumerate(frames))):
            walked = later.addcmul_(closing, end).div_(norm)
            onward = sums.arc_evidence(t).mul_(
                torch.bmm(walked, sums.walk[t].mT).view(rows).index_select(0, wiring.target)
            )
            earlier = self.to_sources(onward)
            sources = wiring.at_sources(sums.message(run, t).view(rows))
            # Times each arc's own weight, this is the posterior of the arc and the level.
            joint = onward.mul_(sources)
            if emit is not None:
                emit[:, t] = self.to_symbols(joint).view(grid)
            if for_arcs or for_cues:
                uses = joint.sum(-1).view_as(arcs).mul_(sums.arcs)
                arcs += uses
                if cues is not None:
                    cues[:, t] = uses
            if walk is not None:
                arrived = sums.arrive(sums.arc_evidence(t).mul_(sources)).view(grid)
                walk[:, t] *= torch.bmm(arrived.mT, walked)
            if for_steps and t:
                before = run.kept[t - 1].view(rows).index_select(0, self.junction)
                steps += before.mul_(earlier.index_select(0, self.silent.source[:-1])).sum(-1)
            later = self.to_junctions(earlier).view(grid)
        first = earlier.view(grid) * sums.first
        steps = torch.zeros_like(sums.steps).put_(self.silent.name[:-1], steps).mul_(sums.steps)
        found = (first.sum(-1), first.sum(-2), arcs, steps, emit, walk, cues)
        return [each if wanted else None for each, wanted in zip(found, needed, strict=True)]


class _Total(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, backward: _Backward, *_: Tensor | None) -> Tensor:
        ctx.backward_pass = backward
        return backward.run.total.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        with full_precision(gradient.device):
            return None, *ctx.backward_pass(gradient, ctx.needs_input_grad[1:])
