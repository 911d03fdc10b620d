"""The gradient of a `Trellis`'s log-likelihood, by the backward algorithm on scaled probabilities.

The gradient in a log weight is the expected number of its uses under the posterior. Autograd would keep ten times the
memory, and add the rows of the arcs up one at a time.

Shapes: B sequences of up to T steps, S states, A arcs, J junctions, E silent steps in all, X symbols, V levels.
"""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from mtlm.inference.automata.trellis_sums import ScaledRun, ScaledSums
from mtlm.inference.automata.trellis_weights import TrellisWeights
from mtlm.inference.semirings import full_precision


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
    """The stages of `ScaledSums.forward`, reversed. Its messages are called alpha here, and those going back beta."""

    def __init__(self, sums: ScaledSums, run: ScaledRun) -> None:
        self.sums = sums
        self.run = run
        self.silent = sums.wiring.junctions_to_states.reversed
        self.junction = self.silent.targets()  # [E]: the junction that each silent step leaves

        # Weighted sums of rows: from arcs to their sources and to their symbols, and from states back to junctions.
        self.to_sources = sums.wiring.arcs_to_sources.adder(sums.arcs)
        self.to_symbols = sums.wiring.arcs_to_symbols.adder(sums.arcs)
        self.to_junctions = self.silent.adder(sums.steps)

    def __call__(self, gradient: Tensor, needed: tuple[bool, ...]) -> list[Tensor | None]:
        """The gradients of `gradient` [B] times the totals, or None for those that are not `needed`.

        In order: `log_init` [B, S], `log_start` [B, V], `log_arcs` [B, A], `log_steps` [B, steps of one item],
        `log_emit` [B, T, X, V], `log_walk` [B, T, V, V] and `log_cues` [B, T, A].
        """
        sums = self.sums
        run = self.run
        wiring = sums.wiring
        _, _, for_arcs, for_steps, for_emit, for_walk, for_cues = needed
        # Two views of a table over N states, arcs, junctions or symbols.
        rows = (-1, sums.levels)  # [B * N, V]
        grid = (wiring.size, -1, sums.levels)  # [B, N, V]

        # A sequence's beta starts at its own last step, with the weight of leaving each junction.
        share = (gradient.to(run.final.dtype) / run.final.clamp_min(sums.floor)).unsqueeze(-1)  # [B, 1]
        closing = (sums.leaving * share).unsqueeze(-1)  # [B, J, 1]
        is_last = sums.active & (sums.active.cumsum(-1) == sums.lengths.unsqueeze(-1))  # [B, T]
        ends = is_last.to(share.dtype)[..., None, None].unbind(1)
        norms = run.norms[..., None, None].unbind(1)

        # The expected uses. The tables over time start as the weights themselves, [B, T, ...].
        arcs = torch.zeros_like(sums.arcs)  # [B, A]
        steps = (run.last * share).take(self.junction)  # [E], so far the last step's, and without their own weights
        emit = torch.stack(sums.emit, 1) if for_emit else None
        walk = torch.stack(sums.walk, 1) if for_walk else None
        cues = torch.stack(sums.cues, 1) if for_cues and sums.cues else None

        beta = torch.zeros_like(run.kept[0])  # [B, J, V]
        for t in reversed(range(len(norms))):
            # Back through the level's move, and then along each arc to its source.
            after_walk = beta.addcmul_(closing, ends[t]).div_(norms[t])
            before_walk = torch.bmm(after_walk, sums.walk[t].mT).view(rows)
            beta_arcs = sums.arc_evidence(t).mul_(before_walk.index_select(0, wiring.target))  # [B * A, V]
            beta_states = self.to_sources(beta_arcs)  # [B * S, V]

            # Times each arc's own weight, this is the posterior of the arc and the level.
            alpha_arcs = wiring.at_sources(sums.message(run, t).view(rows))
            joint = beta_arcs.mul_(alpha_arcs)
            if emit is not None:
                emit[:, t] = self.to_symbols(joint).view(grid)
            if for_arcs or for_cues:
                uses = joint.sum(-1).view_as(arcs).mul_(sums.arcs)
                arcs += uses
                if cues is not None:
                    cues[:, t] = uses
            if walk is not None:
                alpha_junctions = sums.arrive(sums.arc_evidence(t).mul_(alpha_arcs)).view(grid)
                walk[:, t] *= torch.bmm(alpha_junctions.mT, after_walk)

            # Back through the silent step that ended step t - 1.
            if for_steps and t:
                alpha_steps = run.kept[t - 1].view(rows).index_select(0, self.junction)  # [E, V]
                beta_steps = beta_states.index_select(0, self.silent.source[:-1])
                steps += alpha_steps.mul_(beta_steps).sum(-1)
            beta = self.to_junctions(beta_states).view(grid)

        first = beta_states.view(grid) * sums.first  # [B, S, V]: the posterior of the first frame
        # From the order of the edges to that of `log_steps`.
        steps = torch.zeros_like(sums.steps).put_(self.silent.name[:-1], steps).mul_(sums.steps)
        found = (first.sum(-1), first.sum(-2), arcs, steps, emit, walk, cues)
        return [each if wanted else None for each, wanted in zip(found, needed, strict=True)]


class _Total(torch.autograd.Function):
    """The totals [B] of a pass that has already run, joined to the weights' autograd graph by its `_Backward`."""

    @staticmethod
    def forward(ctx: Any, backward: _Backward, *_: Tensor | None) -> Tensor:
        ctx.backward_pass = backward
        return backward.run.total.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        with full_precision(gradient.device):
            return None, *ctx.backward_pass(gradient, ctx.needs_input_grad[1:])
