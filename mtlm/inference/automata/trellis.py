"""Exact inference in an automaton that runs beside a hidden level, such as a tempo.

A path is a state and a level at each of T + 1 frames, and an arc at each of the T steps between them. Its log weight is

    log_init[state_0] + log_start[level_0]
    + sum over t of  log_arcs[arc_t] + log_cues[t, arc_t] + log_emit[t, symbol of arc_t, level_t]
                     + the silent step from arc_t to state_t+1 + log_walk[t, level_t, level_t+1]

Weights need not be normalised, and -inf forbids. Errors are those of a plain chain. Each sequence of a batch
has an automaton of its own, and its results depend on no other sequence.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from mtlm.inference.automata.automaton_batch import AutomatonBatch
from mtlm.inference.automata.trellis_fused import ArcChain, arc_chain
from mtlm.inference.automata.trellis_gradient import differentiable_pass
from mtlm.inference.automata.trellis_step import TrellisPath, TrellisStep
from mtlm.inference.automata.trellis_sums import ScaledSums
from mtlm.inference.automata.trellis_weights import TrellisWeights
from mtlm.inference.chains import chain
from mtlm.inference.checks import has_values, holds
from mtlm.inference.kernels import fused
from mtlm.inference.ragged import map_tensors
from mtlm.inference.semirings import MAX, SUM, Semiring


@dataclass(frozen=True, eq=False)
class Trellis(TrellisWeights):
    """B automata, each with the evidence of its sequence on a grid of V levels.

    Attributes:
        automata: with X symbols and A arcs.
        log_emit: [B, T, X, V] each step's observation under each symbol and level.
        log_start: [B, V] the first level.
        log_walk: [B, T, V, V] from the level of each step to that of the next.
        lengths: [B] the steps of each sequence, from 0 to T; what comes later is ignored.
        log_cues: [B, T, A] optional weight of each arc at each step.

    Example:
        >>> from mtlm.inference import ArcGraph, WeightedAutomaton
        >>> ring = WeightedAutomaton(ArcGraph([(0, 1, 12), (1, 0, 24)]), torch.zeros(2), torch.zeros(2))
        >>> log_emit = torch.tensor([[0.9, 0.1], [0.5, 0.5], [0.4, 0.6]]).log().unsqueeze(0)
        >>> trellis = Trellis.plain(AutomatonBatch.of([ring]), log_emit, torch.tensor([3]))
        >>> trellis.viterbi().symbols.tolist(), round(trellis.log_likelihood().exp().item(), 3)
        ([[0, 1, 0]], 0.21)
    """

    @classmethod
    def plain(cls, automata: AutomatonBatch, log_emit: Tensor, lengths: Tensor) -> "Trellis":
        """Weights `log_emit` [B, T, X] on the symbols alone, with a single level."""
        zeros = log_emit.new_zeros
        return cls(automata, log_emit.unsqueeze(-1), zeros(len(lengths), 1), zeros(*log_emit.shape[:2], 1, 1), lengths)

    @classmethod
    def spelling(cls, automata: AutomatonBatch, values: Tensor, lengths: Tensor) -> "Trellis":
        """The paths that emit the labels `values` [B, T]."""
        matches = values.unsqueeze(-1) == automata.wiring.values
        return cls.plain(automata, matches.to(automata.log_init.dtype).log(), lengths)

    def log_likelihood(self, *, exact: bool = True) -> Tensor:
        """[B]: the log of the weight of all paths, differentiable in every weight; -inf where there is none.

        Args:
            exact: False saves half the time, and drops any path that is at some step 70 nats behind the best.
        """
        if (arcs := self._arc_chain()) is not None:
            return arcs.log_likelihood().to(self.log_emit.dtype)
        total = self.log_emit.new_zeros(len(self.lengths))
        settled = torch.zeros_like(total, dtype=torch.bool)
        for sums in self._scaled():
            own, run = differentiable_pass(self, sums)
            proven = sums.proves(run, exact)
            total, settled = own.where(proven & ~settled, total), settled | proven
            if holds(settled, unknown=False):
                return total
        return total.where(settled, chain.log_likelihood(*TrellisStep(self).chain()))

    @torch.no_grad()
    def rough_totals(self, automata: Sequence[AutomatonBatch]) -> Tensor:
        """[K, B]: `log_likelihood(exact=False)` under each of K other `automata`. The evidence is prepared once."""
        totals, sums = [], next(self._scaled(), None)
        for each in automata:
            if sums is not None and holds(sums.proves(run := sums.under(each).forward(), False), unknown=False):
                totals.append(run.total)
            else:
                totals.append(replace(self, automata=each).log_likelihood(exact=False))
        return torch.stack(totals)

    def marginals(self) -> Tensor:
        """[B, T, X]: the probability of each symbol at each step, and 0 past the end."""
        with torch.inference_mode(False), torch.enable_grad():
            # Autograd refuses tensors that were made in inference mode, but not their copies.
            copy = map_tensors(lambda table: table.clone() if table.is_inference() else table.detach(), self)
            log_emit = copy.log_emit.requires_grad_()
            (gradient,) = torch.autograd.grad(copy.log_likelihood().sum(), log_emit)
        return gradient.sum(-1)

    @torch.no_grad()
    def viterbi(self) -> TrellisPath:
        """The most probable path [B, ...]."""
        found = self._traced(None, True, MAX) if has_values(self.log_emit) else None
        return map_tensors(lambda part: part[0], (found or TrellisStep(self).decode(None))[0])

    @torch.no_grad()
    def filter_and_sample(self, samples: int, *, exact: bool = True) -> tuple[TrellisPath, Tensor]:
        """Paths [samples, B, ...] drawn from the posterior, and `log_likelihood(exact=exact)` from the same pass."""
        return self._traced(samples, exact) or TrellisStep(self).decode(samples)

    @torch.no_grad()
    def likely_path(self) -> TrellisPath:
        """A probable path [B, ...], several times as fast as `viterbi`, and dropping what `exact=False` drops.

        From the end, it takes each step that is most probable given the later ones, with the earlier ones summed out.
        Under weights to a power above 1 it comes nearer to the best path.
        """
        return map_tensors(lambda part: part[0], (self._traced(None, False) or TrellisStep(self).decode(None))[0])

    def _traced(self, samples: int | None, exact: bool, semiring: Semiring = SUM) -> tuple[TrellisPath, Tensor] | None:
        """Paths back through the first fast pass that holds, and its total."""
        if (as_chain := self._arc_chain()) is not None:
            arcs, states, total = as_chain.trace(samples, best=semiring is MAX)
            if not holds(total.isfinite(), unknown=False):
                return None  # The pass in log space names the cause.
            return TrellisStep(self).path(arcs, states, torch.zeros_like(states)), total.to(self.log_emit.dtype)
        if semiring is MAX and not self.log_emit.is_cpu:
            return None
        wiring = self.automata.wiring
        for sums in self._scaled(semiring):
            # Far fewer junctions are worth the work of finding the states again, since fresh memory is slow.
            run = sums.forward(keep="junctions" if 2 * wiring.num_junctions < wiring.num_states else "states")
            if holds(sums.proves(run, exact), unknown=False):
                return TrellisStep(self).trace_back(partial(sums.message, run), samples, torch.log), run.total
        return None

    def _arc_chain(self) -> ArcChain | None:
        """This trellis in the form that the GPU kernels take, if it has a single level and they apply."""
        if self.log_emit.shape[-1] > 1 or not fused.enabled(self.log_emit):
            return None
        log_emit = self.log_emit[..., 0] + self.log_walk[..., 0]  # [B, T, X]
        return arc_chain(self.automata, self.log_start, log_emit, self.log_cues, self.lengths)

    def _scaled(self, semiring: Semiring = SUM) -> Iterator[ScaledSums]:
        """The fast passes to try before log space, the fastest first."""
        dtypes = [torch.promote_types(self.log_emit.dtype, torch.float32)]
        if self.log_emit.device.type != "mps":
            dtypes.append(torch.float64)
        if self.log_emit.shape[1]:
            yield from (ScaledSums(self, dtype, semiring) for dtype in dict.fromkeys(dtypes))
